"""Keeps what could not be read, for a person to look at.

Up to 200 examples a batch and reason are kept. At 4 MiB the file replaces `set-aside.old.jsonl`.
"""

import contextlib
from pathlib import Path
from typing import Any

import polars as pl

from oddflow.node.base import Node
from oddflow.records.frames import as_text_times

# Of this file, and of the one before it.
LARGEST_FILE = 4 * 2**20
_ROWS_AT_A_TIME = 200
_LONGEST_TEXT = 1000


class RejectedPoints:
    def __init__(self, node: Node[Any], path: Path) -> None:
        self._node = node
        self._path = path
        self._told: set[str] = set()

    def add(self, rows: pl.DataFrame) -> None:
        """`rows` has `time` (of arrival), `reason`, `text`, and perhaps more."""
        for (reason,), part in rows.group_by("reason", maintain_order=True):
            self._node.drop(reason, part.height)
            if reason not in self._told:
                self._told.add(reason)
                self._node.log.warning("Set aside in %s: %s: %r", self._path, reason, part["text"][0][:100])
            # These are only examples, and a full disk is reported elsewhere.
            with contextlib.suppress(OSError):
                self._write(part.head(_ROWS_AT_A_TIME))

    def _write(self, rows: pl.DataFrame) -> None:
        lines = as_text_times(rows).with_columns(pl.col(pl.String).str.head(_LONGEST_TEXT)).write_ndjson()
        if self._path.exists() and self._path.stat().st_size + len(lines.encode()) > LARGEST_FILE:
            self._path.replace(self._path.with_suffix(".old.jsonl"))
        with self._path.open("a", encoding="utf-8") as file:
            file.write(lines)
