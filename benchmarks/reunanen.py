"""The data for the experiments of Reunanen et al. (2020): each set is a list of sensors, a column per field."""

from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.corpora import skab
from oddflow.node import harness
from oddflow.records.compiled import Array

OUTLIER_SHARE = 0.03


def real_sets(root: Path) -> dict[str, list[Array]]:
    """Readings in file order. The methods count readings, so their times are left out."""
    household = np.loadtxt(root / "unlabelled/household-power.txt", skiprows=1, usecols=range(2, 9))
    sofia = [pl.read_csv(path, infer_schema=False) for path in sorted((root / "sofia").glob("*.csv"))]
    weather = pl.col("pressure", "temperature", "humidity").cast(pl.Float64)
    return {
        "Household power": [household],
        "Sofia": [table.sort("timestamp").select(weather).drop_nulls().to_numpy() for table in sofia],
        "SKAB": [np.column_stack(list(recording.fields.values())) for recording in skab(root)],
    }


def as_readings(sensors: list[Array]) -> pl.DataFrame:
    return pl.concat(harness.series(values, sensor=f"s{i}") for i, values in enumerate(sensors))


def swap_fields(values: Array, random: np.random.Generator) -> tuple[Array, Array]:
    """A copy in which 3% of the readings have two random fields swapped, and which readings that changed."""
    chosen, swapped = random.random(len(values)) < OUTLIER_SHARE, values.copy()
    rows, width = np.flatnonzero(chosen), values.shape[1]
    first = random.integers(width, size=len(rows))
    second = (first + random.integers(1, width, size=len(rows))) % width
    swapped[rows, first], swapped[rows, second] = values[rows, second], values[rows, first]
    return swapped, (swapped != values).any(axis=1)


def gauss(kind: int, width: int, random: np.random.Generator, count: int = 20_000) -> tuple[Array, Array]:
    """GAUSS1 to GAUSS4: outliers have another covariance, and also another mean (2) or scale (3 and 4)."""
    means, mixings = random.random((2, width)), random.uniform(-1, 1, (2, width, width))
    if kind != 2:
        means[1] = means[0]
    if kind > 2:
        mixings[1] *= random.uniform(-1, 1, width) * (2 if kind == 3 else 4)
    labels, noise = random.random(count) < OUTLIER_SHARE, random.normal(size=(count, width))
    return np.where(labels[:, None], means[1] + noise @ mixings[1], means[0] + noise @ mixings[0]), labels
