"""Detectors to compare with. Each gives a score per reading, higher for odder, from earlier readings only."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from river import anomaly, preprocessing

from benchmarks.corpora import Recording

Peer = Callable[[Recording, int | None], NDArray[np.float64]]


def _matrix(recording: Recording) -> NDArray[np.float64]:
    return np.nan_to_num(np.column_stack(list(recording.fields.values())))


def z_score(recording: Recording, learn_for: int | None) -> NDArray[np.float64]:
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


def half_space_trees(recording: Recording, learn_for: int | None) -> NDArray[np.float64]:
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


PEERS: dict[str, Peer] = {"HalfSpaceTrees": half_space_trees, "z-score": z_score}
