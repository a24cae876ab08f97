import os
import subprocess
import sys
import time

import numpy as np
import pytest

from oddflow.records.compiled import kernel, kernel_helper
from oddflow.records.fingerprint import fingerprint
from oddflow.records.kernel_cache import UNUSED_SECONDS, CacheEntry

SOURCE = """
import enum, types
import numpy as np
from oddflow.records.compiled import kernel, kernel_helper
FACTOR, TABLE, ROW = 2, np.array([1, 2]), np.dtype([("a", "f4")])
class Code(enum.IntEnum):
    ONE = 1
other = types.ModuleType("other")
other.OFFSET = 0
@kernel_helper
def scaled(x, by=1):
    return x * FACTOR * by + other.OFFSET
@kernel
def outer(x):
    return scaled(x) + TABLE[0] + Code.ONE + len(np.zeros(1, ROW))
@kernel
def unrelated(x):
    return x - 5
"""


def digest(source):
    scope = {"__name__": "sample"}
    exec(source, scope)
    return fingerprint(scope["outer"].py_func)


@pytest.mark.parametrize(
    ("old", "new"),
    [("= 2,", "= 3,"), ("[1, 2]", "[1, 3]"), ("f4", "f8"), ("ONE = 1", "ONE = 2"), ("by=1", "by=2"),
     ("OFFSET = 0", "OFFSET = 1"), ("x * F", "x + F"), ("@kernel_helper", "@kernel")],
)  # fmt: skip
def test_whatever_a_kernel_depends_on_changes_its_digest(old, new):
    assert digest(SOURCE.replace(old, new)) != digest(SOURCE)


def test_other_edits_do_not():
    assert digest("# A comment\n" + SOURCE.replace("x - 5", "x - 6")) == digest(SOURCE)


def test_processes_in_different_folders_compile_a_kernel_once_between_them(tmp_path):
    script = "import logging; logging.basicConfig(level='INFO'); import sample; print(sample.unrelated(7))"
    processes = []
    for name in ("a", "b"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "sample.py").write_text(SOURCE)
        processes.append(
            subprocess.Popen(
                [sys.executable, "-c", script],
                cwd=tmp_path / name,
                env=os.environ | {"ODDFLOW_CACHE_DIR": str(tmp_path)},
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
            )
        )
    outputs = [process.communicate() for process in processes]
    assert [out for out, _ in outputs] == ["2\n", "2\n"]
    assert sum(log.count("compiling sample") for _, log in outputs) == 1


def test_damaged_and_unused_files_are_forgotten(tmp_path, monkeypatch):
    monkeypatch.setenv("ODDFLOW_CACHE_DIR", str(tmp_path))
    old, new = CacheEntry("old"), CacheEntry("new")
    old.write(b"code")
    os.utime(tmp_path / "kernels/old.kernel", (0, time.time() - UNUSED_SECONDS - 1))
    new.write(b"code")
    assert (old.read(), new.read()) == (None, b"code")
    (tmp_path / "kernels/new.kernel").write_bytes((tmp_path / "kernels/new.kernel").read_bytes()[:-1])
    assert new.read() is None


@kernel_helper
def _add(row, amount):
    row["a"] += amount


@kernel
def _add_to_all(rows):
    for row in rows:
        _add(row, 1)


def test_kernels_and_python_can_call_a_helper():
    rows = np.zeros(2, [("a", "i8")])
    _add_to_all(rows)
    _add(rows[0], 5)
    assert rows["a"].tolist() == [6, 1]


@kernel
def _extremes(values, count):
    return max(values[0], count), min(values[1], 3, values[0]), max(values), max(values[2], np.nan)


def test_min_and_max_are_pythons():
    values = np.array([1.5, -2, 7], np.float32)
    assert _extremes(values, 2) == _extremes.py_func(values, 2) == (2, -2, 7, 7)
