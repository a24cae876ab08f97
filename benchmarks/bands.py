"""ARIMA, GAM and LOESS bands: speed beside a refit per reading, and the paper's grid on gaps in the Sofia data."""

import argparse
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.data import data_dir
from oddflow.evaluation.scores import PointScore, point_score
from oddflow.methods.bands.arima import ArimaDetector
from oddflow.methods.fitted import Window
from oddflow.node import harness
from oddflow.node.base import Clock, Context
from oddflow.node.settings import Settings
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.records.times import MIN_TIME, MINUTE
from oddflow.specs.bands import ArimaSettings, BandSettings, GamSettings, LoessSettings
from oddflow.specs.simulate import SimulateIn

MODELS = {"ARIMA": ArimaSettings, "GAM": GamSettings, "LOESS": LoessSettings}
WINDOWS, KS = (10, 20, 30, 50, 100), range(1, 31)
SAMPLES, HALF, LEAD = 29, 75, 100
GAP = 15 * MINUTE
CUT = 144  # six hours of readings
INTERVAL = 150  # seconds between a Sofia sensor's readings
RULES = ("real", "2-degrees", "standing-out")
# The rules, the detector and this one window and k were settled on seeds 0 to 4.
SEEDS, CHOSEN = range(101, 111), (30, 8)
PAPER_KS = range(5, 13)


def sofia(root: Path) -> dict[str, pl.DataFrame]:
    tables = {}
    for path in sorted((root / "sofia").glob("*.csv")):
        table = pl.read_csv(path, infer_schema_length=None)
        table = table.with_columns(time=pl.col("timestamp").str.to_datetime().dt.epoch("ns"))
        tables[path.stem] = table.unique("time", keep="first").sort("time")
    return tables


def _sample(table: pl.DataFrame, end: int, resume: int) -> np.ndarray | None:
    """The readings before `end` and from `resume`, unless the 150 judged ones have another gap."""
    if end < LEAD + HALF or resume + HALF > table.height:
        return None
    times, values = table["time"].to_numpy(), table["temperature"].to_numpy()
    if max(np.diff(times[end - HALF : end]).max(), np.diff(times[resume : resume + HALF]).max()) > GAP:
        return None
    sample = np.concatenate([values[end - HALF - LEAD : end], values[resume : resume + HALF]])
    return sample if sample.min() > -50 else None  # one sensor ends on an error code


def natural_gaps(tables: dict[str, pl.DataFrame]) -> list[np.ndarray]:
    """The longest real gaps, whether or not the temperature moved meanwhile."""
    found = []
    for table in tables.values():
        pauses = np.diff(table["time"].to_numpy())
        found += [(pauses[at - 1], _sample(table, at, at)) for at in np.flatnonzero(pauses > GAP) + 1]
    return [sample for _, sample in sorted(found, key=lambda gap: -gap[0]) if sample is not None][:SAMPLES]


def stands_out(steps: np.ndarray) -> bool:
    """In place of the paper's choice by eye: the step across the gap is over twice any other."""
    return bool(steps[HALF - 1] > 2 * np.delete(steps, HALF - 1).max())


def moved(steps: np.ndarray) -> bool:
    return bool(steps[HALF - 1] >= 2)


def cut_gaps(
    tables: dict[str, pl.DataFrame], keep: Callable[[np.ndarray], bool], seed: int
) -> list[np.ndarray]:
    """Six hours cut out at seeded random places, kept by the sizes of the sample's steps."""
    random, samples = np.random.default_rng(seed), []
    while len(samples) < SAMPLES:
        table = tables[random.choice(list(tables))]
        end = int(random.integers(table.height))
        sample = _sample(table, end, end + CUT)
        if sample is not None and keep(np.abs(np.diff(sample[LEAD:]))):
            samples.append(sample)
    return samples


def sample_sets(tables: dict[str, pl.DataFrame], rule: str, seeds: Sequence[int]) -> list[list[np.ndarray]]:
    if rule == "real":
        return [natural_gaps(tables)]
    return [cut_gaps(tables, moved if rule == "2-degrees" else stands_out, seed) for seed in seeds]


