"""Point, event and NAB scores of one series' flags against its labels.

Every function takes arrays with one entry per reading, in time order. Results add up with `+`, so a corpus
is scored by pooling its series' counts rather than by averaging their scores.
"""

from dataclasses import astuple, dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

NAB_FALSE_ALARM_COST = 0.11


@dataclass(frozen=True)
class _Counts:
    def __add__(self, other: Self) -> Self:
        return type(self)(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))


def _ratio(part: float, whole: float) -> float:
    return part / whole if whole else 0.0


def _f1(precision: float, recall: float) -> float:
    return _ratio(2 * precision * recall, precision + recall)


@dataclass(frozen=True)
class PointScore(_Counts):
    """Readings, counted by flag and label."""

    true_positives: int = 0
    false_positives: int = 0
    false_negatives: int = 0
    true_negatives: int = 0

    @property
    def precision(self) -> float:
        return _ratio(self.true_positives, self.true_positives + self.false_positives)

    @property
    def recall(self) -> float:
        return _ratio(self.true_positives, self.true_positives + self.false_negatives)

    @property
    def f1(self) -> float:
        return _f1(self.precision, self.recall)

    @property
    def false_alarm_rate(self) -> float:
        """The share of normal readings that were flagged."""
        return _ratio(self.false_positives, self.false_positives + self.true_negatives)


@dataclass(frozen=True)
class EventScore(_Counts):
    """Labelled events and how many were found; alarms and how many were true."""

    events: int = 0
    found: int = 0
    alarms: int = 0
    true_alarms: int = 0

    @property
    def precision(self) -> float:
        return _ratio(self.true_alarms, self.alarms)

    @property
    def recall(self) -> float:
        return _ratio(self.found, self.events)

    @property
    def f1(self) -> float:
        return _f1(self.precision, self.recall)


@dataclass(frozen=True)
class NabScore(_Counts):
    """The Numenta Anomaly Benchmark's standard profile."""

    raw: float = 0.0
    windows: int = 0
    found: int = 0
    false_alarms: int = 0

    @property
    def score(self) -> float:
        """0 for never flagging, 100 for flagging the first row of every window and nothing else."""
        return _ratio(50 * (self.raw + self.windows), self.windows)


def runs(mask: ArrayLike) -> NDArray[np.int64]:
    """The first and last row of each run of true values, as an array of shape (runs, 2)."""
    edges = np.flatnonzero(np.diff(np.asarray(mask, dtype=bool), prepend=False, append=False))
    return edges.reshape(-1, 2) - np.array([0, 1])


def point_score(flags: ArrayLike, labels: ArrayLike) -> PointScore:
    """Compare reading by reading, with no point adjustment."""
    flagged, labelled = _masks(flags, labels)
    normal, false_alarms, missed, hits = np.bincount(flagged + 2 * labelled, minlength=4).tolist()
    return PointScore(hits, false_alarms, missed, normal)


def event_score(flags: ArrayLike, labels: ArrayLike, *, widen: int = 4, merge: int = 8) -> EventScore:
    """Compare events with alarms.

    An event is a run of labels after widening them by `widen` readings on each side; it is found if it
    holds a flag. Flags at most `merge` readings apart are one alarm, which is true if it starts in an event.
    """
    flagged, labelled = _masks(flags, labels)
    rows = np.arange(len(labelled))
    in_event = _any_between(labelled, rows - widen, rows + widen)
    events = runs(in_event)
    flag_rows = np.flatnonzero(flagged)
    alarms = flag_rows[np.diff(flag_rows, prepend=-merge - 1) > merge]
    found = _any_between(flagged, events[:, 0], events[:, 1])
    return EventScore(len(events), int(found.sum()), len(alarms), int(in_event[alarms].sum()))


def nab_probation(rows: int) -> int:
    """How many of a series' first rows NAB leaves unscored."""
    return min(rows * 15 // 100, 750)


def nab_score(flags: ArrayLike, windows: ArrayLike, *, probation: int | None = None) -> NabScore:
    """Reward the earliest flag in each window and charge for every flag outside one.

    `windows` holds each window's first and last row, in order and without overlap, as `runs` gives them.
    Every flag outside a window costs, so pass one flag per incident.
    """
    flagged = np.asarray(flags, dtype=bool)
    skipped = nab_probation(len(flagged)) if probation is None else probation
    spans = np.asarray(windows, dtype=np.int64).reshape(-1, 2)
    rows = np.flatnonzero(flagged[skipped:]) + skipped
    # A window that ended long before the series began stands in for "no window before this flag".
    first, last = np.vstack([[-len(flagged) - 9] * 2, spans]).T
    window = np.searchsorted(first, rows, side="right") - 1
    past_end, width = rows - last[window], (last - first + 1)[window]
    inside = past_end <= 0

    earliest = np.unique(window[inside], return_index=True)[1]
    rewards = _nab_sigmoid(((past_end - 1) / width)[inside][earliest]) / _nab_sigmoid(np.array(-1.0))
    costs = NAB_FALSE_ALARM_COST * _nab_sigmoid((past_end / np.maximum(width - 1, 1))[~inside])
    scored_windows = int((spans[:, 1] >= skipped).sum())
    raw = rewards.sum() + costs.sum() - (scored_windows - len(rewards))
    return NabScore(float(raw), scored_windows, len(rewards), len(costs))


def _nab_sigmoid(position: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.where(position > 3, -1.0, 2 / (1 + np.exp(5 * np.minimum(position, 3))) - 1)


def _masks(flags: ArrayLike, labels: ArrayLike) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    flagged, labelled = np.asarray(flags, dtype=bool), np.asarray(labels, dtype=bool)
    if flagged.shape != labelled.shape:
        raise ValueError(f"{flagged.size} flags cannot be compared with {labelled.size} labels")
    return flagged, labelled


def _any_between(
    mask: NDArray[np.bool_], first: NDArray[np.int64], last: NDArray[np.int64]
) -> NDArray[np.bool_]:
    before = np.concatenate([[0], np.cumsum(mask)])
    return before[np.minimum(last + 1, len(mask))] > before[np.maximum(first, 0)]
