"""VUS-PR: how well scores rank labelled ranges, whatever the threshold (Paparrizos et al., VLDB 2022)."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from oddflow.evaluation.scores import runs

THRESHOLDS = 250
LONGEST_BUFFER = 100
# Holding a score for a while raises any detector's figure, so it is done for all of them alike.
HELD_FOR = 20


def vus_pr(scores: NDArray[np.float64], labels: NDArray[np.bool_], buffer_step: int = 1) -> float:
    """The mean, over the buffers round each labelled range, of the area under the precision-recall curve."""
    held = pl.Series(np.nan_to_num(scores)).rolling_max(HELD_FOR, min_samples=1).to_numpy()
    thresholds = np.sort(held)[::-1][np.linspace(0, len(held) - 1, THRESHOLDS).astype(int)]
    # The first threshold, from the highest down, at which each reading is flagged.
    ranks = np.searchsorted(-thresholds, -held)
    flagged, hits = _by_threshold(ranks), _by_threshold(ranks[labels])
    ranges, areas = runs(labels), []
    for buffer in range(0, LONGEST_BUFFER + 1, buffer_step):
        rows, weights = _buffered(ranges, labels, buffer)
        near = _by_threshold(ranks[rows], weights)
        found = _by_threshold(np.array([ranks[a : b + 1].min() for a, b in _joined(ranges, buffer // 2)]))
        recall = np.minimum((hits + near) / (hits[-1] + near / 2), 1) * found / found[-1]
        areas.append(np.diff(recall, prepend=0) @ ((hits + near) / flagged))
    return float(np.mean(areas))


def _by_threshold(
    ranks: NDArray[np.int64], weights: NDArray[np.float64] | None = None
) -> NDArray[np.float64]:
    return np.bincount(ranks, weights, THRESHOLDS).cumsum().astype(np.float64)


def _buffered(
    ranges: NDArray[np.int64], labels: NDArray[np.bool_], buffer: int
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """The unlabelled rows near a range, and how much a flag on each counts."""
    distances = np.arange(1, buffer // 2 + 1)
    rows = np.concatenate([ranges[:, :1] - distances, ranges[:, 1:] + distances]).ravel()
    weights = np.tile(np.sqrt(1 - distances / max(buffer, 1)), 2 * len(ranges))
    inside = (rows >= 0) & (rows < len(labels))
    rows, places = np.unique(rows[inside], return_inverse=True)
    return rows, np.minimum(np.bincount(places, weights[inside], len(rows)), 1) * ~labels[rows]


def _joined(ranges: NDArray[np.int64], reach: int) -> NDArray[np.int64]:
    """The ranges widened by `reach`, as one where they then overlap."""
    first, last = np.maximum(ranges[:, 0] - reach, 0), ranges[:, 1] + reach
    apart = first[1:] > last[:-1]
    return np.column_stack([first[np.append(True, apart)], last[np.append(apart, True)]])