class RememberingArima(ArimaDetector):
    """A window is fitted once for all values of k."""

    fits: dict[bytes, dict[str, np.ndarray]] = {}

    def fit_window(self, window: Window) -> dict[str, np.ndarray]:
        if (key := window.values.tobytes()) not in self.fits:
            self.fits[key] = super().fit_window(window)
        return self.fits[key]


def gap_scorer(samples: list[np.ndarray], window: int) -> Callable[[BandSettings], PointScore]:
    """Each sample is led in by one window of readings, so that all 150 are judged."""
    readings = pl.concat(harness.series(s[LEAD - window :], sensor=str(i)) for i, s in enumerate(samples))
    labels = np.tile(np.arange(2 * HALF) == HALF, len(samples))

    def score(settings: BandSettings) -> PointScore:
        node = RememberingArima(settings, Context()) if settings.fitted else harness.make(settings)
        verdicts = harness.step(node, [Batch(Kind.READING, "in", readings)], Clock(MIN_TIME))
        flags = verdicts.sort("sensor", "time")["outlier"].to_numpy().reshape(len(samples), -1)
        return point_score(flags[:, window:].ravel(), labels)

    return score


def gap_settings(model: type[BandSettings], window: int, k: float, **more: int) -> BandSettings:
    at_once = {"swap_after": 0} if model.fitted else {}
    return model(preset="missing_data", k=k, **{model.window_setting: window}, **at_once, **more)


def f1_by_k(
    samples: list[np.ndarray], model: type[BandSettings], window: int, ks: range, **more: int
) -> list[float]:
    score = gap_scorer(samples, window)
    return [score(gap_settings(model, window, k, **more)).f1 for k in ks]


def spread(scores: np.ndarray) -> str:
    if len(scores) == 1:
        return f"{scores[0]:.3f}"
    return f"{scores.mean():.3f} ± {scores.std(ddof=1):.3f} ({scores.min():.3f} to {scores.max():.3f})"


def print_grid(rule: str, sets: list[list[np.ndarray]], every_k: bool) -> None:
    grids = {
        name: np.array([[f1_by_k(samples, model, w, KS) for w in WINDOWS] for samples in sets])
        for name, model in MODELS.items()
    }
    clear = np.mean([stands_out(np.abs(np.diff(sample[LEAD:]))) for samples in sets for sample in samples])
    print(f"\n{rule}: the step across the gap stands out in {clear:.0%} of the samples.")
    print("By window, the F1 of the best k, averaged over sets. The paper reaches 1.0.\n")
    window, k = CHOSEN
    print("| Model |", " | ".join(map(str, WINDOWS)), f"| Each set's best | Window {window}, k {k} |")
    print("|---" * (len(WINDOWS) + 3) + "|")
    for name, grid in grids.items():
        cells = [f"{row.max():.3f} ({KS[row.argmax()]})" for row in grid.mean(axis=0)]
        cells += [spread(grid.max(axis=(1, 2))), spread(grid[:, WINDOWS.index(window), KS.index(k)])]
        print(f"| {name} |", " | ".join(cells), "|")
    if every_k:
        print("\n| F1 at k |", " | ".join(map(str, KS)), "|\n|---|" + "---|" * len(KS))
        for name, grid in grids.items():
            for w, row in zip(WINDOWS, grid.mean(axis=0), strict=True):
                print(f"| {name} {w} |", " | ".join(f"{f1:.2f}" for f1 in row), "|")


def print_refitted(rule: str, sets: list[list[np.ndarray]], window: int) -> None:
    print(f"\n{rule}: ARIMA's best F1 at window {window}, for k {PAPER_KS[0]} to {PAPER_KS[-1]}.\n")
    print("| Fitted once | Refitted at every reading |\n|---|---|")
    for samples in sets:
        rows = [np.array(f1_by_k(samples, ArimaSettings, window, PAPER_KS, refit_every=n)) for n in (2000, 1)]
        print("|", " | ".join(f"{row.max():.3f} ({PAPER_KS[row.argmax()]})" for row in rows), "|", flush=True)


