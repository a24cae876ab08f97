"""What every method needs done to readings first: order checked, bad values marked, fields gathered."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from oddflow.methods.interval import learn_interval
from oddflow.methods.pivot import Pivot
from oddflow.node.base import Node
from oddflow.node.commands import Action
from oddflow.records.compiled import Array, column, kernel
from oddflow.records.keys import combine_ids, matches
from oddflow.records.kinds import Mark
from oddflow.records.times import DAY, MIN_TIME
from oddflow.specs.detector import DetectorSettings

# Squares of larger values overflow.
LARGEST = 1e150

_ORDER = np.dtype(
    [
        *((name, np.int64) for name in ("last", "before", "pace", "born", "learned_at", "count")),
        ("width", np.int32),
        ("learned", np.bool_),
    ],
    align=True,
)


class ReadingValidator:
    """Turns readings into a frame with one row per reading of a unit: a series, or with `joint` a whole sensor.

    It adds the columns `mark` (0, or the `Mark` for which the row must not be learned from), `sensitivity`,
    `restart` (the first reading after a change) and `life`, the id to keep the unit's model under. A unit starts a
    new life after eviction and when a sensor gains a field. With `joint` there are `values` and `width` too.
    """

    def __init__(self, node: Node[Any], limits: DetectorSettings, joint: bool) -> None:
        self._node, self._limits = node, limits
        self.pivot = Pivot(node) if joint else None
        self._units = node.table("order")
        self._units.declare("order", _ORDER)
        self._changed = node.table("changed")
        self._changed.declare("latest", np.int64)
        self._changed.declare("known", np.bool_)

    def admit(self, readings: pl.DataFrame, changes: pl.DataFrame | None = None) -> pl.DataFrame:
        frame = readings.with_columns(self._checks())
        if self.pivot:
            frame = self.pivot.gather(frame)
        rows = self._units.rows(frame)
        times = column(frame, "time")
        widths = column(frame, "width") if self.pivot else np.ones(frame.height, np.int64)
        marks = column(frame, "invalid").astype(np.uint8) * np.uint8(Mark.INVALID)
        changed_at = self._latest_changes(frame, times, changes)
        if self._node.commands.of(Action.RESET):
            changed_at = np.maximum(changed_at, self._node.commands.last_reset(frame))
        restart, born = _order(self._units["order"], rows, times, widths, changed_at, marks)
        life = combine_ids(column(frame, "key"), born.view(np.uint64))
        return frame.drop("invalid").with_columns(
            mark=pl.Series(marks), restart=pl.Series(restart), life=pl.Series(life)
        )

    def marks(self, readings: pl.DataFrame) -> Array:
        """In place of `admit`, for a node that needs only each reading's `mark` and has no `joint`."""
        marks = column(readings.select(self._checks()[0]), "invalid").view(np.uint8) * np.uint8(Mark.INVALID)
        rows, size = self._units.rows(readings), readings.height
        widths, unchanged = np.ones(size, np.int64), np.full(size, MIN_TIME)
        _order(self._units["order"], rows, column(readings, "time"), widths, unchanged, marks)
        return marks

    def readings_of(self, key: int) -> tuple[int, int, int] | None:
        """A unit's count of readings, its usual time between them, and its current `life`."""
        row = self._units.find(np.array([key], np.uint64))[0]
        if row < 0:
            return None
        order = self._units["order"][row]
        life = combine_ids(np.array([key], np.uint64), np.array([order["born"]]).view(np.uint64))[0]
        return int(order["count"]), int(order["pace"]), int(life)

    def _checks(self) -> list[pl.Expr]:
        limits, value = self._limits, pl.col("value").fill_null(np.nan)
        outside, sensitivity = _outside(value, limits.valid_range), pl.lit(limits.sensitivity, pl.Float64)
        for override in limits.overrides:
            chosen = matches(pl.col("sensor"), override.sensors) & matches(pl.col("field"), override.fields)
            if override.valid_range is not None:
                outside = pl.when(chosen).then(_outside(value, override.valid_range)).otherwise(outside)
            if override.sensitivity is not None:
                sensitivity = pl.when(chosen).then(override.sensitivity).otherwise(sensitivity)
        invalid = pl.any_horizontal(outside, *(value == sentinel for sentinel in limits.sentinels))
        return [invalid.alias("invalid"), sensitivity.alias("sensitivity")]

    def _latest_changes(self, frame: pl.DataFrame, times: Array, changes: pl.DataFrame | None) -> Array:
        """For each row, the time of its sensor's latest change before it."""
        new_rows = new_times = np.zeros(0, np.int64)
        table = self._changed
        if changes is not None and changes.height:
            # Not `rows` for them all: it would take a long time between two changes for an eviction.
            sids = column(changes, "sid")
            table.rows(changes.filter(table.find(sids) < 0).unique("sid", maintain_order=True), "sid")
            new_rows, new_times = table.find(sids), column(changes, "time")
            order = np.lexsort((new_times, new_rows))
            new_rows, new_times = new_rows[order], new_times[order]
        if not table.size:
            return np.full(frame.height, MIN_TIME)
        rows = table.find(column(frame, "sid"))
        return _changes_before(
            table["latest"], table["known"], table["seen"], new_rows, new_times, rows, times
        )


