"""Charts of series that `predict.limit` warned of, with the path that it projected then."""

from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from oddflow.report import chart
from oddflow.report.axes import time_ticks, value_ticks
from oddflow.report.findings import collect

SHOWN, POINTS, HORIZONS_BEFORE = 6, 400, 5


def projections(predictions: pl.LazyFrame, zone: ZoneInfo) -> list[dict[str, Any]]:
    """The first warning of each of the first series to have one."""
    if "limit" not in predictions.collect_schema():
        return []
    times = pl.col(name for name, dtype in predictions.collect_schema().items() if dtype.is_temporal())
    records = predictions.with_columns(times.dt.epoch("ns"))
    firsts = records.filter("warning").drop_nulls("latest").filter(pl.col("value").is_finite()).sort("time")
    found = []
    for first in collect(
        firsts.unique(["sensor", "field"], keep="first", maintain_order=True).head(SHOWN)
    ).to_dicts():
        since = first["time"] - HORIZONS_BEFORE * (first["target_time"] - first["time"])
        own = records.filter(pl.col("time").is_between(since, first["latest"]), pl.col("value").is_finite())
        series = collect(own.filter(sensor=first["sensor"], field=first["field"]).select("time", "value"))
        found.append(first | {"chart": _draw(series.gather_every(series.height // POINTS + 1), first, zone)})
    return found


def _draw(series: pl.DataFrame, first: dict[str, Any], zone: ZoneInfo) -> chart.Chart:
    start, end, limit = series["time"][0], first["latest"], first["limit"]
    low, high = np.quantile(series["value"].to_numpy(), [0.01, 0.99])
    margin = 0.08 * (max(high, limit) - min(low, limit)) or 1.0
    bottom, top = min(low, limit) - margin, max(high, limit) + margin

    def path(*points: tuple[int, float]) -> str:
        return "M" + " ".join(
            f"{(time - start) / (end - start) * chart.WIDTH:.0f} {(top - value) / (top - bottom) * chart.HEIGHT:.0f}"
            for time, value in points
        )

    now = first["time"], first["value"]
    return chart.Chart(
        line=path(*series.with_columns(pl.col("value").clip(bottom, top)).rows()),
        band=path(now, (first["earliest"], limit), (end, limit)) + "z",
        changes=path((start, limit), (end, limit)),
        warnings=path(now, (first["target_time"], limit)),
        outliers="",
        invalid="",
        spans=[],
        off_scale=[],
        values=value_ticks(bottom, top),
        times=time_ticks(start, end, zone, 7),
    )
