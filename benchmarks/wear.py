"""The predictors of wear on run-to-failure data, and on series that stay clear: `python -m benchmarks.wear`."""

import numpy as np
import polars as pl

from benchmarks.data import data_dir
from oddflow.evaluation.predictions import PredictionScore, crossings, score
from oddflow.node import harness
from oddflow.records import frames
from oddflow.records.times import DAY, HOUR, MINUTE
from oddflow.specs.predict import FailureSettings, LimitSettings

LIMITS = {
    "filters": LimitSettings(field="pressure", above=450, horizon="20s"),
    "batteries": LimitSettings(field="voltage", below=2.3, horizon="72h"),
}
FAILURE = FailureSettings(event="failed = 1", horizon="30h")


def load(name: str) -> pl.DataFrame:
    table = pl.read_parquet(data_dir() / "wear" / f"{name}.parquet").with_columns(
        pl.col("time").dt.epoch("ns")
    )
    long = table.unpivot(index=["sensor", "time"], variable_name="field").drop_nulls()
    return frames.readings(long.sort("time", maintain_order=True))


def limit_score(name: str) -> PredictionScore:
    settings = LIMITS[name]
    given = harness.run(settings, load(name))
    first = crossings(given, settings.above is not None).unique("sensor", keep="first")
    return score(given, first, settings.horizon)


def failure_score(shuffled: bool = False) -> PredictionScore:
    """Over the later half of the engines."""
    readings = load("turbofans")
    if shuffled:
        mixed = pl.col("value").shuffle(0).over("sensor", "field")
        readings = readings.with_columns(value=pl.when(field="failed").then(mixed).otherwise("value"))
    sensors = readings["sensor"].unique(maintain_order=True)
    later = pl.col("sensor").is_in(sensors[len(sensors) // 2 :].implode())
    events = readings.filter(later, field="failed", value=1).with_columns(field=pl.lit("*"))
    return score(harness.run(FAILURE, readings).filter(later), events, FAILURE.horizon)


def needless_warnings(kind: str, horizon: int, margin: float, count: int = 100, seed: int = 0) -> float:
    """Per 100 series and horizon. The limit is `margin` times each series' range above its highest value."""
    random, ticks, parts = np.random.default_rng(seed), np.arange(4032), []
    for number in range(count):
        period = 288 if kind == "daily" else random.uniform(30, 2000)
        wave = np.sin(2 * np.pi * (ticks / period + random.random())) + random.normal(0, 0.05, len(ticks))
        noise = random.normal(size=len(ticks))
        values = {"steady": noise, "wandering": noise.cumsum()}.get(kind, wave)
        parts.append(
            harness.series((values - values.max()) / np.ptp(values), sensor=str(number), every=5 * MINUTE)
        )
    given = harness.run(LimitSettings(above=margin, horizon=f"{horizon // HOUR}h"), pl.concat(parts))
    return 100 * score(given, given.clear(), horizon).warnings / count / (len(ticks) * 5 * MINUTE / horizon)


def main() -> None:
    for name in LIMITS:
        print(name, limit_score(name))
    for kind in ("steady", "daily", "cyclic", "wandering"):
        for margin in (1.0, 0.25):
            print(
                kind,
                margin,
                [round(needless_warnings(kind, span, margin), 2) for span in (6 * HOUR, DAY, 3 * DAY)],
            )
    print("turbofans", failure_score())
    print("turbofans, failures shuffled", failure_score(shuffled=True))


if __name__ == "__main__":
    main()
