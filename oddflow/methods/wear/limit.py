"""`predict.limit`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from oddflow.methods.incidents.text import number
from oddflow.methods.predict.outcomes import Outcomes
from oddflow.methods.prepare.order_filter import OrderFilter
from oddflow.methods.wear import trend
from oddflow.methods.wear.cycle import CYCLE
from oddflow.node.base import Clock, Context, Processor
from oddflow.records import frames
from oddflow.records.compiled import Array, column
from oddflow.records.frames import SEVERITIES, Batch
from oddflow.records.keys import matches
from oddflow.records.kinds import Kind
from oddflow.records.times import DAY, HOUR, MINUTE, SECOND
from oddflow.specs.predict import LimitSettings

_UNITS = ((DAY, "days"), (HOUR, "hours"), (MINUTE, "minutes"), (SECOND, "seconds"))


def time_left(expected: int, earliest: int, latest: int) -> str:
    """Such as "about 2 days (1.5 to 3)"."""
    unit, name = next((pair for pair in _UNITS if expected >= 1.5 * pair[0]), _UNITS[-1])
    middle, low, high = (number(left / unit, 2) for left in (expected, earliest, latest))
    return f"about {middle} {name} ({low} to {high})"


class LimitPredictor(Processor[LimitSettings]):
    def __init__(self, settings: LimitSettings, context: Context) -> None:
        super().__init__(settings, context)
        self._sign, self._limit = (
            (1.0, settings.above) if settings.above is not None else (-1.0, settings.below or 0.0)
        )
        self._in_order = OrderFilter(self, settings.sentinels)
        self._series = self.table("series", labels=["field"])
        self._series.declare("series", trend.SERIES)
        self._series.declare("buckets", trend.BUCKET, trend.KEPT)
        self._series.declare("cycle", CYCLE)
        self._outcomes = Outcomes(self, self._series)

    def process(self, batches: Sequence[Batch], clock: Clock) -> pl.DataFrame:
        readings, table = frames.gather(batches, Kind.READING), self._series
        readings = self._in_order.admit(readings.filter(matches(pl.col("field"), self.settings.field)))
        rows, times, size = table.rows(readings), column(readings, "time"), readings.height
        values = np.where(
            column(readings, "valid"), self._sign * (column(readings, "value") - self._limit), np.nan
        )
        news, probability = np.zeros(size, np.uint8), np.zeros(size)
        warnings, crossed = np.zeros((2, size), np.bool_)
        expected, ends = np.zeros(size, np.int64), np.zeros((2, size), np.int64)
        trend.follow(
            table["series"], table["buckets"], table["cycle"], self.settings.horizon, rows, times, values,
            news, warnings, crossed, probability, expected, ends,
        )  # fmt: skip
        self.count("predictions", size)
        self.count("warnings", int(np.count_nonzero(news == trend.WARNS)))
        in_sight = pl.Series(ends[1] != 0)
        given = readings.with_columns(
            *self._outcomes.settle(rows, times, warnings, times, crossed),
            target_time=expected,
            probability=probability,
            warning=warnings,
            earliest=pl.when(in_sight).then(pl.Series(ends[0])),
            latest=pl.when(in_sight).then(pl.Series(ends[1])),
            limit=pl.lit(self._limit, pl.Float64),
        )
        return given.select(
            *frames.FURTHER_SCHEMA,
            severity=pl.lit(self.settings.severity, SEVERITIES),
            closes=pl.lit(True),
            text=self._texts(given, news),
        )

    def inspect(self, sid: int) -> list[dict[str, Any]]:
        found = []
        for row in self._series.of_sensor(sid):
            series = self._series["series"][row]
            facts = {"field": self._series.labels["field"][int(row)], "limit": self._limit}
            facts["crossing_time"] = int(series["expected"]) if series["projected"] else None
            facts["finding"] = (
                "beyond the limit"
                if series["crossed"]
                else "a trend"
                if series["projected"]
                else "no trend to go by"
            )
            found.append(facts | self._outcomes.of(row))
        return found

    def _texts(self, given: pl.DataFrame, news: Array) -> pl.Series:
        rows, limit = np.flatnonzero(news), number(self._limit)
        left = (pl.col(name) - pl.col("time") for name in ("target_time", "earliest", "latest"))
        texts = [
            f"{field} reaches {limit} in {time_left(*times)}."
            if what == trend.WARNS
            else f"{field} is no longer heading for {limit}."
            if what == trend.WITHDRAWN
            else f"{field} reached {limit} as foreseen, and is clear of it again."
            for what, (field, *times) in zip(
                news[rows], given[rows].select("field", *left).rows(), strict=True
            )
        ]
        return pl.Series(dtype=pl.String).clear(given.height).scatter(rows, pl.Series(texts, dtype=pl.String))
