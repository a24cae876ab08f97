"""The synthetic streams of Tran et al. (2019), and their measures of change and outlier detection."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from oddflow.records.compiled import Array

WINDOW, SLIDE = 10_000, 20
SHIFTS = {"mean": 0.03, "deviation": 0.2, "correlation": 0.1}
DECAY = 0.1
OUTLIER_SHARE = 0.05


@dataclass(frozen=True)
class Stream:
    values: Array
    starts: Array  # of each distribution; all but the first are changes


def stream(kind: str, lengths: Sequence[int], width: int, seed: int) -> Stream:
    """Normal readings, of which one parameter grows by its shift after each length.

    A correlation turns round at 0.9 and 0.3, and before the matrix becomes singular.
    """
    random, parts = np.random.default_rng(seed), []
    mean, deviation, correlation = np.full(width, 0.01), np.full(width, 0.2), 0.5 + 0.5 * np.eye(width)
    directions = np.ones((width, width))
    for length in lengths:
        parts.append(random.multivariate_normal(mean, correlation * np.outer(deviation, deviation), length))
        a, b = random.choice(width, 2, replace=False)
        if kind == "correlation":
            pair = np.zeros((width, width))
            pair[a, b] = pair[b, a] = SHIFTS[kind]
            moved = correlation + pair * directions
            if not 0.25 < moved[a, b] < 0.95 or np.linalg.eigvalsh(moved)[0] < 0.05:
                directions[a, b] = directions[b, a] = -directions[a, b]
            correlation = correlation + pair * directions
        else:
            (mean if kind == "mean" else deviation)[a] += SHIFTS[kind]
    return Stream(np.concatenate(parts), np.cumsum([0, *lengths[:-1]]))


def weighted_f1(changes: Array, found: Array, window: int = WINDOW) -> float:
    """The first detection after a change earns e^(-0.1 n) if it is n whole windows late; any other earns nothing."""
    answered = np.searchsorted(changes, found, side="right") - 1
    which, first = np.unique(answered, return_index=True)
    delays = (found[first] - changes[which])[which >= 0]
    return float(2 * np.exp(-DECAY * (delays // window)).sum() / (len(changes) + len(found)))


def outlier_f1(scores: Array, truth: Array, every: int = 500) -> float:
    """The mean F1 over sliding windows, each of which reports the 5% of its readings that score highest."""
    reported = int(OUTLIER_SHARE * WINDOW)
    results = []
    for start in range(int(np.argmax(np.isfinite(scores))), len(scores) - WINDOW + 1, every):
        actual = truth[start : start + WINDOW]
        chosen = np.argpartition(scores[start : start + WINDOW], -reported)[-reported:]
        results.append(2 * actual[chosen].sum() / (reported + actual.sum()))
    return float(np.mean(results))
