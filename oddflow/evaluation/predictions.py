"""Scores predictions against what then happened."""

from dataclasses import dataclass

import polars as pl

from oddflow.errors import InputError
from oddflow.evaluation.in_memory import Given, run_in_memory
from oddflow.flows.model import Flow
from oddflow.node import harness
from oddflow.specs.predict import LimitSettings, WearSettings

# A warning is timely from this many horizons before the event down to this many.
EARLIEST, LATEST = 2.0, 0.25
# A crossing is when the centred median of this many readings first passes the limit.
SMOOTHED = 51


@dataclass(frozen=True)
class PredictionScore:
    events: int
    timely: int
    warnings: int
    false: int
    # Of the timely warnings, in nanoseconds.
    median_lead: int | None
    # The share of warning records whose interval holds the event.
    coverage: float | None
    # Of "an event within the horizon", by record.
    f1: float


def crossings(predictions: pl.DataFrame, above: bool) -> pl.DataFrame:
    """The `sensor`, `field` and `time` at which series go beyond their limit, each having been clear of it."""
    level = pl.col("value").rolling_median(SMOOTHED, center=True, min_samples=1)
    beyond = (level > pl.col("limit") if above else level < pl.col("limit")).cast(pl.Int8)
    lately = beyond.rolling_max(10 * SMOOTHED, min_samples=1).shift()
    return predictions.filter(((beyond == 1) & (lately == 0)).over("sensor", "field")).select(
        "sensor", "field", "time"
    )


def score_flow(flow: Flow) -> PredictionScore:
    """For a flow of the source `readings` and the predictor `predict`."""
    source, settings = (flow.nodes[name].settings for name in ("readings", "predict"))
    assert isinstance(settings, WearSettings)
    readings = pl.concat(harness.drain(harness.make(source, timezone=flow.timezone))).sort(
        "time", maintain_order=True
    )
    given = run_in_memory(flow, {"readings": Given(readings=readings)}, {"predict"})["predict"]
    if given.is_empty():
        raise InputError("no reading got a prediction; check the names of the fields")
    if isinstance(settings, LimitSettings):
        return score(given, crossings(given, settings.above is not None), settings.horizon)
    return score(given, given.filter(pl.col("outcome").is_in(["foreseen", "missed"])), settings.horizon)


def score(predictions: pl.DataFrame, events: pl.DataFrame, horizon: int) -> PredictionScore:
    """A warning is the start of a run of warning records. It is false if it is too early, or no event follows."""
    series = ["sensor", "field"]
    joined = predictions.sort("time").join_asof(
        events.select(*series, event="time").sort("event"),
        left_on="time", right_on="event", by=series, strategy="forward", check_sortedness=False,
    ).with_columns(lead=pl.col("event") - pl.col("time"))  # fmt: skip
    starts = joined.filter(pl.col("warning") & ~pl.col("warning").shift(fill_value=False).over(series))
    timely = starts.filter(pl.col("lead").is_between(LATEST * horizon, EARLIEST * horizon))
    due, warned = (joined["lead"] <= horizon).fill_null(False), joined["warning"]
    held = joined.filter("warning").select(pl.col("event").is_between("earliest", "latest").mean()).item()
    return PredictionScore(
        events=events.height,
        timely=timely.n_unique([*series, "event"]),
        warnings=starts.height,
        false=int((starts["lead"] > EARLIEST * horizon).fill_null(True).sum()),
        median_lead=timely.select(pl.col("lead").median().cast(pl.Int64)).item(),
        coverage=held,
        f1=2 * int((due & warned).sum()) / max(int(due.sum()) + int(warned.sum()), 1),
    )
