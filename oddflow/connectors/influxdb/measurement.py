"""InfluxQL queries on one measurement. Every span is from `start` up to, but without, `end`."""

import contextlib
import gc
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import polars as pl

from oddflow.connectors.influxdb.client import Client, Refused, TooMuch
from oddflow.connectors.influxdb.layout import quoted
from oddflow.records import frames
from oddflow.records.keys import SEPARATOR, join_key
from oddflow.records.kinds import Kind


@dataclass(frozen=True)
class Columns:
    tags: tuple[str, ...]
    fields: tuple[str, ...]
    # Leave missing tags off the end of a sensor's key, so that the key is the same after a new tag is appended.
    growing: bool


class Measurement:
    def __init__(self, client: Client, name: str) -> None:
        self._client = client
        self._name = name
        self._from = f"FROM {quoted(name)}"

    def tag_names(self) -> list[str]:
        return sorted({row[0] for row in self._client.rows(f"SHOW TAG KEYS {self._from}")})

    def field_names(self) -> dict[str, bool]:
        """Whether each field holds anything but text. Its type may differ from week to week."""
        rows = self._client.rows(f"SHOW FIELD KEYS {self._from}")
        numeric = {name for name, kind in rows if kind != "string"}
        return {name: name in numeric for name, _ in sorted(rows)}

    def series_count(self) -> int:
        """0 where the server cannot tell."""
        if self._client.major != 1:
            return 0
        try:
            return sum(row[-1] for row in self._client.rows(f"SHOW SERIES EXACT CARDINALITY {self._from}"))
        except Refused:
            return 0

    def first_time(self, columns: Columns, start: int, end: int) -> int | None:
        rows = self._client.rows(self._select(_fields(columns), start, end) + " LIMIT 1")
        return int(rows[0][0]) if rows else None

    def count(self, columns: Columns, start: int, end: int) -> int:
        rows = self._client.rows(self._select([f"count({field})" for field in _fields(columns)], start, end))
        return sum(count or 0 for row in rows for count in row[1:])

    def readings(self, columns: Columns, start: int, end: int) -> pl.DataFrame:
        if not columns.fields or end <= start:
            return frames.empty(Kind.READING)
        return _as_readings(self._points(columns, start, end), columns, self._name)

    def _select(self, what: list[str], start: int, end: int) -> str:
        return f"SELECT {', '.join(what)} {self._from} WHERE time >= {start} AND time < {end}"

    def _points(self, columns: Columns, start: int, end: int) -> pl.DataFrame:
        # Tags as columns come several times faster than with GROUP BY, and in one time order.
        statement = self._select(
            [*(f"{quoted(tag)}::tag" for tag in columns.tags), *_fields(columns)], start, end
        )
        schema = pl.Schema(
            {"time": pl.Int64()}
            | {f"tag{i}": pl.String() for i in range(len(columns.tags))}
            | {f"field{i}": pl.Float64() for i in range(len(columns.fields))}
        )
        try:
            with _collector_paused():
                chunks = [_frame(rows, schema) for rows in self._client.query(statement) if rows]
        except TooMuch:
            if end - start < 2:
                raise
            middle = (start + end) // 2
            chunks = [self._points(columns, start, middle), self._points(columns, middle, end)]
        return pl.concat([schema.to_frame(), *chunks])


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


def _fields(columns: Columns) -> list[str]:
    return [f"{quoted(field)}::field" for field in columns.fields]


def _frame(rows: list[list[Any]], schema: pl.Schema) -> pl.DataFrame:
    # Not strict: a field that is a number in one week may be text in another.
    columns = zip(schema.items(), zip(*rows, strict=True), strict=True)
    return pl.DataFrame([pl.Series(name, values, dtype, strict=False) for (name, dtype), values in columns])


def _as_readings(points: pl.DataFrame, columns: Columns, measurement: str) -> pl.DataFrame:
    keyed = points.with_columns(sensor=pl.lit(""), tag_names=pl.lit("sensor"))
    if columns.tags:
        names = [pl.lit(tag) for tag in columns.tags]
        keyed = points.with_columns(
            sensor=join_key([pl.col(f"tag{i}") for i in range(len(names))]), tag_names=join_key(names)
        )
        if columns.growing:
            keyed = _without_missing_tags(keyed, names)
    untagged = pl.col("sensor") == ""
    keyed = keyed.with_columns(
        sensor=pl.when(untagged).then(join_key([pl.lit(measurement)])).otherwise("sensor"),
        tag_names=pl.when(untagged).then(pl.lit("sensor")).otherwise("tag_names"),
    )
    long = pl.concat(
        keyed.select("time", "sensor", "tag_names", field=pl.lit(name), value=f"field{i}").drop_nulls("value")
        for i, name in enumerate(columns.fields)
    )
    # The server gives points of one time in any order. The value settles it for series that share a key.
    return frames.readings(long).sort("time", "sid", "field", "value")


def _without_missing_tags(keyed: pl.DataFrame, names: list[pl.Expr]) -> pl.DataFrame:
    sensor = pl.col("sensor").str.strip_chars_end(SEPARATOR)
    prefixes = pl.select(join_key(names[: i + 1]).alias(str(i)) for i in range(len(names))).row(0)
    lengths = keyed.select(sensor.str.count_matches(SEPARATOR, literal=True)).to_series()
    return keyed.with_columns(sensor, tag_names=pl.Series(prefixes).gather(lengths))
