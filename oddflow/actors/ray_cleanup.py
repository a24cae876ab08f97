"""Cleans up after an embedded Ray whose driver was killed outright.

Ray's two agents outlive it, trying to report to a head that is gone, and its temporary folder stays. This runs
as a small process of its own, which reads process ids until the driver's end of the pipe closes.
"""

import contextlib
import shutil
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path

import psutil


class RayCleanup:
    """Looks after the processes that this one starts from now on."""

    def __init__(self, folder: Path) -> None:
        command = [sys.executable, "-P", __file__, str(folder)]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, text=True, start_new_session=True)
        self._earlier = set(psutil.Process().children(recursive=True))

    def watch_started(self) -> None:
        for process in self._started():
            print(process.pid, file=self._process.stdin, flush=True)

    def end_all(self) -> None:
        _end(self._started())

    def close(self) -> None:
        self._process.communicate()

    def _started(self) -> set[psutil.Process]:
        return set(psutil.Process().children(recursive=True)) - self._earlier


def _end(processes: Iterable[psutil.Process]) -> None:
    for process in processes:
        with contextlib.suppress(psutil.Error):
            process.kill()  # psutil refuses if the id has gone to another process


def _clean_up(folder: str) -> None:
    processes = []
    for line in sys.stdin:
        with contextlib.suppress(psutil.Error):
            processes.append(psutil.Process(int(line)))
    _end(processes)
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _clean_up(sys.argv[1])
