"""Draws a scan's results with matplotlib."""

from typing import TYPE_CHECKING

import polars as pl

from oddflow.errors import InputError, RunError, suggestion

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PANELS = 4
MOST_SPANS = 200


def plot(verdicts: pl.DataFrame, incidents: pl.DataFrame, sensor: str | None, field: str | None) -> "Figure":
    try:
        from matplotlib import dates, pyplot
    except ImportError:
        raise RunError('plots need matplotlib: pip install "oddflow[plot]"') from None
    for name, wanted in (("sensor", sensor), ("field", field)):
        if wanted is not None:
            if wanted not in (known := verdicts[name].unique()):
                raise InputError(f"there is no {name} {wanted!r}.{suggestion(wanted, known.head(10_000))}")
            verdicts = verdicts.filter(pl.col(name) == wanted)
    if verdicts.is_empty():
        raise InputError("there are no readings to plot")
    on_the_wall = pl.selectors.datetime().dt.replace_time_zone(None)
    verdicts = verdicts.with_columns(on_the_wall)
    incidents = incidents.with_columns(on_the_wall).unique("id", keep="last", maintain_order=True)
    peaks = verdicts.group_by("sensor", "field").agg(pl.max("score").fill_null(0))
    chosen = peaks.sort(-pl.col("score"), "sensor", "field").head(MOST_PANELS)
    figure, panels = pyplot.subplots(
        chosen.height,
        figsize=(11, 0.6 + 2.2 * chosen.height),
        sharex=True,
        squeeze=False,
        layout="constrained",
    )
    for axes, (sensor, field, _) in zip(panels[:, 0], chosen.rows(), strict=True):
        series = verdicts.filter(sensor=sensor, field=field).sort("time")
        odd, times = series.filter("outlier"), series["time"].to_numpy()
        band = series["lower"].to_numpy(), series["upper"].to_numpy()
        axes.fill_between(times, *band, color="#4c8fe0", alpha=0.25, linewidth=0, label="expected")
        axes.plot(times, series["value"].to_numpy(), color="#1f4e8c", linewidth=0.8, label="reading")
        axes.plot(odd["time"].to_numpy(), odd["value"].to_numpy(), ".", color="#d92d20", label="outlier")
        own = incidents.filter(pl.col("field").is_in([field, "*"]), sensor=sensor).tail(MOST_SPANS)
        for start, end in own.select("start", pl.col("end").fill_null(series["time"][-1])).rows():
            axes.axvspan(start, end, color="#d92d20", alpha=0.12)
        axes.set_title(f"{sensor}: {field}", loc="left", parse_math=False)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))
    panels[0, 0].legend(loc="upper left", ncols=3, frameon=False)
    return figure
