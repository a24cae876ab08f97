"""InfluxQL queries for points. Every span is from `start` up to, but without, `end`."""

import contextlib
import gc
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import polars as pl

from oddflow.connectors.influxdb import replies
from oddflow.connectors.influxdb.catalog import Measurement
from oddflow.connectors.influxdb.client import Client, Series, TooMuch
from oddflow.connectors.influxdb.layout import is_writable, literal, quoted
from oddflow.records.keys import join_text, key_part

T = TypeVar("T")


@dataclass(frozen=True)
class Selection:
    """The points of one measurement in a span."""

    measurement: Measurement
    start: int
    end: int
    # On tags.
    condition: str = ""
    # The most points to give, earliest first; 0 for all.
    limit: int = 0
    # Tells the readings of selections apart that are asked for together.
    number: int = 0

    def statement(self, columns: Iterable[object], ending: str = "") -> str:
        where = filter(None, (self.condition, f"time >= {self.start} AND time < {self.end}"))
        source = quoted(self.measurement.name)
        return f"SELECT {', '.join(map(str, columns))} FROM {source} WHERE {' AND '.join(where)}{ending}"


def whole_span(measurements: Iterable[Measurement], start: int, end: int) -> list[Selection]:
    return [Selection(measurement, start, end) for measurement in measurements if start < end]


def sensor_condition(measurement: Measurement, sensors: pl.Series) -> str:
    """A condition that these sensors' points meet. So may others that combine their tags' values."""
    parts = [
        key_part(pl.col("sensor"), i + measurement.in_key).alias(str(i)) for i in range(len(measurement.tags))
    ]
    untagged = [""] if not measurement.in_key and join_text([measurement.name]) in sensors else []
    conditions = []
    for tag, column in zip(measurement.tags, sensors.to_frame("sensor").select(parts), strict=True):
        values = sorted({*column.fill_null(""), *untagged})
        if all(map(is_writable, values)):
            conditions.append(" OR ".join(f"{quoted(tag)}::tag = {literal(value)}" for value in values))
    return " AND ".join(f"({condition})" for condition in conditions)


class Queries:
    """Each method asks for all its selections together, so that many measurements cost little more than one."""

    def __init__(self, client: Client) -> None:
        self._client = client

    def first_time(self, selections: Sequence[Selection]) -> int | None:
        """Raises `TooMuch` rather than search a span that the server finds too long."""
        statements = [one.statement(one.measurement.fields, " LIMIT 1") for one in selections]
        return min(
            (series.rows[0][0] for series in self._client.series(statements) if series.rows), default=None
        )

    def count(self, selections: Sequence[Selection], in_parts: bool = True) -> int:
        def ask(part: Sequence[Selection]) -> int:
            statements = [
                one.statement(f"count({field})" for field in one.measurement.fields) for one in part
            ]
            rows = (row for series in self._client.series(statements) for row in series.rows)
            return sum(count or 0 for row in rows for count in row[1:])

        return sum(_in_parts(ask, selections)) if in_parts else ask(selections)

    def readings(self, selections: Sequence[Selection]) -> pl.DataFrame:
        """Readings in time order. The value is null where it is text that stands for no number."""
        return self.pages(selections)[0].drop("selection")

    def pages(self, selections: Sequence[Selection]) -> tuple[pl.DataFrame, dict[int, int]]:
        """Readings with the number of their `selection`, and the time at which each that hit its limit was cut."""
        cuts: dict[int, int] = {}

        def ask(part: Sequence[Selection]) -> list[pl.DataFrame]:
            # Tags as columns come several times faster than with GROUP BY, and in one time order.
            statements = [
                one.statement(
                    [*(f"{quoted(tag)}::tag" for tag in one.measurement.tags), *one.measurement.fields],
                    f" LIMIT {one.limit}" if one.limit else "",
                )
                for one in part
            ]
            points, given = replies.Points(), [0] * len(part)
            with _collector_paused():
                for series in self._client.series(statements):
                    one = part[series.statement]
                    points.add(one.number, one.measurement, series.rows)
                    given[series.statement] += len(series.rows)
                    if series.rows and given[series.statement] >= one.limit > 0:
                        cuts[one.number] = min(series.rows[-1][0], cuts.get(one.number, one.end))
            return points.readings()

        found = replies.in_order([frame for part in _in_parts(ask, selections) for frame in part])
        if cuts:
            cut = pl.col("selection").replace_strict(cuts, default=None, return_dtype=pl.Int64)
            found = found.filter((pl.col("time") < cut).fill_null(True))
        return found, cuts

    def newest(self, selections: Sequence[Selection]) -> pl.DataFrame:
        """The last reading of each series, or a few of its last. A server finds it without reading the others."""
        points = replies.Points()
        for one, series in self.last_values(selections):
            values = [series.tags.get(tag) for tag in one.measurement.tags]
            points.add(one.number, one.measurement, [[time, *values, value] for time, value in series.rows])
        return replies.in_order(points.readings()).drop("selection")

    def last_values(self, selections: Sequence[Selection]) -> list[tuple[Selection, Series]]:
        """For each field and each combination of the measurement's tags, a row with the last time and value."""

        def ask(part: Sequence[Selection]) -> list[tuple[Selection, Series]]:
            statements = [
                one.statement(
                    [f"last({one.measurement.fields[0]})"],
                    f" GROUP BY {', '.join(map(quoted, one.measurement.tags))}"
                    if one.measurement.tags
                    else "",
                )
                for one in part
            ]
            with _collector_paused():
                return [(part[series.statement], series) for series in self._client.series(statements)]

        # With two fields in one statement the server would leave out their times.
        single = [
            replace(one, measurement=replace(one.measurement, fields=(field,)))
            for one in selections
            for field in one.measurement.fields
        ]
        return [found for part in _in_parts(ask, single) for found in part]


def _in_parts(ask: Callable[[Sequence[Selection]], T], selections: Sequence[Selection]) -> list[T]:
    """The answer for all selections, or for halves of them, and then of their spans, if the server insists."""
    try:
        return [ask(selections)]
    except TooMuch:
        if half := len(selections) // 2:
            return _in_parts(ask, selections[:half]) + _in_parts(ask, selections[half:])
        [one] = selections
        if one.end - one.start < 2:
            raise
        middle = (one.start + one.end) // 2
        return _in_parts(ask, [replace(one, end=middle)]) + _in_parts(ask, [replace(one, start=middle)])


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Parsed JSON has no cycles, and looking for them among its many lists doubles the time of a read."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
