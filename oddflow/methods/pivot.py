"""Gathers the fields of a sensor's reading into one vector, for multivariate methods."""

from typing import Any

import numpy as np
import polars as pl

from oddflow.errors import RunError
from oddflow.node.base import Node
from oddflow.records.compiled import Array, column, kernel
from oddflow.records.keys import text_ids

MAX_FIELDS = 64


class Pivot:
    """Each field of a sensor gets a slot when its first valid value comes.

    A field that is missing from a reading, or invalid in it, keeps its last valid value.
    """

    def __init__(self, node: Node[Any]) -> None:
        self._sensors = node.table("slots")
        self._sensors.declare("width", np.int64)
        self._sensors.declare("latest", np.int64)
        self._widen(1)
        self._names = node.table("field_names", labels=["field"], shared=True)

    def gather(self, frame: pl.DataFrame) -> pl.DataFrame:
        """One row per sensor and time, with `values` (zero past `width`) and `slots` (the fields' ids).

        `field`, `value` and `invalid` are those of the reading's first invalid field, or else of its first.
        """
        sids, times, invalid = column(frame, "sid"), column(frame, "time"), column(frame, "invalid")
        fields, rows = self._field_ids(frame, sids), self._rows(sids, times)
        heads, following = _group(self._sensors.size, rows, times, fields)
        while (crowded := _make_slots(self._sensors["fields"], rows, fields, invalid, heads, following)) >= 0:
            width = self._sensors["fields"].shape[1]
            if width == MAX_FIELDS:
                raise RunError(
                    f"sensor {frame['sensor'][crowded]!r} has more than {MAX_FIELDS} fields, the most that can be"
                    " judged together. Choose some with `fields` or a `select` node."
                )
            self._widen(width + 1)
        table = self._sensors
        values, widths = _fill(
            table["fields"], table["held"], table["width"], table["latest"],
            rows, times, fields, column(frame, "value"), invalid, heads, following,
        )  # fmt: skip
        firsts = frame if len(heads) == frame.height else frame[heads]
        slots = table["fields"].take(rows[heads], axis=0)
        return firsts.hstack(
            [pl.Series("values", values), pl.Series("width", widths), pl.Series("slots", slots)]
        ).with_columns(key="sid")

    def names(self, field_ids: Array) -> pl.Series:
        return self._names.labels["field"].gather(self._names.find(field_ids))

    def _field_ids(self, frame: pl.DataFrame, sids: Array) -> Array:
        """Hashing names is slow, so that is left to batches with a field that is not yet known."""
        fields = _second_ids(column(frame, "key"), sids)
        if (self._names.find(fields) < 0).any():
            fields = text_ids(frame["field"])
            self._names.rows(frame.with_columns(slot=pl.Series(fields)), "slot")
        return fields

    def _rows(self, sids: Array, times: Array) -> Array:
        """Looks a sensor up once for all the fields that come together."""
        starts, stretches = _stretches(sids, times)
        firsts = pl.DataFrame({"sid": sids[starts], "time": times[starts]})
        return self._sensors.rows(firsts, "sid").take(stretches)

    def _widen(self, width: int) -> None:
        self._sensors.declare("fields", np.uint64, width)
        self._sensors.declare("held", np.float64, width)


@kernel
def _second_ids(combined: Array, first: Array) -> Array:
    """The reverse of `combine_ids`."""
    second = np.empty(len(first), np.uint64)
    for i, bits in enumerate(combined):
        bits = (bits ^ (bits >> np.uint64(31)) ^ (bits >> np.uint64(62))) * np.uint64(0x319642B2D24D8EC3)
        bits = (bits ^ (bits >> np.uint64(27)) ^ (bits >> np.uint64(54))) * np.uint64(0x96DE1B173F119089)
        bits = bits ^ (bits >> np.uint64(30)) ^ (bits >> np.uint64(60))
        second[i] = bits - first[i] * np.uint64(0x9E3779B97F4A7C15)
    return second


@kernel
def _stretches(sids: Array, times: Array) -> tuple[Array, Array]:
    """Where each stretch of one sensor and time starts, and the stretch of each row."""
    starts, stretches, count = np.empty(len(sids), np.int64), np.empty(len(sids), np.int64), 0
    for i in range(len(sids)):
        if i == 0 or sids[i] != sids[i - 1] or times[i] != times[i - 1]:
            starts[count] = i
            count += 1
        stretches[i] = count - 1
    return starts[:count], stretches


@kernel
def _group(sensors: int, rows: Array, times: Array, fields: Array) -> tuple[Array, Array]:
    """Each reading as a list linked in the order of its fields' ids, which is the same from every source."""
    current = np.full(sensors, -1)
    heads, following = np.empty(len(rows), np.int64), np.full(len(rows), -1)
    count = 0
    for i, row in enumerate(rows):
        reading = current[row]
        if reading >= 0 and times[heads[reading]] == times[i]:
            before, at = -1, heads[reading]
            while at >= 0 and fields[at] < fields[i]:
                before, at = at, following[at]
            if at < 0 or fields[at] != fields[i]:
                following[i] = at
                if before < 0:
                    heads[reading] = i
                else:
                    following[before] = i
                continue
        current[row], heads[count] = count, i
        count += 1
    return heads[:count], following


@kernel
def _slot(slots: Array, row: int, field: np.uint64) -> int:
    """The field's slot, or the first free one, or the width if there is neither."""
    slot = 0
    while slot < slots.shape[1] and slots[row, slot] != field and slots[row, slot] != 0:
        slot += 1
    return slot


@kernel
def _make_slots(
    slots: Array, rows: Array, fields: Array, invalid: Array, heads: Array, following: Array
) -> int:
    """Returns a row for whose field there is no room, or -1."""
    for head in heads:
        i = head
        while i >= 0:
            if not invalid[i]:
                slot = _slot(slots, rows[i], fields[i])
                if slot == slots.shape[1]:
                    return int(i)
                slots[rows[i], slot] = fields[i]
            i = following[i]
    return -1


@kernel
def _fill(
    slots: Array, held: Array, widths: Array, latest: Array,
    rows: Array, times: Array, fields: Array, values: Array, invalid: Array, heads: Array, following: Array,
) -> tuple[Array, Array]:  # fmt: skip
    matrix, used = np.zeros((len(heads), slots.shape[1])), np.empty(len(heads), np.int64)
    for reading in range(len(heads)):
        i = heads[reading]
        row = rows[i]
        # A late or repeated reading must not leave its values behind.
        newest = widths[row] == 0 or times[i] > latest[row]
        if newest:
            latest[row] = times[i]
        for slot in range(widths[row]):
            matrix[reading, slot] = held[row, slot]
        while i >= 0:
            if not invalid[i]:
                slot = _slot(slots, row, fields[i])
                matrix[reading, slot] = values[i]
                if newest or slot >= widths[row]:
                    held[row, slot], widths[row] = values[i], max(widths[row], slot + 1)
            elif not invalid[heads[reading]]:
                heads[reading] = i
            i = following[i]
        used[reading] = widths[row]
    return matrix, used
