"""Cleans up after an embedded Ray whose driver was killed outright.

Ray's two agents outlive it, trying to report to a head that is gone, and its temporary folder stays. This runs
as a small process of its own, which reads process ids until the driver's end of the pipe closes.
"""

import contextlib
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import psutil


@contextlib.contextmanager
def watching(folder: Path) -> Iterator[Callable[[], None]]:
    """Gives a function that hands over the processes that this one has started since."""
    earlier = set(psutil.Process().children(recursive=True))
    command = [sys.executable, "-P", __file__, str(folder)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, text=True, start_new_session=True) as janitor:

        def hand_over() -> None:
            started = set(psutil.Process().children(recursive=True)) - earlier
            for pid in {process.pid for process in started} - {janitor.pid}:
                print(pid, file=janitor.stdin, flush=True)

        yield hand_over


def _clean_up(folder: str) -> None:
    processes = []
    for line in sys.stdin:
        with contextlib.suppress(psutil.Error):
            processes.append(psutil.Process(int(line)))
    for process in processes:
        with contextlib.suppress(psutil.Error):
            process.kill()  # psutil refuses if the id has gone to another process
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _clean_up(sys.argv[1])
