"""Gathers the fields of a sensor's reading into one vector, for multivariate methods."""

from typing import Any

import numpy as np
import polars as pl

from oddflow.node.base import Node
from oddflow.records.compiled import Array, column, kernel, record
from oddflow.records.keys import text_ids

MAX_FIELDS = 64
# Fields that come one after another within this share of the sensor's interval are one reading.
CLOSE = 0.2
# A round is the readings from one of a field to the next. The masks have a bit for each slot: of this round so far, of
# the last round if it came in parts, and of what both last rounds had.
_ROUND = record(start="i8", interval="i8", mask="u8", last_mask="u8", awaited="u8")


class Pivot:
    """Each field of a sensor gets a slot when its first valid value comes.

    A field that is missing from a reading, or invalid in it, keeps its last valid value. A sensor that writes its
    fields one by one gives a vector with the last of them.
    """

    def __init__(self, node: Node[Any]) -> None:
        self._sensors = node.table("slots")
        self._sensors.declare("width", np.int64)
        self._sensors.declare("latest", np.int64)
        self._sensors.declare("round", _ROUND)
        self._widen(1)
        self._node, self._warned = node, False
        self._names = node.table("field_names", labels=["field"], shared=True)

    def gather(self, frame: pl.DataFrame) -> pl.DataFrame:
        """One row per sensor and time, with `values` (zero past `width`) and `slots` (the fields' ids).

        `field`, `value` and `invalid` are those of the reading's first invalid field, or else of its first.
        """
        sids, times, invalid = column(frame, "sid"), column(frame, "time"), column(frame, "invalid")
        fields, rows = self._field_ids(frame, sids), self._rows(sids, times)
        heads, following = _group(self._sensors.size, rows, times, fields)
        surplus = np.zeros(frame.height, np.bool_)
        while _make_slots(self._sensors["fields"], rows, fields, invalid, heads, following, surplus):
            if (width := self._sensors["fields"].shape[1]) == MAX_FIELDS:
                return self.gather(self._without(frame, surplus))
            self._widen(width + 1)
        table = self._sensors
        values, widths, complete = _fill(
            table["fields"], table["held"], table["width"], table["latest"], table["round"],
            rows, times, fields, column(frame, "value"), invalid, heads, following,
        )  # fmt: skip
        if not complete.all():
            heads, values, widths = heads[complete], values[complete], widths[complete]
        firsts = frame if len(heads) == frame.height else frame[heads]
        slots = table["fields"].take(rows[heads], axis=0)
        return firsts.hstack(
            [pl.Series("values", values), pl.Series("width", widths), pl.Series("slots", slots)]
        ).with_columns(key="sid")

    def names(self, field_ids: Array) -> pl.Series:
        return self._names.labels["field"].gather(self._names.find(field_ids))

    def _without(self, frame: pl.DataFrame, surplus: Array) -> pl.DataFrame:
        self._node.drop(f"over the {MAX_FIELDS} fields that can be judged together", int(surplus.sum()))
        if not self._warned:
            self._warned = True
            self._node.log.warning(
                "sensor %r has more than %d fields, the most that can be judged together; the rest are left out."
                " Choose some with `fields` or a `select` node.",
                *(frame["sensor"][int(surplus.argmax())], MAX_FIELDS),
            )
        return frame.filter(~surplus)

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
    slots: Array, rows: Array, fields: Array, invalid: Array, heads: Array, following: Array, surplus: Array
) -> bool:
    """Returns whether a field has found no room. At the greatest width, all such rows are marked as `surplus`."""
    for head in heads:
        i = head
        while i >= 0:
            if not invalid[i]:
                slot = _slot(slots, rows[i], fields[i])
                if slot < slots.shape[1]:
                    slots[rows[i], slot] = fields[i]
                elif slot < MAX_FIELDS:
                    return True
                else:
                    surplus[i] = True
            i = following[i]
    return bool(surplus.any())


@kernel
def _completes(turn: Any, mask: np.uint64, time: int, previous: int) -> bool:
    """Take a sensor's newest reading. False if the rest of its fields are about to follow, as they did before."""
    if turn.mask & mask or turn.mask == 0:
        turn.interval = time - turn.start if turn.mask else 0
        in_parts = 0 < previous - turn.start <= CLOSE * turn.interval
        turn.awaited = turn.mask & turn.last_mask if in_parts else 0
        turn.start, turn.last_mask, turn.mask = time, turn.mask if in_parts else 0, 0
    turn.mask |= mask
    return bool(turn.awaited & ~turn.mask == 0 or time - turn.start > CLOSE * turn.interval)


@kernel
def _fill(
    slots: Array, held: Array, widths: Array, latest: Array, rounds: Array,
    rows: Array, times: Array, fields: Array, values: Array, invalid: Array, heads: Array, following: Array,
) -> tuple[Array, Array, Array]:  # fmt: skip
    complete = np.ones(len(heads), np.bool_)
    matrix, used = np.zeros((len(heads), slots.shape[1])), np.empty(len(heads), np.int64)
    for reading in range(len(heads)):
        i = heads[reading]
        row = rows[i]
        # A late or repeated reading must not leave its values behind.
        newest = widths[row] == 0 or times[i] > latest[row]
        mask, time = np.uint64(0), times[i]
        for slot in range(widths[row]):
            matrix[reading, slot] = held[row, slot]
        while i >= 0:
            if not invalid[i]:
                slot = _slot(slots, row, fields[i])
                matrix[reading, slot], mask = values[i], mask | np.uint64(1) << np.uint64(slot)
                if newest or slot >= widths[row]:
                    held[row, slot], widths[row] = values[i], max(widths[row], slot + 1)
            elif not invalid[heads[reading]]:
                heads[reading] = i
            i = following[i]
        used[reading] = widths[row]
        if newest:
            if mask:
                complete[reading] = (
                    _completes(rounds[row], mask, time, latest[row]) or invalid[heads[reading]]
                )
            latest[row] = time
    return matrix, used, complete
