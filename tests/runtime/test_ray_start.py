"""A start of Ray that fails. The real failure takes 30 s, so `ray.init` is replaced."""

import os
import subprocess
import sys

import pytest

from oddflow.actors import ray_start
from oddflow.errors import RunError


@pytest.fixture
def failing(monkeypatch):
    """Makes so many starts fail, each leaving a process behind. Gives the list of those."""
    monkeypatch.setattr(os, "environ", dict(os.environ))
    with ray_start.private_home():
        import ray

    def arrange(failures):
        left = []

        def init(**options):
            if len(left) < failures:
                left.append(subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE))
                raise Exception("The current node timed out during startup.\nMore detail.")

        monkeypatch.setattr(ray, "init", init)
        return left

    return arrange


def test_it_is_tried_again_once_its_processes_are_ended(failing):
    left = failing(1)
    with ray_start.embedded_ray():
        assert [process.wait(10) for process in left] == [-9]


def test_the_third_failure_is_one_clear_message(failing):
    left = failing(99)
    with pytest.raises(RunError) as caught, ray_start.embedded_ray():
        pass
    assert str(caught.value) == (
        "Ray did not start: The current node timed out during startup. --local runs without it."
    )
    assert [process.wait(10) for process in left] == [-9] * 3
