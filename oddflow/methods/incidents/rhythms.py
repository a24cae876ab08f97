"""The tables in which a shard notices silence: one of sensors, and one of the fields of sensors that have several."""

from typing import Any

import numpy as np
import polars as pl

from oddflow.methods.incidents import silence
from oddflow.methods.incidents.events import EVENT, SENSOR_COUNT, SILENCE, EventBatch, identify
from oddflow.node.base import Node
from oddflow.node.settings import Extent
from oddflow.records.compiled import Array
from oddflow.records.times import NEVER


class Rhythms:
    def __init__(self, node: Node[Any], of_fields: bool) -> None:
        self._node, self._of_fields = node, of_fields
        labels = ["sensor", "tag_names", *["field"] * of_fields]
        # It evicts by itself, because what is open must be closed first.
        self.table = node.table("field rhythms" if of_fields else "rhythms", labels=labels, evicts=False)
        self.table.declare("rhythm", silence.RHYTHM)
        self.table.declare("due", np.int64)
        self._events = np.zeros(0, EVENT)

    def listen(
        self, frame: pl.DataFrame, origin: np.uint64, times: Array, marks: Array
    ) -> tuple[list[EventBatch], Array]:
        """Also gives which of the readings are of sensors that have shown several fields."""
        table, keys = self.table, frame["key"].to_numpy(writable=True)
        ids = keys if self._of_fields else frame["sid"].to_numpy()
        rows, several = (
            table.rows(frame.with_columns(key=pl.Series(ids ^ origin))),
            np.zeros(frame.height, np.bool_),
        )
        if len(self._events) < 5 * frame.height:  # Only the few that are filled ever take memory.
            self._events = np.zeros(5 * frame.height, EVENT)
        count = silence.listen(
            table["rhythm"],
            table["due"],
            self._limits(),
            self._events,
            origin,
            rows,
            keys,
            times,
            marks,
            several,
        )
        events = self._events[:count].copy()
        self._events[:count] = np.zeros((), EVENT)
        return self._found(events), several

    def sweep(self, watermark: int, final: bool) -> list[EventBatch]:
        table = self.table
        due = table["due"] <= watermark
        rows = np.flatnonzero(due | table["rhythm"]["waits"] if final else due)
        events = np.zeros(7 * len(rows), EVENT)
        count = silence.sweep(table["rhythm"], table["due"], self._limits(), events, rows, watermark, final)
        return self._found(events[:count])

    def retire(self, origins: Array, time: int) -> None:
        """What came from other nodes than these ends at this time."""
        rhythms = self.table["rhythm"]
        gone = rhythms["known"] & ~np.isin(rhythms["origin"], origins)
        rhythms["expiry"][gone] = self.table["due"][gone] = time
        rhythms["waits"][gone] = False

    def unused(self) -> Array:
        return np.asarray(~(self.table["rhythm"]["known"] | self.table["rhythm"]["waits"]))

    def _limits(self) -> Array:
        wait, node = self._node.settings.silent_after or Extent(), self._node
        # A field waits longer than its sensor, so that the sensor's own silence is known first.
        missed, fixed, least = wait.readings, wait.nanoseconds, 0
        if self._of_fields:
            missed, fixed, least = 2 * (missed or 10), 0, 2 * fixed
        limits = (missed, fixed, least, node.context.evict_after or NEVER, node.memory["watermark"])
        return np.array([limits], silence.LIMITS)

    def _found(self, events: Array) -> list[EventBatch]:
        table, events = self.table, events[events["action"] != SENSOR_COUNT] if self._of_fields else events
        return [identify(events, SILENCE, table["key"], table["sid"], table.labels)] if len(events) else []
