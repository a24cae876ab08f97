"""The part of `detect.peers` that runs in every shard: readings in, a summary per series and bucket out."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from oddflow.errors import suggestion
from oddflow.methods.validator import ReadingValidator
from oddflow.node.base import Clock, Context, Processor
from oddflow.records import frames
from oddflow.records.compiled import Array, column, kernel, kernel_helper
from oddflow.records.frames import Batch
from oddflow.records.keys import combine_ids, split_text, tag_value, text_ids
from oddflow.records.kinds import Kind
from oddflow.records.times import HOUR, MIN_TIME, NEVER
from oddflow.specs.peers import PeerSettings

# A step of more degrees than this is an angle that passes north.
WRAP = 300.0

# A bucket holds the readings after its start, up to and including its end, which is its `time`. So a summary is
# never older than the watermark that releases it, and holds nothing back.
SUMMARY = np.dtype(
    [
        ("time", np.int64),
        *((name, np.float64) for name in ("mean", "low", "high", "sensitivity")),
        ("heading", np.float64),  # the mean, if it is an angle
        *((name, np.float64) for name in ("increase", "hours")),  # if it is a counter; a reset is in neither
        # What tells the kind of signal. `beyond` counts values that are no angles.
        *((name, np.int32) for name in ("readings", "rises", "falls", "resets", "wraps", "beyond")),
        ("restart", np.bool_),
    ],
    align=True,
)
_LATEST = np.dtype([("time", np.int64), ("value", np.float64), ("known", np.bool_)], align=True)
LABELS = ("sensor", "field", "tag_names")


def complete_until(clock: Clock, every: int) -> int:
    """The end of the last whole bucket. A part of one is kept, also at the end: a later run may complete it."""
    if MIN_TIME < clock.watermark < NEVER:
        return clock.watermark // every * every
    return NEVER if clock.final else MIN_TIME


class Summariser(Processor[PeerSettings]):
    def __init__(self, settings: PeerSettings, context: Context) -> None:
        super().__init__(settings, context)
        self._validator = ReadingValidator(self, settings, joint=False)
        self._series = self.table("series", labels=LABELS)
        self._series.declare("bucket", SUMMARY)
        self._series.declare("latest", _LATEST)
        self._series.declare("group", np.uint64)
        self._missing_tags: set[str] = set()
        self.memory["complete"] = MIN_TIME

    def process(self, batches: Sequence[Batch], clock: Clock) -> pl.DataFrame:
        table, every, before = self._series, self.settings.every, self.memory["complete"]
        readings = self._usable(frames.gather(batches, Kind.READING))
        times, known = column(readings, "time"), table.size
        ends = -(-times // every) * every
        # Rows are found by the bucket's end, so that none is evicted in the middle of a bucket.
        rows = table.rows(readings.with_columns(time=pl.Series(ends)))
        if table.size > known:
            table["group"][known:] = self._groups(table.labels[known:])
        buckets = table["bucket"]
        ended_rows, ended = np.empty(len(rows), np.int64), np.empty(len(rows), SUMMARY)
        count = _summarise(
            buckets, table["latest"], rows, times, ends,
            column(readings, "value"), column(readings, "sensitivity"), column(readings, "restart"), ended_rows, ended,
        )  # fmt: skip
        rows, summaries = ended_rows[:count], ended[:count]

        if (complete := complete_until(clock, every)) > before:
            due = np.flatnonzero((buckets["readings"] > 0) & (buckets["time"] <= complete))
            rows, summaries = np.concatenate([rows, due]), np.concatenate([summaries, buckets[due]])
            buckets["readings"][due] = 0
            self.memory["complete"] = complete if complete < NEVER else before
        ids = {"member": table["sid"], "key": table["key"], "group": table["group"]}
        return table.labels[rows].hstack(
            [pl.Series(name, values[rows]) for name, values in ids.items()]
            + [pl.Series(name, summaries[name].copy()) for name in SUMMARY.names or ()]
        )

    def _usable(self, readings: pl.DataFrame) -> pl.DataFrame:
        readings = self._validator.admit(readings)
        valid = column(readings, "mark") == 0
        usable = valid & (column(readings, "time") > self.memory["complete"])
        good, used = int(valid.sum()), int(usable.sum())
        self.count("left out: invalid, repeated or out of order", readings.height - good)
        self.count("left out: too late for their bucket", good - used)
        self.count("merged into buckets", used)
        return readings if used == readings.height else readings.filter(usable)

    def _groups(self, labels: pl.DataFrame) -> Array:
        if self.settings.members == "fields":
            return text_ids(labels["sensor"])
        groups = text_ids(labels["field"])
        # Fields of different measurements are different things, whatever they are called.
        for tag in ("_measurement", *self.settings.group):
            for joined in labels["tag_names"].unique() if tag in self.settings.group else ():
                if tag not in (names := split_text(joined)) and tag not in self._missing_tags:
                    self._missing_tags.add(tag)
                    self.log.warning(
                        "sensors with the tags %s have no tag '%s', and are grouped as if it were empty.%s",
                        ", ".join(names), tag, suggestion(tag, names),
                    )  # fmt: skip
            groups = combine_ids(groups, text_ids(labels.with_columns(value=tag_value(labels, tag))["value"]))
        return groups


@kernel_helper
def turn(degrees: float) -> float:
    """The same angle between -180 and 180."""
    return degrees - 360.0 * math.floor(degrees / 360.0 + 0.5) if abs(degrees) < 1e15 else 0.0


@kernel_helper
def _add_step(bucket: Any, latest: Any, time: int, value: float) -> None:
    step = value - latest.value
    reset = step < 0 and value < 0.5 * latest.value
    bucket.rises += step > 0
    bucket.falls += step < 0 and not reset
    bucket.resets += reset
    bucket.wraps += abs(step) > WRAP and value != 0 and latest.value != 0
    if not reset:
        bucket.increase += step
        bucket.hours += (time - latest.time) / HOUR


@kernel
def _summarise(
    buckets: Array, all_latest: Array, rows: Array, times: Array, ends: Array,
    values: Array, sensitivity: Array, restart: Array, ended_rows: Array, ended: Array,
) -> int:  # fmt: skip
    """Add readings to their buckets. Writes those that a later one displaces, and returns how many."""
    count = 0
    for i in range(len(rows)):
        bucket, latest, value = buckets[rows[i]], all_latest[rows[i]], values[i]
        if bucket.readings and bucket.time < ends[i]:
            ended_rows[count], ended[count] = rows[i], bucket
            count += 1
        # Time steps back only after a single timestamp far in the future, whose bucket is forgotten here.
        if bucket.readings == 0 or bucket.time != ends[i]:
            bucket.time, bucket.restart = ends[i], False
            bucket.mean = bucket.low = bucket.high = bucket.heading = value
            bucket.increase = bucket.hours = 0.0
            bucket.readings = bucket.rises = bucket.falls = bucket.resets = bucket.wraps = bucket.beyond = 0
        bucket.readings += 1
        share = 1.0 / bucket.readings
        bucket.mean += (value - bucket.mean) * share
        bucket.heading += turn(value - bucket.heading) * share
        bucket.low, bucket.high = min(bucket.low, value), max(bucket.high, value)
        bucket.beyond += not -180 <= value <= 360
        bucket.sensitivity = sensitivity[i]
        bucket.restart |= restart[i]
        if latest.known and times[i] > latest.time:
            _add_step(bucket, latest, times[i], value)
        latest.known, latest.time, latest.value = True, times[i], value
    return count
