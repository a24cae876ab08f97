"""Records as points. InfluxDB merges points of one series and time, so distinct records must differ in either."""

from dataclasses import asdict

import numpy as np
import polars as pl

from oddflow.connectors.influxdb.layout import HEALTH, LAYOUTS
from oddflow.connectors.line_protocol_writer import lines
from oddflow.node.base import Health
from oddflow.records.compiled import column
from oddflow.records.frames import OUTCOMES, Batch
from oddflow.records.keys import key_part, split_text
from oddflow.records.kinds import Kind

# A prime just below a millisecond, in nanoseconds.
_NUDGES = 999_983


def nth(*series: str) -> pl.Expr:
    """Numbers the rows of one series and time. The first has no number, so most series never get the tag."""
    number = pl.int_range(1, pl.len() + 1).over("time", *series)
    return pl.when(number > 1).then(number).cast(pl.String).alias("nth")


def record_lines(batch: Batch, flow: str, version_3: bool, overwrites: bool = False) -> pl.Series:
    """Incidents must have their column `nth`. A point that `overwrites` another keeps any field that it lacks."""
    layout, frame = LAYOUTS[batch.kind], batch.frame
    if batch.kind is Kind.VERDICT:
        frame = _set_unscored_apart(frame)
        frame = frame.with_columns(pl.col("kind").cast(pl.String).fill_null("")) if overwrites else frame
    elif batch.kind is Kind.PREDICTION:
        frame = frame.sort("target_time").with_columns(nth("sid", "field")).cast({OUTCOMES: pl.String})
    elif batch.kind is Kind.INCIDENT:
        frame = frame.with_columns(
            open_delta=pl.when("escalation").then(0).when(state="open").then(1).otherwise(-1)
        )
    elif batch.kind is Kind.CHANGE:
        # A point needs a field, and InfluxDB has no infinity.
        largest = np.finfo(np.float64).max
        frame = frame.with_columns(pl.col("distance").fill_nan(None).fill_null(0).clip(-largest, largest))
    ours = {"flow": pl.lit(flow), "node": pl.lit(batch.origin), "sensor": pl.col("sensor")}
    ours |= {name: pl.col(name) for name in layout.tags if name in frame.columns}
    fields = [name for name in layout.fields if name in frame.columns]
    parts = []
    for (joined,), part in frame.group_by("tag_names"):
        names = split_text(joined) if joined else []
        own = {name: key_part(pl.col("sensor"), index) for index, name in enumerate(names) if name}
        if names != ["sensor"]:
            own = {layout.tag_for(name): value for name, value in own.items()}
        parts.append(lines(part, layout.measurement, ours | own, fields, version_3))
    return pl.concat(parts)


def health_lines(health: Health, flow: str, version_3: bool) -> pl.Series:
    rates = ("readings_per_second", "lag_seconds")
    values = asdict(health)
    frame = pl.DataFrame([values], {name: pl.Float64 if name in rates else pl.Int64 for name in values})
    return lines(frame, HEALTH, {"flow": pl.lit(flow)}, frame.drop("time").columns, version_3)


def _set_unscored_apart(verdicts: pl.DataFrame) -> pl.DataFrame:
    """Late and duplicate readings get a series of their own, and within it a time nudged by their value."""
    unscored = verdicts["kind"].is_in(["late", "duplicate"]).fill_null(False)
    if not unscored.any():
        return verdicts
    nudges = (column(verdicts, "value").view(np.uint64) % np.uint64(_NUDGES)).astype(np.int64)
    return verdicts.with_columns(
        time=pl.col("time") + pl.Series(nudges * unscored.to_numpy()),
        reading_time=pl.when(unscored).then("time"),
        unscored=pl.when(unscored).then("kind").cast(pl.String),
    )