def refit_rate(values: np.ndarray, readings: int = 60) -> float:
    """The peer at its best: one small, fixed order on 30 readings."""
    from statsmodels.tsa.arima.model import ARIMA

    with warnings.catch_warnings(action="ignore"):
        ARIMA(values[:30], order=(1, 1, 1)).fit()
        started = time.process_time()
        for at in range(readings):
            assert ARIMA(values[at : at + 30], order=(1, 1, 1)).fit().get_forecast().se_mean[0] >= 0
    return readings / (time.process_time() - started)


def node_rates(settings: BandSettings, sensors: int = 100) -> tuple[float, float, float]:
    """Readings per CPU second over one period of refits, without and with the fits; bytes per series."""
    warm, timed = 300, ArimaSettings().refit_every
    readings = pl.concat(harness.drain(harness.make(SimulateIn(sensors=sensors, readings=warm + timed))))
    node, fitting = harness.make(settings), 0.0
    harness.step(node, [Batch(Kind.READING, "in", readings[: warm * sensors])], Clock(MIN_TIME))
    started = time.process_time()
    for batch in readings[warm * sensors :].iter_slices(20_000):
        node.process([Batch(Kind.READING, "in", batch)], Clock(MIN_TIME))
        fitting -= time.process_time()
        for job in node.fit_jobs(64):
            node.install(node.fit(job))
        fitting += time.process_time()
    node.process([], Clock(MIN_TIME))
    spent, count = time.process_time() - started, readings.height - warm * sensors
    return count / (spent - fitting), count / spent, sum(t.nbytes for t in node.tables.values()) / sensors


def print_speed(tables: dict[str, pl.DataFrame]) -> None:
    peer = refit_rate(tables["1850"]["temperature"].to_numpy())
    print(f"statsmodels refitted at every reading: {peer:.0f} readings/s.\n")
    print(
        f"| Model | Readings/s | Times the peer | With refits | Series at {INTERVAL} s on two cores | Bytes a series |"
    )
    print("|---|---|---|---|---|---|")
    for name, model in MODELS.items():
        rate, overall, size = node_rates(model())
        fleet = 2 * overall * INTERVAL
        print(f"| {name} | {rate:,.0f} | {rate / peer:,.0f} | {overall:,.0f} | {fleet:,.0f} | {size:,.0f} |")


def print_flagged(tables: dict[str, pl.DataFrame]) -> None:
    readings = pl.concat(harness.series(t["temperature"], t["time"], name) for name, t in tables.items())
    print("\n| Sofia temperatures flagged | Defaults | `wrong_values` |\n|---|---|---|")
    for name, model in MODELS.items():
        shares = [harness.run(model(preset=p), readings)["outlier"].mean() for p in (None, "wrong_values")]
        print(f"| {name} |", " | ".join(f"{share:.2%}" for share in shares), "|")


def flagged_in_sofia(settings: Settings) -> str:
    """For the detectors that are slow to fit: the first four sensors only."""
    shares = [
        harness.run(settings, harness.series(t["temperature"], t["time"]))
        .drop_nulls("score")["outlier"]
        .mean()
        for t in list(sofia(data_dir()).values())[:4]
    ]
    return "\nScored temperatures flagged, by Sofia sensor: " + ", ".join(f"{share:.1%}" for share in shares)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["speed", "flagged", *RULES], help="one table, not all")
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS, help="of the places to cut gaps at")
    parser.add_argument("--every-k", action="store_true", help="print all 450 cells of each grid")
    parser.add_argument(
        "--paper",
        type=int,
        nargs="?",
        const=CHOSEN[0],
        choices=WINDOWS,
        help="in place of the grids, refit ARIMA at every reading, with this window: minutes for each seed",
    )
    arguments, tables = parser.parse_args(), sofia(data_dir())
    for name, print_table in (("speed", print_speed), ("flagged", print_flagged)):
        if arguments.only in (None, name):
            print_table(tables)
    for rule in RULES:
        if arguments.only in (None, rule):
            sets = sample_sets(tables, rule, arguments.seeds)
            if arguments.paper:
                print_refitted(rule, sets, arguments.paper)
            else:
                print_grid(rule, sets, arguments.every_k)


if __name__ == "__main__":
    main()
