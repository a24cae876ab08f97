"""`resample`: one reading per series and interval."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from oddflow.methods.prepare.order_filter import OrderFilter
from oddflow.node.base import Clock, Context, Processor
from oddflow.records import frames
from oddflow.records.compiled import Array, column, kernel
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.records.times import DAY, MIN_TIME, NEVER, WEEK
from oddflow.specs.prepare import Resample

_AGGREGATES = ("mean", "min", "max", "sum", "first", "last", "count")
_MEAN, _MIN, _MAX, _SUM, _FIRST, _LAST, _COUNT = range(len(_AGGREGATES))
_LATE, _INVALID, _FUTURE = range(3)
_REASONS = ("late reading", "invalid value", "time far in the future")

# A series' open interval: `readings` is 0 if there is none, and counts invalid ones too.
_SERIES = np.dtype([("start", np.int64), ("value", np.float64), ("readings", np.int64), ("valid", np.int64)])
# A sensor's newest interval and the one before it. `moment` is the newest one's only time, or NEVER.
_SENSOR = np.dtype(
    [
        ("start", np.int64),
        ("before", np.int64),
        ("moment", np.int64),
        ("known", np.bool_),
        ("open", np.bool_),
    ],
    align=True,
)


class Resampler(Processor[Resample]):
    """An interval ends for all fields of a sensor at once: at its first later reading, or with the watermark."""

    def __init__(self, settings: Resample, context: Context) -> None:
        super().__init__(settings, context)
        self._in_order = OrderFilter(self, settings.sentinels)
        self._series = self.table("series", labels=["sensor", "field", "tag_names"])
        self._series.declare("interval", _SERIES)
        self._sensors = self.table("sensors")
        self._sensors.declare("interval", _SENSOR)
        self._unfinished_from: int | None = None

    def process(self, batches: Sequence[Batch], clock: Clock) -> pl.DataFrame:
        readings = self._in_order.admit(frames.gather(batches, Kind.READING))
        # Rows are found by the interval's start, so that none is evicted in the middle of an interval.
        placed = readings.with_columns(time=self._starts(readings["time"]))
        series_rows, sensor_rows = self._series.rows(placed), self._sensors.rows(placed, "sid")
        series, sensors = self._series["interval"], self._sensors["interval"]
        dropped = np.zeros(len(_REASONS), np.int64)
        ended_rows, ended = _accumulate(
            series, sensors, series_rows, sensor_rows,
            column(readings, "time"), column(placed, "time"), column(readings, "value"), column(readings, "valid"),
            _AGGREGATES.index(self.settings.aggregate), max(DAY, min(100 * self.settings.every, NEVER)), dropped,
        )  # fmt: skip

        self._unfinished_from = None
        if MIN_TIME < clock.watermark < NEVER and not clock.final:
            self._unfinished_from = self._starts(pl.Series([clock.watermark + 1]))[0]
        finished_before = NEVER if clock.final or clock.watermark >= NEVER else self._unfinished_from
        last_rows, last = self._end_intervals(
            MIN_TIME if finished_before is None else finished_before, dropped
        )

        rows, intervals = np.concatenate([ended_rows, last_rows]), np.concatenate([ended, last])
        left_out = intervals["readings"] - np.maximum(intervals["valid"], 1)
        dropped[_INVALID] += left_out.sum()
        for reason, amount in zip(_REASONS, dropped.tolist(), strict=True):
            self.drop(reason, amount)
        self.count("merged into intervals", (intervals["readings"] - left_out - 1).sum())
        result = self._series.labels[rows].with_columns(
            time=pl.Series(np.ascontiguousarray(intervals["start"])),
            value=pl.Series(np.ascontiguousarray(intervals["value"])),
            sid=pl.Series(self._series["sid"][rows]),
            key=pl.Series(self._series["key"][rows]),
        )
        return result.select(frames.SCHEMAS[Kind.READING].keys()).sort("time", "sensor", "field")

    def held_since(self) -> int | None:
        # Even with no interval open, a reading after the watermark may fall into one that started before it.
        series = self._series["interval"]
        bound = NEVER if self._unfinished_from is None else self._unfinished_from
        earliest = int(series["start"].min(initial=bound, where=series["readings"] > 0))
        return None if earliest == NEVER else earliest

    def _starts(self, times: pl.Series) -> pl.Series:
        every = self.settings.every
        if every % DAY:
            return times // every * every
        length = f"{every // DAY}d" if every % WEEK else f"{every // WEEK}w"
        local = times.cast(pl.Datetime("ns", "UTC")).dt.convert_time_zone(self.context.timezone)
        return local.dt.truncate(length).dt.epoch("ns")

    def _end_intervals(self, finished_before: int, dropped: Array) -> tuple[Array, Array]:
        """Takes out the open intervals that their sensor or the watermark has passed."""
        series, sensors = self._series["interval"], self._sensors["interval"]
        rows = np.flatnonzero(series["readings"])
        starts = series["start"][rows]
        newest = sensors["start"][self._sensors.find(self._series["sid"][rows])]
        disowned = rows[starts > newest]
        dropped[_FUTURE] += series["readings"][disowned].sum()
        due = rows[(starts < newest) | ((starts == newest) & (starts < finished_before))]
        intervals = series[due]
        series["readings"][due] = series["readings"][disowned] = 0
        sensors["open"] &= sensors["start"] >= finished_before
        return due, intervals


@kernel
def _accumulate(
    series: Array, sensors: Array, series_rows: Array, sensor_rows: Array,
    times: Array, starts: Array, values: Array, valid: Array,
    aggregate: int, leap: int, dropped: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """Adds readings to their intervals. Gives the rows and contents of the intervals that were displaced."""
    ended_rows, ended, count = np.empty(len(times), np.int64), np.empty(len(times), series.dtype), 0
    for i in range(len(times)):
        sensor, interval, start = sensors[sensor_rows[i]], series[series_rows[i]], starts[i]
        if not sensor["known"]:
            sensor["known"], sensor["start"] = True, MIN_TIME
        # One timestamp far in the future is forgotten when the sensor carries on before it.
        if (
            sensor["open"]
            and sensor["moment"] != NEVER
            and sensor["start"] - start > leap
            and start > sensor["before"]
        ):
            sensor["start"] = sensor["before"]
        if start > sensor["start"]:
            sensor["before"], sensor["start"], sensor["moment"], sensor["open"] = (
                sensor["start"],
                start,
                times[i],
                True,
            )
        elif start < sensor["start"] or not sensor["open"]:
            dropped[_LATE] += 1
            continue
        elif times[i] != sensor["moment"]:
            sensor["moment"] = NEVER

        if interval["readings"] and interval["start"] > start:
            dropped[_FUTURE] += interval["readings"]
        elif interval["readings"] and interval["start"] < start:
            ended_rows[count], ended[count] = series_rows[i], interval
            count += 1
        if interval["readings"] == 0 or interval["start"] != start:
            interval["start"], interval["value"], interval["readings"], interval["valid"] = (
                start,
                values[i],
                0,
                0,
            )
        interval["readings"] += 1
        if not valid[i]:
            continue
        interval["valid"] += 1
        so_far, value = interval["value"], values[i]
        if aggregate == _COUNT:
            interval["value"] = interval["valid"]
        elif interval["valid"] == 1 or aggregate == _LAST:
            interval["value"] = value
        elif aggregate == _MEAN:
            # Unlike a sum divided at the end, this keeps a constant series exactly constant.
            interval["value"] += (value - so_far) / interval["valid"]
        elif aggregate == _SUM:
            interval["value"] += value
        elif aggregate != _FIRST:
            interval["value"] = min(so_far, value) if aggregate == _MIN else max(so_far, value)
    return ended_rows[:count], ended[:count]
