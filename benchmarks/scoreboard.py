"""Event F1 and VUS-PR of `detect.auto` on every labelled corpus, beside five peers, and what each view adds.

`--no-peers` leaves out the slow peers.
"""

import operator
import sys
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks import corpora
from benchmarks.accuracy import nab_over_starts, verdicts_of
from benchmarks.corpora import Recording
from benchmarks.data import data_dir
from benchmarks.rivals import PEERS, two_line_rule
from benchmarks.vus import vus_pr
from oddflow.evaluation.scores import event_score
from oddflow.methods.auto.parameters import FORECAST, VIEW_NAMES, VIEWS

Scores = NDArray[np.float64]
Corpora = dict[str, list[Recording]]
Scored = dict[str, list[Scores]]


def ours(recording: Recording, **settings: Any) -> Scores:
    """The highest score of each reading's fields."""
    scores = verdicts_of(recording, **settings)["score"].fill_null(0).to_numpy()
    return scores.reshape(len(recording.times), -1).max(axis=1)


def score_all(data: Corpora, detector: Callable[[Recording], Scores]) -> Scored:
    return {name: [detector(recording) for recording in recordings] for name, recordings in data.items()}


def event_f1(data: Corpora, scored: Scored, threshold: float = 1.0) -> list[float]:
    def pooled(name: str) -> float:
        pairs = zip(scored[name], data[name], strict=True)
        return reduce(
            operator.add, (event_score(scores > threshold, each.labels) for scores, each in pairs)
        ).f1

    return [pooled(name) for name in data]


def mean_vus(data: Corpora, scored: Scored, buffer_step: int = 1) -> list[float]:
    def mean(name: str) -> float:
        pairs = zip(scored[name], data[name], strict=True)
        return float(np.mean([vus_pr(s, each.labels, buffer_step) for s, each in pairs if each.labels.any()]))

    return [mean(name) for name in corpora.LABELLED]


def best_threshold(data: Corpora, scored: Scored) -> float:
    """The one threshold that serves all corpora best. It is chosen with their labels, which favours a peer."""
    everything = np.concatenate([scores for corpus in scored.values() for scores in corpus])
    thresholds = np.unique(np.quantile(everything, 1 - np.geomspace(1e-5, 0.3, 30)))
    return float(max(thresholds, key=lambda threshold: np.mean(event_f1(data, scored, threshold))))


def cells(figures: Iterable[float]) -> str:
    figures = list(figures)
    return " | ".join([*(f"{figure:.2f}" for figure in figures), f"**{np.mean(figures):.3f}**"])


def header(*names: str) -> None:
    print(f"\n| {' | '.join(names)} |\n{'|---' * len(names)}|")


def main() -> None:
    data = corpora.with_events(data_dir())
    detectors: dict[str, Callable[[Recording], Scores]] = {
        "`detect.auto`": ours,
        "`lean: true`": lambda recording: ours(recording, lean=True),
        "Two-line rule": two_line_rule,
    }
    peers = {} if "--no-peers" in sys.argv[1:] else PEERS
    rankings = {}
    header("Event F1", *data, "Mean")
    for name, detector in (detectors | peers).items():
        scored = score_all(data, detector)
        threshold = best_threshold(data, scored) if name in peers else 1.0
        print(f"| {name} | {cells(event_f1(data, scored, threshold))} |", flush=True)
        rankings[name] = mean_vus(data, scored)
    header("VUS-PR", *corpora.LABELLED, "Mean")
    for name, figures in rankings.items():
        print(f"| {name} | {cells(figures)} |")

    nab = corpora.nab(data_dir())

    def figures(views: NDArray[np.void]) -> NDArray[np.float64]:
        scored = score_all(data, lambda recording: ours(recording, views=views))
        f1, vus = np.mean(event_f1(data, scored)), np.mean(mean_vus(data, scored, buffer_step=10))
        return np.array([f1, vus, nab_over_starts(nab, views=views)])

    whole = figures(VIEWS)
    header("Gain of the view", "Event F1", "VUS-PR", "NAB")
    for view, name in enumerate(VIEW_NAMES):
        views = VIEWS.copy()
        views["margin"][view], views["weight"][view] = 40 if view == FORECAST else 1e9, 0
        f1, vus, points = whole - figures(views)
        print(f"| {name} | {f1:+.3f} | {vus:+.3f} | {points:+.1f} |", flush=True)


if __name__ == "__main__":
    main()
