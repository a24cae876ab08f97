"""The part of `predict.failure` that runs in every shard: it smooths each series, and notices the event."""

import math
from collections.abc import Sequence

import numpy as np
import polars as pl

from oddflow.methods.prepare.order_filter import OrderFilter
from oddflow.methods.rules.values import LatestFields, evaluate
from oddflow.node.base import Clock, Context, Processor
from oddflow.records import frames
from oddflow.records.compiled import Array, column, kernel, record
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.specs.predict import FailureSettings
from oddflow.specs.rules import EVALUATED, over_fields

# The whole fleet is one group.
GROUP = 0
# The smoothing lags by this share of the horizon. A series' first readings give its level when new.
LAG, FIRST_READINGS = 1 / 6, 20
_SERIES = record(time=np.int64, level=np.float64, when_new=np.float64, count=np.int64)


class Smoother(Processor[FailureSettings]):
    def __init__(self, settings: FailureSettings, context: Context) -> None:
        super().__init__(settings, context)
        self._event = over_fields(settings.event, condition=True)
        self._in_order = OrderFilter(self, settings.sentinels)
        self._latest = LatestFields(self, settings, self._event.fields)
        self._series = self.table("series")
        self._series.declare("series", _SERIES)

    def process(self, batches: Sequence[Batch], clock: Clock) -> pl.DataFrame:
        readings = self._in_order.admit(frames.gather(batches, Kind.READING))
        moments, values, _ = self._latest.take(self._latest.named(readings))
        happens = evaluate(self._event, moments, self.context.timezone, values)
        self.count(EVALUATED, happens.count())
        events = moments.filter(happens.fill_null(False)).select("sid", "time", event=True)
        readings = readings.filter("valid")
        rows, lag = self._series.rows(readings), LAG * self.settings.horizon
        level, moved = _smooth(
            self._series["series"], rows, column(readings, "time"), column(readings, "value"), lag
        )
        smoothed = readings.with_columns(level=level, moved=moved)
        return smoothed.join(events, on=["sid", "time"], how="left", maintain_order="left").select(
            *("time", "sensor", "tag_names", "field", "level", "moved"),
            event=pl.col("event").fill_null(False),
            member="sid",
            group=pl.lit(GROUP, pl.UInt64),
        )


@kernel
def _smooth(all_series: Array, rows: Array, times: Array, values: Array, lag: float) -> tuple[Array, Array]:
    level, moved = np.empty(len(rows)), np.empty(len(rows))
    for i in range(len(rows)):
        series = all_series[rows[i]]
        series.count += 1
        weight = max(1 - math.exp(-abs(times[i] - series.time) / lag), 1 / series.count)
        series.time, series.level = times[i], series.level + weight * (values[i] - series.level)
        if series.count <= FIRST_READINGS:
            series.when_new += (values[i] - series.when_new) / series.count
        level[i], moved[i] = series.level, series.level - series.when_new
    return level, moved
