"""How much of each file earlier runs have given, also when it has since grown, moved or been rewritten."""

import hashlib
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from oddflow.records.times import MIN_TIME

_ALL_LINES = 2**62
_CHECKED_BYTES = 65_536
_MAX_CANDIDATES = 20


def fingerprint(path: Path, size: int) -> str:
    """Stands for the first `size` bytes of a file."""
    with path.open("rb") as file:
        start = file.read(min(size, _CHECKED_BYTES))
        file.seek(max(0, size - _CHECKED_BYTES))
        return hashlib.sha256(start + file.read(min(size, _CHECKED_BYTES))).hexdigest()[:32]


@dataclass
class Position:
    """A file as one run found it. Each of `marks` is a line and a time up to which all had been given."""

    size: int
    fingerprint: str
    marks: list[list[int]] = field(default_factory=list)
    lines: int = 0
    latest: int = MIN_TIME

    @property
    def was_rewritten(self) -> bool:
        return any(line == _ALL_LINES for line, _ in self.marks)

    def new_readings(self, readings: pl.DataFrame) -> pl.DataFrame:
        self.latest = max(self.latest, int(readings["time"].to_numpy().max()))
        for line, time in self.marks:
            readings = readings.filter((pl.col("line") > line) | (pl.col("time") > time))
        return readings.drop("line")

    def to_store(self, lines: int) -> dict[str, Any]:
        return asdict(self) | {
            "lines": lines,
            "marks": [[min(line, lines), time] for line, time in self.marks],
        }

    def starts(self, path: Path) -> bool:
        """Whether this is what the file begins with."""
        return fingerprint(path, self.size) == self.fingerprint


class History:
    """The positions that the last run stored, given that it gave all its readings up to `until`."""

    def __init__(self, stored: dict[str, dict[str, Any]], until: int, paths: Iterable[Path]) -> None:
        self._positions = {Path(name): Position(**values) for name, values in stored.items()}
        for old in self._positions.values():
            marks = [*old.marks, [old.lines, min(until, old.latest)]]
            old.marks = [
                mark
                for index, mark in enumerate(marks)
                if all(later < mark[1] for _, later in marks[index + 1 :])
            ]
            old.latest = MIN_TIME
        self._intact = {
            path for path in paths if path in self._positions and self._positions[path].starts(path)
        }
        self._moved = [path for path in self._positions if path not in self._intact]

    def to_store(self) -> dict[str, dict[str, Any]]:
        """For files that are not read in this run, but may come back."""
        return {str(path): asdict(position) for path, position in self._positions.items()}

    def position(self, path: Path) -> Position:
        size = path.stat().st_size
        now = Position(size, fingerprint(path, size))
        if old := self._positions[path] if path in self._intact else self._moved_to(path):
            now.lines = old.lines - _ends_inside_a_line(path, old.size)
            now.marks = [[min(line, now.lines), time] for line, time in old.marks]
        elif old := self._positions.get(path):
            # Line numbers no longer mean anything: an export may have its newest rows first.
            now.marks = [[_ALL_LINES, max(time for _, time in old.marks)]]
        return now

    def _moved_to(self, path: Path) -> Position | None:
        """The past of a file that was renamed, as log rotation does, or moved with its flow."""
        namesakes = [old for old in self._moved if old.name == path.name]
        for old in dict.fromkeys([*namesakes, *self._moved[-_MAX_CANDIDATES:]]):
            if self._positions[old].lines and self._positions[old].starts(path):
                self._moved.remove(old)
                return self._positions[old]
        return None


def _ends_inside_a_line(path: Path, size: int) -> bool:
    """Whether a writer was in the middle of a line when the file had this size."""
    with path.open("rb") as file:
        file.seek(max(0, size - 1))
        around = file.read(2)
    return len(around) == 2 and around.isascii() and around.decode().isprintable()
