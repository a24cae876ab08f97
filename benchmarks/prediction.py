"""The predictors on simulated faults with precursors, on real data and on noise. Learning time counts too."""

import time

import numpy as np
import polars as pl

from benchmarks.data import data_dir
from benchmarks.reunanen import as_readings, real_sets
from oddflow.flows.registry import node_types
from oddflow.node import harness
from oddflow.node.base import Clock
from oddflow.node.settings import Settings
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.records.times import MIN_TIME, MINUTE

PREDICTORS = ("predict.logistic", "predict.svm", "predict.perceptron")
HORIZONS = list(range(1, 11))


def node(type_name: str, **settings: object) -> Settings:
    return node_types()[type_name].model_validate(settings)


def outcomes(predictor: str, verdicts: pl.DataFrame, horizons: list[int]) -> pl.DataFrame:
    """Each prediction with the verdict it was made on (`now`), the one it was for (`then`), and if that is `first`."""
    predictions = harness.run(node(predictor, horizon=horizons), verdicts)
    outlier, nth = pl.col("outlier"), pl.int_range(pl.len())
    known = verdicts.select(
        "key", "time", "outlier", "score", nth=nth.over("key"), first=outlier & ~outlier.shift().over("key")
    ).drop_nulls("score")
    return (
        predictions.with_columns(horizon=pl.lit(pl.Series(np.resize(horizons, predictions.height))))
        .join(known.select("key", "time", "nth", now="outlier"), on=["key", "time"])
        .with_columns(pl.col("nth") + pl.col("horizon"))
        .join(known.select("key", "nth", "first", then="outlier"), on=["key", "nth"])
    )


def quality(called: pl.Series, came: pl.Series) -> tuple[float, float, float]:
    """Precision, recall and F1."""
    hits, calls, outliers = (int(flags.sum()) for flags in (called & came, called, came))
    return hits / max(calls, 1), hits / max(outliers, 1), 2 * hits / max(calls + outliers, 1)


def onsets(found: pl.DataFrame) -> str:
    """Of warnings given on an ordinary reading, the share that came true; and the first outliers warned of."""
    calm, firsts = found.filter(~pl.col("now"), "warning"), found.filter("first")
    precision = f"{calm['then'].to_numpy().mean():.2f} of {calm.height}" if calm.height else "none given"
    return f"{precision} | {int(firsts['warning'].sum())} of {firsts.height}"


def print_simulated() -> None:
    fleet = node("simulate.in", sensors=30, readings=10_000, faults="surge", fault_rate=0.01, seed=1)
    readings = pl.concat(harness.drain(harness.make(fleet)))
    print(
        "| Detector | Predictor | Horizon | Precision | Recall | F1 | Same as now, F1"
        " | Early warnings true | First outliers warned of | Mean probability from 0.4, and came true |"
    )
    print("|---" * 10 + "|")
    detectors = {
        "autoencoder": node("detect.autoencoder"),
        "auto": node("detect.auto"),
        "auto, `learn_for: 300`": node("detect.auto", learn_for=300),
    }
    for name, detector in detectors.items():
        verdicts = harness.run(detector, readings)
        for predictor in PREDICTORS if name == "autoencoder" else PREDICTORS[:1]:
            for (horizon,), found in (
                outcomes(predictor, verdicts, [1, 3]).sort("horizon").group_by("horizon", maintain_order=True)
            ):
                figures = " | ".join(f"{figure:.2f}" for figure in quality(found["warning"], found["then"]))
                likely = (
                    found.filter(pl.col("probability") >= 0.4).select("probability", "then").mean().row(0)
                )
                print(
                    f"| {name} | {predictor.removeprefix('predict.')} | {horizon} | {figures}"
                    f" | {quality(found['now'], found['then'])[2]:.2f}"
                    f" | {onsets(found)} | {likely[0]:.2f}, {likely[1]:.2f} |"
                )


def print_real() -> None:
    print("\n| Data | Detector | Figure | " + " | ".join(map(str, HORIZONS)) + " |\n" + "|---" * 13 + "|")
    for name, sensors in real_sets(data_dir()).items():
        for detector in ("autoencoder", "auto"):
            verdicts = harness.run(node(f"detect.{detector}"), as_readings(sensors))
            found = outcomes(PREDICTORS[0], verdicts, HORIZONS).select(
                "horizon", "warning", "now", "then", "first"
            )
            each = [found.filter(horizon=horizon) for horizon in HORIZONS]
            rows = {
                "F1": [f"{quality(one['warning'], one['then'])[2]:.2f}" for one in each],
                "same as now, F1": [f"{quality(one['now'], one['then'])[2]:.2f}" for one in each],
                f"warned of, of {each[0]['first'].sum()} first outliers": [
                    str(one.filter("first", "warning", ~pl.col("now")).height) for one in each
                ],
            }
            for figure, cells in rows.items():
                print(f"| {name} | {detector} | {figure} | {' | '.join(cells)} |")


def print_noise_and_cost() -> None:
    random = np.random.default_rng(1)
    readings = as_readings([random.normal(size=(10_000, 1)) for _ in range(30)])
    print("\n| Figure | Measured |\n|---|---|")
    eager = node("detect.autoencoder", smoothing=0.1, deviations=3, robust=False)
    for name, detector in {"auto": node("detect.auto"), "autoencoder at 3 deviations": eager}.items():
        verdicts = harness.run(detector, readings)
        warnings = sum(
            int(harness.run(node(predictor, horizon=[1, 3]), verdicts)["warning"].sum())
            for predictor in PREDICTORS
        )
        print(f"| Warnings on noise, behind {name} ({verdicts['outlier'].sum()} outliers) | {warnings} |")
    fleet = pl.concat(
        harness.drain(harness.make(node("simulate.in", sensors=2000, readings=400, interval="1m")))
    )
    for detector_name in ("detect.auto", "detect.autoencoder"):
        verdicts = harness.run(node(detector_name), fleet)
        verdicts = verdicts.filter(pl.col("time") > pl.col("time").min() + 220 * MINUTE)
        predictor, started = harness.make(node(PREDICTORS[0], horizon=3)), time.process_time()
        predictor.process([Batch(Kind.VERDICT, "detect", verdicts)], Clock(MIN_TIME))
        rate, size = (
            verdicts.height / (time.process_time() - started),
            predictor.tables["models"].nbytes / 2000,
        )
        print(f"| Behind {detector_name}, horizon 3 | {rate:,.0f} verdicts/s, {size:.0f} bytes a series |")


def main() -> None:
    print_simulated()
    print_real()
    print_noise_and_cost()


if __name__ == "__main__":
    main()