def _outside(value: pl.Expr, limits: Sequence[float | None] | None) -> pl.Expr:
    low, high = limits or (None, None)
    low = -LARGEST if low is None else max(low, -LARGEST)
    high = LARGEST if high is None else min(high, LARGEST)
    return ~value.is_between(low, high)  # polars sorts NaN above everything


@kernel
def _changes_before(
    latest: Array, known: Array, seen: Array, new_rows: Array, new_times: Array, rows: Array, times: Array
) -> Array:
    first = np.full(len(latest), len(new_rows))
    for j in range(len(new_rows) - 1, -1, -1):
        first[new_rows[j]] = j
    found = np.full(len(rows), MIN_TIME)
    for i, row in enumerate(rows):
        if row < 0:
            continue
        seen[row] = max(seen[row], times[i])  # a change is kept for as long as its sensor is
        while first[row] < len(new_rows) and new_rows[first[row]] == row and new_times[first[row]] < times[i]:
            latest[row], known[row] = new_times[first[row]], True
            first[row] += 1
        if known[row] and latest[row] < times[i]:
            found[i] = latest[row]
    for j, row in enumerate(new_rows):
        latest[row], known[row] = new_times[j], True
    return found


@kernel
def _order(
    units: Array, rows: Array, times: Array, widths: Array, changed_at: Array, marks: Array
) -> tuple[Array, Array]:
    restart, born = np.zeros(len(rows), np.bool_), np.empty(len(rows), np.int64)
    for i in range(len(rows)):
        unit, time = units[rows[i]], times[i]
        if unit["count"] == 0:
            unit["last"] = unit["before"] = MIN_TIME
        # One timestamp far in the future is forgotten when the next reading follows the one before it.
        leapt = unit["last"] - time > max(DAY, 100.0 * unit["pace"])
        if time == unit["last"]:
            marks[i] = Mark.DUPLICATE
        elif time < unit["last"] and not (leapt and time > unit["before"]):
            marks[i] = Mark.DUPLICATE if time == unit["before"] else Mark.LATE
        else:
            if time > unit["last"]:
                if unit["before"] != MIN_TIME:
                    # One step behind, so that a leap does not count towards the pace it is judged by.
                    step = unit["last"] - unit["before"]
                    unit["pace"] = learn_interval(float(unit["pace"]), float(step), 1 / 8)
                unit["before"] = unit["last"]
            unit["last"] = time
            unit["count"] += 1
            if widths[i] != unit["width"]:
                unit["born"], unit["width"] = time, widths[i]
            if marks[i] == 0:
                restart[i] = unit["learned"] and changed_at[i] >= unit["learned_at"]
                unit["learned"], unit["learned_at"] = True, time
        born[i] = unit["born"]
    return restart, born
