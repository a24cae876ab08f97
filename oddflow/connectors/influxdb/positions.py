"""How far each series has been read."""

import time
from typing import Any

import numpy as np
import polars as pl

from oddflow.node.base import Node
from oddflow.records.compiled import Array, column
from oddflow.records.times import DAY

_SERIES = np.dtype(
    [
        # Its first reading, and about the shortest of its recent intervals; 0 until there is one.
        *((name, np.int64) for name in ("first", "interval")),
        # On the wall clock: when a reading last came, and when to ask for more.
        *((name, np.int64) for name in ("heard_at", "ask_at")),
        # Whether it has given a reading, and whether it may have unread ones before the source's position.
        *((name, np.bool_) for name in ("read", "has_backlog")),
    ],
    align=True,
)


def summarise(readings: pl.DataFrame) -> pl.DataFrame:
    """One row a series, of readings in time order, for `Positions.note`."""
    moment = pl.col("time")
    return readings.group_by("key", maintain_order=True).agg(
        pl.first("sid", "sensor", "field"), first=moment.first(), time=moment.last(), count=pl.len()
    )


class Positions:
    """A row for each series. Nothing before the source's `memory["floor"]` is ever asked for."""

    def __init__(self, node: Node[Any], catch_up: int) -> None:
        self._memory = node.memory
        self._catch_up = catch_up
        self.table = node.table("positions", labels=["sensor", "field"], evicts=False)
        self.table.declare("series", _SERIES)

    @property
    def series(self) -> Array:
        return self.table["series"]

    @property
    def last(self) -> Array:
        return self.table["seen"]

    def horizon(self) -> int:
        """The earliest time that is still caught up on."""
        return int(max(self._memory["floor"], time.time_ns() - self._catch_up))

    def rows(self, readings: pl.DataFrame) -> Array:
        """The row of each reading's series. A new series has been read up to the floor."""
        return self.table.rows(readings.with_columns(time=pl.lit(self._memory["floor"] - 1, pl.Int64)))

    def unread_from(self, rows: Array, horizon: int) -> Array:
        return np.asarray(np.maximum(self.last[rows] + 1, horizon))

    def note(self, summary: pl.DataFrame) -> None:
        """These readings have been given."""
        rows = self.rows(summary)
        series, before = self.series[rows], self.last[rows]
        first, last, count = (column(summary, name).astype(np.int64) for name in ("first", "time", "count"))
        read, known = series["read"], series["interval"]
        mean = (last - np.where(read, before, first)) // np.maximum(count - ~read, 1)
        # It drops at once and rises slowly: too short an interval costs only a question.
        learnt = np.where(known > 0, np.minimum(mean, known + (mean - known) // 4), mean)
        series["interval"] = np.where(mean > 0, learnt, known)
        series["first"] = np.where(read, series["first"], first)
        series["read"], series["heard_at"], series["ask_at"] = True, time.time_ns(), 0
        self.series[rows], self.last[rows] = series, np.maximum(before, last)

    def forget_ended(self) -> None:
        """Drop the series that ended too long ago to be caught up on. One that returns is taken as new."""
        limit = self._memory["position"] - max(self._catch_up, DAY)
        ended = (self.last < limit) & ~self.series["has_backlog"]
        if ended.any():
            self.table.drop(ended)
            self._memory["floor"] = max(self._memory["floor"], limit)
