"""Detectors to compare with. Each gives a score per reading, higher for odder, from earlier readings only."""

import time
from collections.abc import Callable
from typing import Any

import krcf
import numpy as np
import polars as pl
from numpy.typing import NDArray
from river import anomaly, preprocessing

from benchmarks.corpora import Recording
from oddflow.records.compiled import Array, kernel

Peer = Callable[..., NDArray[np.float64]]

PROFILE_HISTORY = 4096


def _matrix(recording: Recording) -> NDArray[np.float64]:
    return np.nan_to_num(np.column_stack(list(recording.fields.values())))


def two_line_rule(recording: Recording) -> NDArray[np.float64]:
    """A step over three times the 99th percentile of the 1,000 steps before it scores more than 1."""
    steps = pl.DataFrame(_matrix(recording)).select(pl.all().diff().abs())
    scores = steps.select(
        pl.all() / (3 * pl.all().rolling_quantile(0.99, "linear", 1000, min_samples=100).shift())
    )
    return np.nan_to_num(scores.to_numpy(), posinf=1e6).max(axis=1)


def z_score(recording: Recording, learn_for: int | None = None) -> NDArray[np.float64]:
    """The largest distance of any field from its mean so far, in deviations."""
    values = _matrix(recording)
    values = values - values[0]
    known = np.clip(np.arange(len(values)), 1, learn_for)
    mean = values.cumsum(axis=0)[known - 1] / known[:, None]
    variance = (values**2).cumsum(axis=0)[known - 1] / known[:, None] - mean**2
    scores = np.abs(values - mean) / np.sqrt(np.where(variance > 0, variance, np.inf))
    return scores.max(axis=1)


def new_trees() -> Any:
    """River's HalfSpaceTrees with its defaults. It needs values between 0 and 1."""
    return anomaly.HalfSpaceTrees(seed=0)


def trees_rate(fields: int = 1, readings: int = 20_000) -> float:
    """One model with its window full, which favours it: a model per sensor would not fit in the cache."""
    trees = new_trees()
    rows = [dict(enumerate(row)) for row in np.random.default_rng(0).random((readings, fields)).tolist()]
    for row in rows[:1000]:
        trees.learn_one(row)
    started = time.process_time()
    for row in rows:
        trees.score_one(row)
        trees.learn_one(row)
    return readings / (time.process_time() - started)


def half_space_trees(recording: Recording, learn_for: int | None = None) -> NDArray[np.float64]:
    scaler, trees = preprocessing.MinMaxScaler(), new_trees()
    scores = np.empty(len(recording.times))
    for row, values in enumerate(_matrix(recording).tolist()):
        learning, raw = learn_for is None or row < learn_for, dict(enumerate(values))
        if learning:
            scaler.learn_one(raw)
        scaled = scaler.transform_one(raw)
        scores[row] = trees.score_one(scaled)
        if learning:
            trees.learn_one(scaled)
    return scores


def random_cut_forest(recording: Recording) -> NDArray[np.float64]:
    """With OpenSearch's shingle of 8 readings and its 30 trees."""
    rows = _matrix(recording)
    forest = krcf.RandomCutForest(
        {"dimensions": rows.shape[1], "shingle_size": 8, "num_trees": 30, "random_seed": 0}
    )
    scores = np.empty(len(rows))
    for row, values in enumerate(rows.tolist()):
        scores[row] = forest.score(values)
        forest.update(values)
    return scores


def left_matrix_profile(recording: Recording) -> NDArray[np.float64]:
    """Z-normalised, on the first field. Its window is the period of the first 1,000 readings, which get no score."""
    values = _matrix(recording)[:, 0]
    start = values[:1000] - values[:1000].mean()
    correlation = np.correlate(start, start, "full")[len(start) - 1 :][:400]
    past_dip = max(int(np.argmax(correlation < 0)), 16)
    window = past_dip + int(correlation[past_dip:].argmax())
    rolling = pl.Series(values := values - values[:1000].mean())
    means, deviations = (
        rolling.rolling_mean(window).to_numpy(),
        rolling.rolling_std(window, ddof=0).to_numpy(),
    )
    scores = _nearest_windows(values, means, np.maximum(deviations, 1e-6 * start.std() + 1e-12), window)
    scores[:1000] = 0
    return scores


@kernel
def _nearest_windows(values: Array, means: Array, deviations: Array, window: int) -> Array:
    best = np.full(len(values), -1.0)
    for lag in range(window, min(PROFILE_HISTORY, len(values) - window)):
        product = (values[lag : lag + window] * values[:window]).sum()
        for end in range(lag + window, len(values)):
            product += values[end] * values[end - lag] - values[end - window] * values[end - window - lag]
            covariance = product / window - means[end] * means[end - lag]
            best[end] = max(best[end], covariance / (deviations[end] * deviations[end - lag]))
    return np.sqrt(np.maximum(2 - 2 * best, 0.0))


PEERS: dict[str, Peer] = {
    "z-score": z_score,
    "HalfSpaceTrees": half_space_trees,
    "Left matrix profile": left_matrix_profile,
    "Random Cut Forest": random_cut_forest,
}
