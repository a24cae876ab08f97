"""The dLSTM paper's m-scores, ten predictors beside one; and what the limit `k` flags at the node's defaults."""

import argparse
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from benchmarks import synthetic
from benchmarks.bands import sofia
from benchmarks.data import data_dir
from oddflow.node import harness
from oddflow.specs.dlstm import DlstmSettings

Shapes = Sequence[tuple[float, Callable]]

NOISE = 0.3
UNPACED_FROM, UNPACED_TO, ECG_TRAINING_FROM = 29_276, 62_531, 63_000
CLEAN_READINGS, CHANGED_READINGS = 20_000, 1000


class Case(NamedTuple):
    training: np.ndarray
    normal: np.ndarray
    abnormal: np.ndarray
    filter: int
    paper: str


def waves(
    random: np.random.Generator, repeats: int, period: float, shapes: Shapes, jitter: float = 5
) -> np.ndarray:
    """Whole periods of each shape in turn, each of its own random length."""
    lengths = random.normal(period, jitter, (repeats, len(shapes))).astype(int)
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


def ecg(name: str, seed: int) -> Case:
    """MIT-BIH record 102. Format 212 packs two 12-bit samples, one of each lead, into three bytes."""
    first, both, second = (
        np.fromfile(data_dir() / "mitbih/102.dat", np.uint8).reshape(-1, 3).astype(np.int64).T
    )
    bits = first | (both & 15) << 8 if name == "V5" else second | (both >> 4) << 8
    lead = ((bits ^ 2048) - 2048).astype(float)
    return Case(
        lead[ECG_TRAINING_FROM:], lead[:UNPACED_FROM], lead[UNPACED_FROM:UNPACED_TO], 10_000, "296.9 / 74.1"
    )


CASES = {"sin": sin, "sincos": sincos, "V5": partial(ecg, "V5"), "V2": partial(ecg, "V2")}


def measure(case: Case, seed: int, **chosen: int) -> tuple[float, float, float]:
    """The m-score, and the shares of normal and abnormal readings that the node flags."""
    settings = DlstmSettings(
        window=100, filter=case.filter, train_size=len(case.training), swap_after=0, **chosen
    )
    # The node seeds a fit with the sensor's name.
    readings = harness.series(np.concatenate(case[:3]), sensor=str(seed), every=10**6)
    scores = harness.run(settings, readings)["score"].to_numpy()[len(case.training) :]
    normal, abnormal = np.split(scores**2, [len(case.normal)])  # proportional to the running median
    normal = normal[case.filter :]  # before that, the filter holds training readings
    return (np.median(abnormal) - normal.mean()) / normal.std(), (normal > 1).mean(), (abnormal > 1).mean()


def spread(figures: np.ndarray) -> str:
    return f"{np.median(figures):.1f} ({figures.min():.1f} to {figures.max():.1f})"


def print_m_scores(name: str, seeds: int, **chosen: int) -> None:
    started, cases = time.process_time(), [CASES[name](seed) for seed in range(1, seeds + 1)]
    (ten, false, found), (one, _, _) = (
        np.transpose([measure(case, seed, predictors=count, **chosen) for seed, case in enumerate(cases, 1)])
        for count in (10, 1)
    )
    print(
        f"| {name} | {cases[0].filter:,} | {spread(ten)} | {spread(one)} | {spread(ten / one)} "
        f"| {cases[0].paper} | {false.mean():.1%}, {found.mean():.1%} "
        f"| {(time.process_time() - started) / seeds / 2:.0f} |",
        flush=True,
    )


def flags(values: np.ndarray, k: float) -> pl.Series:
    """Null where there is no score yet."""
    return harness.run(DlstmSettings(k=k), harness.series(values))["score"] > 1


def changing_wave(seed: int, period: int, shapes: Shapes) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """A clean waveform whose period varies by 3%, and changed stretches of it."""
    random = np.random.default_rng(seed)

    def wave(count: int = CHANGED_READINGS, pace: float = 1) -> np.ndarray:
        return waves(random, 2 * count // period, pace * period, shapes, 0.03 * period)[:count]

    spiked = wave()
    spiked[CHANGED_READINGS // 2] = 1000
    return wave(CLEAN_READINGS), {
        "one spike": spiked,
        "period 20% shorter": wave(pace=0.8),
        "amplitude 50% larger": 1.5 * wave(),
        "amplitude halved": 0.5 * wave(),
        "peaks cut at 60%": wave().clip(-3, 3),
        "noise tripled": wave() + random.normal(0, NOISE * 8**0.5, CHANGED_READINGS),
        "frozen": np.zeros(CHANGED_READINGS),
    }


def print_false_flags(name: str, flagged: Sequence[pl.Series]) -> None:
    shares = np.array([each.mean() for each in flagged])
    print(f"| {len(shares)} {name}: flagged, mean (worst) | {shares.mean():.2%} ({shares.max():.1%}) |")


def print_limit(k: float) -> None:
    print(f"\n| Data | `k: {k:g}` |\n|---|---|")
    families = [[(5, np.sin)], [(5, np.sin), (5, np.cos)]]
    clean, found = [], []
    for seed, (period, shapes) in enumerate((p, s) for p in (12, 20, 35, 50, 80) for s in families):
        normal, changes = changing_wave(seed, period, shapes)
        # Normal readings part the changes; flags in them, at the joints, are not counted.
        pause = normal[:CHANGED_READINGS]
        flagged = flags(np.concatenate([normal, *(np.append(pause, each) for each in changes.values())]), k)
        clean.append(flagged[:CLEAN_READINGS])
        stretches = flagged[CLEAN_READINGS:].to_numpy().reshape(len(changes), 2, -1)[:, 1]
        found.append(stretches[:, CHANGED_READINGS // 4 :].any(axis=1))
    print_false_flags("clean waveforms", clean)
    kinds = [make(np.random.default_rng(0), CLEAN_READINGS)[1] for make in synthetic.CLEAN.values()]
    print_false_flags("kinds of clean simulated series", [flags(values, k) for values in kinds])
    temperatures = [table["temperature"].drop_nulls().to_numpy() for table in sofia(data_dir()).values()]
    # One sensor ends on an error code.
    print_false_flags("Sofia temperatures", [flags(values[values > -50], k) for values in temperatures])
    for change, count in zip(changes, np.sum(found, axis=0), strict=True):
        print(f"| Waveforms flagged, of {len(found)}: {change} | {count} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=[*CASES, "limit"], help="V5 and V2 are the leads of MIT-BIH 102")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int, default=800)
    parser.add_argument("--relative", action="store_true", help="the node's default input, not the paper's")
    parser.add_argument("--k", type=float, default=DlstmSettings().k)
    arguments = parser.parse_args()
    if names := [name for name in CASES if arguments.only in (None, name)]:
        print("| Data | l | dLSTM(10) | Single | Ratio | Paper | Flagged: normal, abnormal | CPU s |")
        print("|---" * 8 + "|")
    for name in names:
        print_m_scores(
            name, arguments.seeds, steps=arguments.steps, relative=arguments.relative, k=arguments.k
        )
    if arguments.only in (None, "limit"):
        print_limit(arguments.k)


if __name__ == "__main__":
    main()
