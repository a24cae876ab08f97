"""The dLSTM paper's m-scores: ten predictors beside one, on its two synthetic signals and MIT-BIH record 102."""

import argparse
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.bands import flagged_in_sofia
from benchmarks.data import data_dir
from oddflow.node import harness
from oddflow.specs.dlstm import DlstmSettings

NOISE = 0.3
UNPACED_FROM, UNPACED_TO, ECG_TRAINING_FROM = 29_276, 62_531, 63_000


class Case(NamedTuple):
    training: np.ndarray
    normal: np.ndarray
    abnormal: np.ndarray
    filter: int
    paper: str


def waves(
    random: np.random.Generator, repeats: int, period: int, shapes: Sequence[tuple[float, Callable]]
) -> np.ndarray:
    """Whole periods of each shape in turn, each of its own random length."""
    lengths = random.normal(period, 5, (repeats, len(shapes))).astype(int)
    clean = np.concatenate(
        [
            height * shape(2 * np.pi * np.arange(1, length + 1) / length)
            for row in lengths
            for (height, shape), length in zip(shapes, row, strict=True)
        ]
    )
    return clean + random.normal(0, NOISE, len(clean))


def sin(seed: int) -> Case:
    random, shapes = np.random.default_rng(seed), [(5, np.sin)]
    training, normal = (waves(random, repeats, 50, shapes) for repeats in (10_000, 5000))
    return Case(training, normal, waves(random, 5000, 40, shapes), 1000, "93.7 / 18.8")


def sincos(seed: int) -> Case:
    random = np.random.default_rng(seed)
    usual, odd = ([(h, shape) for h in heights for shape in (np.sin, np.cos)] for heights in ((5, 6), (6, 7)))
    training, normal = (waves(random, repeats, 50, usual) for repeats in (2500, 1250))
    return Case(training, normal, waves(random, 1250, 40, odd), 1000, "98.8 / 19.9")


def ecg(root: Path) -> Case:
    """The first lead. Format 212 packs two 12-bit samples, one of each lead, into three bytes."""
    packed = np.fromfile(root / "mitbih/102.dat", np.uint8).reshape(-1, 3).astype(np.int64)
    lead = (((packed[:, 0] | (packed[:, 1] & 15) << 8) ^ 2048) - 2048).astype(float)
    return Case(
        lead[ECG_TRAINING_FROM:], lead[:UNPACED_FROM], lead[UNPACED_FROM:UNPACED_TO], 10_000, "296.9 / 74.1"
    )


def measure(case: Case, predictors: int, steps: int) -> tuple[float, float, float]:
    """The m-score, and the shares of normal and abnormal readings that the node flags."""
    settings = DlstmSettings(
        window=100, filter=case.filter, predictors=predictors, steps=steps, relative=False, k=10,
        train_size=len(case.training), swap_after=0,
    )  # fmt: skip
    verdicts = harness.run(settings, harness.series(np.concatenate(case[:3]), every=10**6))
    scores = verdicts["score"].to_numpy()[len(case.training) :]
    normal, abnormal = np.split(scores**2, [len(case.normal)])  # proportional to the running median
    normal = normal[case.filter :]  # before that, the filter holds training readings
    return (np.median(abnormal) - normal.mean()) / normal.std(), (normal > 1).mean(), (abnormal > 1).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=800)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", help="sin, sincos, MIT-BIH or Sofia")
    arguments = parser.parse_args()
    print(
        "| Data | l | dLSTM(10) | Single | Ratio | Target | Paper | Flagged: normal, abnormal | CPU s, both |"
    )
    print("|---|---|---|---|---|---|---|---|---|")
    cases = {"sin": sin(arguments.seed), "sincos": sincos(arguments.seed), "MIT-BIH 102": ecg(data_dir())}
    for name, case in cases.items():
        if arguments.only not in (None, name.split()[0]):
            continue
        started = time.process_time()
        (ten, false, found), (one, _, _) = (measure(case, count, arguments.steps) for count in (10, 1))
        print(
            f"| {name} | {case.filter:,} | {ten:.1f} | {one:.1f} | {ten / one:.1f} | {'3' if 'sin' in name else ''} "
            f"| {case.paper} | {false:.1%}, {found:.1%} | {time.process_time() - started:.0f} |",
            flush=True,
        )
    if arguments.only in (None, "Sofia"):
        print(flagged_in_sofia(DlstmSettings()))


if __name__ == "__main__":
    main()
