"""A shard's list of its sensors and their fields, which enforces `max_sensors` and `max_fields`."""

import numpy as np
import polars as pl

from oddflow.node.base import Context, Node
from oddflow.node.settings import Settings
from oddflow.records.compiled import Array, column, kernel
from oddflow.records.times import MIN_TIME


class SensorRegistry(Node[Settings]):
    def __init__(self, context: Context, max_fields: int) -> None:
        super().__init__(Settings(), context)
        self.sensors = self.table("sensors", labels=["sensor"])
        self.sensors.declare("first_key", np.uint64)
        self.sensors.declare("further_fields", np.int64)
        # Most sensors have one field, which needs no row here.
        self._fields = self.table("further fields")
        self._max_fields = max_fields
        self._watermark = MIN_TIME
        self._warned: set[str] = set()

    @property
    def active(self) -> int:
        return self.sensors.size - self.sensors.idle_rows

    def evict(self, watermark: int, at_once: bool = False) -> None:
        self._watermark = watermark
        self.count("sensors evicted", self.sensors.evict(watermark, at_once))
        if self._fields.evict(watermark):
            owners = self.sensors.find(self._fields["sid"])
            self.sensors["further_fields"][:] = np.bincount(owners[owners >= 0], minlength=self.sensors.size)

    def admit(self, readings: pl.DataFrame, allowed: int) -> pl.DataFrame:
        """The readings of known series, and of new ones while there is room: this shard may have `allowed` sensors."""
        if readings.height > allowed - self.sensors.size:
            readings = self._within_sensors(readings, allowed)
        rows, keys = self.sensors.rows(readings, "sid"), column(readings, "key")
        further = np.flatnonzero(_further(self.sensors["first_key"], rows, keys))
        return (
            self._within_fields(readings, further, rows[further], keys[further]) if len(further) else readings
        )

    def _within_sensors(self, readings: pl.DataFrame, allowed: int) -> pl.DataFrame:
        if self.sensors.idle_rows:
            self.evict(self._watermark, at_once=True)
        unknown = readings.filter(self.sensors.find(column(readings, "sid")) < 0)
        refused = unknown.unique("sid", maintain_order=True)[max(allowed - self.sensors.size, 0) :]
        advice = "readings of new sensors, such as %r, are refused. Raise it, or set runtime.evict_after."
        return self._without(readings, refused, "sid", "max_sensors", advice)

    def _within_fields(
        self, readings: pl.DataFrame, further: Array, rows: Array, keys: Array
    ) -> pl.DataFrame:
        unknown = np.flatnonzero(self._fields.find(keys) < 0)
        firsts = unknown[np.sort(np.unique(keys[unknown], return_index=True)[1])]
        refused = firsts[_over(self.sensors["further_fields"], rows[firsts], self._max_fields - 1)]
        self._fields.rows(readings.select("key", "sid", "time")[further[~np.isin(keys, keys[refused])]])
        advice = "readings of further fields of %r are refused. Is a name or a count part of its field names?"
        return self._without(readings, readings[further[refused]], "key", "max_fields", advice)

    def _without(
        self, readings: pl.DataFrame, refused: pl.DataFrame, by: str, limit: str, advice: str
    ) -> pl.DataFrame:
        if refused.is_empty():
            return readings
        admitted = readings.filter(~pl.col(by).is_in(refused[by].implode()))
        self.drop(f"over {limit}", readings.height - admitted.height)
        if limit not in self._warned:
            self._warned.add(limit)
            self.log.warning(f"runtime.{limit} is reached: {advice}", refused["sensor"][0])
        return admitted


@kernel
def _further(first_keys: Array, rows: Array, keys: Array) -> Array:
    further = np.empty(len(rows), np.bool_)
    for i, row in enumerate(rows):
        if first_keys[row] == 0:
            first_keys[row] = keys[i]
        further[i] = first_keys[row] != keys[i]
    return further


@kernel
def _over(counts: Array, rows: Array, most: int) -> Array:
    """Count a new field for each of these rows, as far as there is room. Gives those for which there is none."""
    over = np.empty(len(rows), np.bool_)
    for i, row in enumerate(rows):
        over[i] = counts[row] >= most
        counts[row] += not over[i]
    return over
