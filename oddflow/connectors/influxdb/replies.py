"""Turns the rows of replies into readings."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from oddflow.connectors.files.numbers import NumberStyle
from oddflow.connectors.influxdb.catalog import Measurement
from oddflow.records import frames
from oddflow.records.keys import SEPARATOR, join_key
from oddflow.records.kinds import Kind

# The name under which a sensor's measurement is listed among its tags.
MEASUREMENT_TAG = "_measurement"
_ROWS_PER_FRAME = 10_000


@dataclass
class _Alike:
    """The rows of measurements with as many tags and fields of the same types, which are converted together."""

    schema: pl.Schema
    measurements: list[Measurement] = field(default_factory=list)
    selections: list[int] = field(default_factory=list)
    lengths: list[int] = field(default_factory=list)
    rows: list[list[Any]] = field(default_factory=list)
    frames: list[pl.DataFrame] = field(default_factory=list)

    def convert(self) -> None:
        if self.rows:
            columns = zip(self.schema.items(), zip(*self.rows, strict=True), strict=True)
            # Not strict: booleans become 0 and 1.
            series = [pl.Series(name, values, dtype, strict=False) for (name, dtype), values in columns]
            self.frames.append(pl.DataFrame(series))
            self.rows = []


class Points:
    """Collects rows that hold a time, a measurement's tags and then its fields."""

    def __init__(self) -> None:
        self._groups: dict[tuple[Any, ...], _Alike] = {}

    def add(self, selection: int, measurement: Measurement, rows: list[list[Any]]) -> None:
        texts = tuple(field.is_text for field in measurement.fields)
        shape = (len(measurement.tags), texts)
        if shape not in self._groups:
            tags = {f"tag{i}": pl.String() for i in range(len(measurement.tags))}
            fields = {f"field{i}": pl.String() if text else pl.Float64() for i, text in enumerate(texts)}
            self._groups[shape] = _Alike(pl.Schema({"time": pl.Int64()} | tags | fields))
        group = self._groups[shape]
        if (
            not group.lengths
            or group.measurements[-1] is not measurement
            or group.selections[-1] != selection
        ):
            group.measurements.append(measurement)
            group.selections.append(selection)
            group.lengths.append(0)
        group.lengths[-1] += len(rows)
        group.rows += rows
        if len(group.rows) >= _ROWS_PER_FRAME:
            group.convert()

    def readings(self) -> list[pl.DataFrame]:
        """Frames for `in_order`."""
        found = []
        for group in self._groups.values():
            group.convert()
            if group.frames:
                found += _one_row_a_value(group)
        return found


def in_order(parts: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """One frame of readings, with the column `selection`."""
    if not parts:
        return frames.empty(Kind.READING).with_columns(selection=pl.lit(0, pl.Int64))
    long = pl.concat(parts)
    return by_time(frames.readings(long).with_columns(long["selection"]))


def by_time(readings: pl.DataFrame) -> pl.DataFrame:
    """The server gives points of one time in any order. The value settles it for series that share a key."""
    return readings.sort("time", "sid", "field", "value")


def _one_row_a_value(group: _Alike) -> list[pl.DataFrame]:
    owners = np.repeat(np.arange(len(group.lengths)), group.lengths)

    def of_owner(values: list[Any]) -> pl.Expr:
        return pl.lit(values[0]) if len(set(values)) == 1 else pl.lit(pl.Series(values).gather(owners))

    points = pl.concat(group.frames).with_columns(
        name=of_owner([measurement.name for measurement in group.measurements]),
        selection=of_owner(group.selections).cast(pl.Int64),
    )
    points = _with_keys(points, group.measurements, owners)
    parts = []
    for i, selected in enumerate(group.measurements[0].fields):
        names = of_owner([measurement.fields[i].name for measurement in group.measurements])
        part = points.select("time", "sensor", "tag_names", "selection", field=names, value=f"field{i}")
        part = part.drop_nulls("value")
        parts.append(part.with_columns(NumberStyle().parse(part["value"])) if selected.is_text else part)
    return parts


def _with_keys(points: pl.DataFrame, measurements: list[Measurement], owners: Any) -> pl.DataFrame:
    first = measurements[0]
    values = [pl.col("name")] * first.in_key + [pl.col(f"tag{i}") for i in range(len(first.tags))]
    # Points without tags belong to a sensor that is named after their measurement.
    untagged = {"sensor": join_key([pl.col("name")]), "tag_names": pl.lit("sensor")}
    if not values:
        return points.with_columns(**untagged)
    sensors = points.select(sensor=join_key(values)).to_series()
    if first.growing:
        sensors = sensors.str.strip_chars_end(SEPARATOR)
    names = pl.DataFrame(
        [[MEASUREMENT_TAG] * first.in_key + list(one.tags) for one in measurements], orient="row"
    )
    beginnings = [
        names.select(join_key([pl.nth(i) for i in range(n + 1)])).to_series() for n in range(len(values))
    ]
    extra_parts = sensors.str.count_matches(SEPARATOR, literal=True).to_numpy().astype(np.int64)
    points = points.with_columns(
        sensors, tag_names=pl.concat(beginnings).gather(extra_parts * names.height + owners)
    )
    empty = sensors == ""
    if not empty.any():
        return points
    return points.with_columns(
        pl.when(empty).then(new).otherwise(name).alias(name) for name, new in untagged.items()
    )
