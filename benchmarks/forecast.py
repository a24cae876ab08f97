"""`detect.forecast` on a year of Dutch power demand with simulated faults of the sensor and of the process."""

from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from benchmarks.bands import flagged_in_sofia
from benchmarks.data import data_dir
from oddflow.evaluation.scores import PointScore, point_score
from oddflow.node import harness
from oddflow.records.times import DAY, MINUTE
from oddflow.specs.forecast import ForecastSettings

PER_DAY, FIRST_DAY = 96, date(1997, 1, 1)
# The site was shut or nearly so: public holidays, the days between them and a weekend, and Christmas week.
DAYS_OFF = [(3, 28), (3, 31), (4, 30), (5, 5), (5, 8), (5, 9), (5, 19), *((12, day) for day in range(24, 32))]
FIRST_FAULT, SPACING = 30 * PER_DAY, 2 * PER_DAY
SEEDS = (1, 2, 3)


def with_faults(demand: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """One fault every two days, at a random time. Gives the values and each one's cause, or ""."""
    random, values, causes = np.random.default_rng(seed), demand.copy(), np.full(len(demand), "", "U7")
    for block in range(FIRST_FAULT, len(demand) - SPACING, SPACING):
        kind = random.choice(["process", "spike", "dropout", "stuck"], p=[0.5, 0.3, 0.1, 0.1])
        length = random.integers(*{"process": (8, 49), "spike": (1, 3)}.get(kind, (8, 25)))
        start = block + random.integers(SPACING - length - 8)
        span, sign = slice(start, start + length), random.choice([-1, 1])
        if kind in ("process", "spike"):
            values[span] = np.round(values[span] * (1 + sign * random.uniform(0.25, 0.6)))
        else:
            values[span] = 0 if kind == "dropout" else values[start - 1]
        causes[span] = "process" if kind == "process" else "sensor"
    return values, causes


def judged(root: Path, seed: int, **settings: Any) -> pl.DataFrame:
    """The scored verdicts, with the true cause and whether the day was one off."""
    values, causes = with_faults(np.loadtxt(root / "unlabelled/dutch-power.txt"), seed)
    ticks = np.arange(len(values))
    times = (FIRST_DAY - date(1970, 1, 1)).days * DAY + 15 * MINUTE * ticks
    off = np.isin(ticks // PER_DAY, [(date(1997, *day) - FIRST_DAY).days for day in DAYS_OFF])
    verdicts = harness.run(ForecastSettings(**settings), harness.series(values, times))
    return verdicts.with_columns(truth=causes, day_off=off).drop_nulls("score")


def detection(verdicts: pl.DataFrame) -> PointScore:
    return point_score(verdicts["outlier"], verdicts["truth"] != "")


def named(verdicts: pl.DataFrame, truth: str, cause: str) -> int:
    return verdicts.filter("outlier", truth=truth, cause=cause).height


def main() -> None:
    print("| Model | Precision | Recall | F1 | Right cause | TPO | TPA | FAOR | F1 with days off as normal |")
    print("|---|---|---|---|---|---|---|---|---|")
    for model in ("constructive", "evolving"):
        year = pl.concat(judged(data_dir(), seed, model=model) for seed in SEEDS)
        working = year.filter(~pl.col("day_off"))
        score = detection(working)
        tpo, tpa = named(working, "sensor", "sensor"), named(working, "process", "process")
        print(
            f"| {model} | {score.precision:.3f} | {score.recall:.3f} | {score.f1:.3f} "
            f"| {(tpo + tpa) / score.true_positives:.1%} | {tpo} | {tpa} | {named(working, 'process', 'sensor')} "
            f"| {detection(year).f1:.3f} |"
        )
    print(flagged_in_sofia(ForecastSettings()))


if __name__ == "__main__":
    main()
