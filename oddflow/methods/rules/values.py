"""Gives an expression's names their values: a record's columns, its sensor's tags, and its sensor's latest fields."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from oddflow.node.base import Node
from oddflow.node.expressions import TAGS, Expression
from oddflow.records.compiled import Array, column, kernel
from oddflow.records.keys import tag_value, text_id
from oddflow.records.kinds import TIME_COLUMNS
from oddflow.records.times import NEVER
from oddflow.specs.rules import OverFields

_LATEST = np.dtype([("time", np.int64), ("value", np.float64), ("known", np.bool_)], align=True)


def evaluate(
    expression: Expression,
    records: pl.DataFrame,
    timezone: str,
    fields: Mapping[str, pl.Series] | None = None,
) -> pl.Series:
    """The result for each record. What is not a number is null, because polars takes NaN for the largest."""

    def values(name: str) -> pl.Series:
        if fields and name in expression.fields:
            return fields[name].fill_nan(None)
        if name.startswith(TAGS):
            return records.with_columns(tag=tag_value(records, name.removeprefix(TAGS)))["tag"]
        if name in TIME_COLUMNS:
            return records[name].cast(pl.Datetime("ns", "UTC")).dt.convert_time_zone(timezone)
        given = records[name]
        return (
            given.cast(pl.String)
            if given.dtype == pl.Enum
            else given.fill_nan(None)
            if given.dtype.is_float()
            else given
        )

    return expression.evaluate({name: values(name) for name in expression.names}, records.height)


class Moments(NamedTuple):
    """A row for each time at which a sensor gave any of the fields."""

    # The first reading of each.
    readings: pl.DataFrame
    # By field: its latest value, NaN if that was invalid and null if there is none; and whether it is of this time.
    values: dict[str, pl.Series]
    fresh: dict[str, Array]


class LatestFields:
    """Part of a node, in whose state it keeps each sensor's latest value of some fields."""

    def __init__(self, node: Node[Any], settings: OverFields, fields: Sequence[str]) -> None:
        self._max_age = NEVER if settings.max_age is None else settings.max_age
        self._table = node.table("latest")
        # By name, so that an edit of the expressions keeps what is known.
        self._arrays = {field: f"field_{text_id(field):x}" for field in fields}
        for name in self._arrays.values():
            self._table.declare(name, _LATEST)

    def named(self, readings: pl.DataFrame) -> pl.DataFrame:
        return readings.filter(pl.any_horizontal(pl.col("field") == field for field in self._arrays))

    def take(self, readings: pl.DataFrame) -> Moments:
        """`readings` are `named` ones that an `OrderFilter` has admitted."""
        rows, times = self._table.rows(readings, "sid"), column(readings, "time")
        moments, firsts = _moments(rows, times, np.full(self._table.size, -1))
        given = np.where(column(readings, "valid"), column(readings, "value"), np.nan)
        values, fresh = {}, {}
        for field, name in self._arrays.items():
            own = (readings["field"] == field).to_numpy(writable=True)
            latest, known, fresh[field] = _carry(
                self._table[name], self._max_age, rows, times, given, own, moments, firsts
            )
            values[field] = pl.Series(latest)
            if not known.all():
                values[field] = values[field].scatter(np.flatnonzero(~known), None)
        return Moments(readings if len(firsts) == readings.height else readings[firsts], values, fresh)


@kernel
def _moments(rows: Array, times: Array, current: Array) -> tuple[Array, Array]:
    """The number of each reading's moment, and the first reading of each moment."""
    moments, firsts, count = np.empty(len(rows), np.int64), np.empty(len(rows), np.int64), 0
    for i in range(len(rows)):
        if current[rows[i]] < 0 or times[firsts[current[rows[i]]]] != times[i]:
            current[rows[i]], firsts[count] = count, i
            count += 1
        moments[i] = current[rows[i]]
    return moments, firsts[:count]


@kernel
def _carry(
    stored: Array,
    max_age: int,
    rows: Array,
    times: Array,
    given: Array,
    own: Array,
    moments: Array,
    firsts: Array,
) -> tuple[Array, Array, Array]:
    values, known, fresh = (
        np.empty(len(firsts)),
        np.zeros(len(firsts), np.bool_),
        np.zeros(len(firsts), np.bool_),
    )
    for i in range(len(rows)):
        if own[i]:
            values[moments[i]], fresh[moments[i]] = given[i], True
    for moment in range(len(firsts)):
        latest, time = stored[rows[firsts[moment]]], times[firsts[moment]]
        if fresh[moment]:
            latest.time, latest.value, latest.known = time, values[moment], True
        values[moment], known[moment] = latest.value, latest.known and time - latest.time <= max_age
    return values, known, fresh
