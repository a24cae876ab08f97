"""How much of a file earlier runs have given, also when it has since grown or been rewritten."""

import hashlib
from pathlib import Path
from typing import Any

import polars as pl

from oddflow.records.times import DAWN

_ALL_LINES = 2**62
_CHECKED_BYTES = 65_536


def fingerprint(path: Path, size: int) -> str:
    """Stands for the first `size` bytes of a file."""
    with path.open("rb") as file:
        start = file.read(min(size, _CHECKED_BYTES))
        file.seek(max(0, size - _CHECKED_BYTES))
        return hashlib.sha256(start + file.read(min(size, _CHECKED_BYTES))).hexdigest()[:32]


class Position:
    """A file's past as marks: every reading up to some line and some time has been given.

    `stored` is what `to_store` gave in the last run, which then gave all readings up to `until`.
    """

    def __init__(self, path: Path, stored: dict[str, Any] | None, until: int) -> None:
        self._size = path.stat().st_size
        self._fingerprint = fingerprint(path, self._size)
        self._latest = DAWN
        self._marks: list[list[int]] = []
        self.known_lines = 0
        self.was_rewritten = False
        if stored is None:
            return
        lines = stored["lines"]
        marks = [*stored["marks"], [lines, min(until, stored["latest"])]]
        self.was_rewritten = fingerprint(path, stored["size"]) != stored["fingerprint"]
        if self.was_rewritten:
            # Line numbers no longer mean anything: an export may have its newest rows first.
            self._marks = [[_ALL_LINES, max(time for _, time in marks)]]
            return
        self.known_lines = lines - _ends_inside_a_line(path, stored["size"])
        self._marks = [
            [min(line, self.known_lines), time]
            for index, (line, time) in enumerate(marks)
            if not any(time <= later for _, later in marks[index + 1 :])
        ]

    def new_readings(self, readings: pl.DataFrame) -> pl.DataFrame:
        self._latest = max(self._latest, int(readings["time"].to_numpy().max()))
        for line, time in self._marks:
            readings = readings.filter((pl.col("line") > line) | (pl.col("time") > time))
        return readings.drop("line")

    def to_store(self, lines: int) -> dict[str, Any]:
        return {
            "size": self._size,
            "fingerprint": self._fingerprint,
            "lines": lines,
            "latest": self._latest,
            "marks": [[min(line, lines), time] for line, time in self._marks],
        }


def _ends_inside_a_line(path: Path, size: int) -> bool:
    """Whether a writer was in the middle of a line when the file had this size."""
    with path.open("rb") as file:
        file.seek(max(0, size - 1))
        around = file.read(2)
    return len(around) == 2 and around.isascii() and around.decode().isprintable()
