"""Notices a tag that changes while its sensor stays the same, such as a firmware version."""

from collections.abc import Iterator

import polars as pl

from oddflow.connectors.influxdb.catalog import Catalog, Measurement
from oddflow.connectors.influxdb.positions import Positions
from oddflow.records.keys import key_part

# A series carries on another if it begins within this many intervals of the other's end.
_HANDOVER = 5
# It must have lasted this many intervals, so that the other is known to have ended.
_PROOF = 3


def splitting_tags(catalog: Catalog, positions: Positions) -> Iterator[tuple[Measurement, str, int]]:
    """Each tag without which series follow one another and never overlap, with the number of sensors it split."""
    series, last = positions.series, positions.last
    read = series["read"]
    if not read.any() or series["first"][read].max() <= last[read].min():
        return
    name = key_part(pl.col("sensor"), 0) if catalog.several else pl.lit(next(iter(catalog.measurements), ""))
    lives = positions.table.labels.with_columns(
        first=pl.Series(series["first"].copy()),
        interval=pl.Series(series["interval"].copy()),
        last=pl.Series(last.copy()),
        measurement=name,
    )
    for (found,), part in (
        lives.filter(read.copy()).sort("first").group_by("measurement", maintain_order=True)
    ):
        measurement = catalog.measurements.get(found)
        if measurement and len(measurement.tags) > 1:
            for index, tag in enumerate(measurement.tags):
                if sensors := _sensors_split(part, measurement, index):
                    yield measurement, tag, sensors


def _sensors_split(lives: pl.DataFrame, measurement: Measurement, left_out: int) -> int:
    others = {
        f"tag{i}": key_part(pl.col("sensor"), i + measurement.in_key).fill_null("")
        for i in range(len(measurement.tags))
        if i != left_out
    }
    pause = pl.col("first") - pl.col("last").shift().over("field", *others)
    lives = lives.with_columns(**others).with_columns(pause=pause)
    if (lives["pause"] < 0).any():
        return 0
    interval = pl.col("interval")
    proven = (interval > 0) & (pl.col("last") - pl.col("first") >= _PROOF * interval)
    return lives.filter(proven & (pl.col("pause") <= _HANDOVER * interval)).n_unique(list(others))
