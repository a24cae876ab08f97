"""How well the table of views in `detect.auto` does on a corpus that had no say in it, and what each entry is worth.

Tables are drawn at random from wide ranges. For each corpus, the best on all the others are averaged, and that table
is scored on the corpus left out.
"""

import multiprocessing
from functools import cache

import numpy as np
from numpy.typing import NDArray

from benchmarks import corpora
from benchmarks.accuracy import nab_over_starts
from benchmarks.data import data_dir
from benchmarks.rivals import two_line_rule
from benchmarks.scoreboard import Corpora, cells, event_f1, header, ours, score_all
from oddflow.methods.auto.parameters import (
    FORECAST,
    LONG_SHAPE,
    MOVE,
    NOISE,
    RECORD,
    RHYTHM,
    SHAPE,
    VIEW_NAMES,
    VIEWS,
)

DRAWS, BEST = 80, 6
NAB_WEIGHT = 0.01  # Of a point of NAB, against the mean event F1.
LASTING = [NOISE, RHYTHM, MOVE, SHAPE, LONG_SHAPE]
# The column, the views that share a value, and its range.
RANGES = [
    ("margin", [FORECAST], 0.3, 0.9),
    ("caution", [FORECAST], 0.0, 1.0),
    ("momentum", [FORECAST], 0.0, 0.8),
    ("fall", [FORECAST], 0.002, 0.02),
    *(("margin", views, -0.2, 0.8) for views in ([NOISE], [RHYTHM], [MOVE], [SHAPE, LONG_SHAPE])),
    ("caution", LASTING, 1.0, 3.5),
    ("aftermath", LASTING, 0.0, 1.2),
    ("fall", LASTING, 0.0002, 0.003),
    ("margin", [RECORD], 0.05, 0.25),
    ("caution", [RECORD], 0.0, 2.0),
]


@cache
def _data() -> tuple[Corpora, list[corpora.Recording]]:
    return corpora.with_events(data_dir()), corpora.nab(data_dir())


def figures(views: NDArray[np.void]) -> list[float]:
    """The event F1 of each corpus, then NAB."""
    data, nab = _data()
    scored = score_all(data, lambda recording: ours(recording, views=views))
    return [*event_f1(data, scored), nab_over_starts(nab, starts=(0, 4), views=views)]


def table(
    values: NDArray[np.float64], ranges: list[tuple[str, list[int], float, float]] = RANGES
) -> NDArray[np.void]:
    views = VIEWS.copy()
    for (column, rows, _, _), value in zip(ranges, values, strict=True):
        views[column][rows] = value
    return views


def main() -> None:
    data = _data()[0]
    drawn = np.random.default_rng(0).uniform(*np.array([each[2:] for each in RANGES]).T, (DRAWS, len(RANGES)))
    with multiprocessing.get_context("spawn").Pool() as pool:
        results = np.array(pool.map(figures, map(table, drawn)))
        chosen = []
        for corpus in range(len(data)):
            others = np.delete(results[:, :-1], corpus, axis=1).mean(axis=1) + NAB_WEIGHT * results[:, -1]
            chosen.append(table(drawn[np.argsort(-others)[:BEST]].mean(axis=0)))
        header("Event F1", *data, "Mean")
        print(f"| Each corpus left out of the tuning | {cells(np.diag(pool.map(figures, chosen)))} |")
        print(f"| Two-line rule | {cells(event_f1(data, score_all(data, two_line_rule)))} |", flush=True)

        header("Entry", "Shipped", "Range", "Mean event F1 at its ends", "NAB at its ends")
        for entry in RANGES:
            column, rows, low, high = entry
            ends = np.array(pool.map(figures, [table(np.array([value]), [entry]) for value in (low, high)]))
            name = f"{column} of {'the lasting views' if rows == LASTING else VIEW_NAMES[rows[0]]}"
            f1, nab = (
                "{:.3f}, {:.3f}".format(*ends[:, :-1].mean(axis=1)),
                "{:.0f}, {:.0f}".format(*ends[:, -1]),
            )
            print(f"| {name} | {VIEWS[column][rows[0]]} | {low} to {high} | {f1} | {nab} |", flush=True)


if __name__ == "__main__":
    main()
