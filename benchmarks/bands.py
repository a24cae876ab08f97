"""ARIMA, GAM and LOESS bands: speed beside a refit per reading, and the paper's grid on gaps in the Sofia data."""

import argparse
import time
import warnings
from collections.abc import Callable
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
from oddflow.records.times import DAWN, MINUTE
from oddflow.specs.bands import ArimaSettings, BandSettings, GamSettings, LoessSettings
from oddflow.specs.simulate import SimulateIn

MODELS = {"ARIMA": ArimaSettings, "GAM": GamSettings, "LOESS": LoessSettings}
WINDOWS, KS = (10, 20, 30, 50, 100), range(1, 31)
SAMPLES, HALF, LEAD = 29, 75, 100
GAP = 15 * MINUTE
CUT = 144  # six hours of readings
INTERVAL = 150  # seconds between a Sofia sensor's readings


def sofia(root: Path) -> dict[str, pl.DataFrame]:
    tables = {}
    for path in sorted((root / "sofia").glob("*.csv")):
        table = pl.read_csv(path, try_parse_dates=True, infer_schema_length=None)
        table = table.with_columns(time=pl.col("timestamp").dt.epoch("ns"))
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


def cut_gaps(tables: dict[str, pl.DataFrame], keep: Callable[[np.ndarray], bool]) -> list[np.ndarray]:
    """Six hours cut out at seeded random places, kept by the sizes of the sample's steps."""
    random, samples = np.random.default_rng(0), []
    while len(samples) < SAMPLES:
        table = tables[random.choice(list(tables))]
        end = int(random.integers(table.height))
        sample = _sample(table, end, end + CUT)
        if sample is not None and keep(np.abs(np.diff(sample[LEAD:]))):
            samples.append(sample)
    return samples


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
        verdicts = harness.step(node, [Batch(Kind.READING, "in", readings)], Clock(DAWN))
        flags = verdicts.sort("sensor", "time")["outlier"].to_numpy().reshape(len(samples), -1)
        return point_score(flags[:, window:].ravel(), labels)

    return score


def gap_settings(model: type[BandSettings], window: int, k: float, **more: int) -> BandSettings:
    at_once = {"swap_after": 0} if model.fitted else {}
    return model(preset="missing_data", k=k, **{model.window_setting: window}, **at_once, **more)


def print_grid(title: str, samples: list[np.ndarray], every_k: bool) -> None:
    print(f"\n{title}: best F1 (its k) by window. Target for ARIMA: 0.95; paper: 1.0.\n")
    print("| Model |", " | ".join(map(str, WINDOWS)), "|\n|---|" + "---|" * len(WINDOWS))
    scorers, lines = {window: gap_scorer(samples, window) for window in WINDOWS}, []
    for name, model in MODELS.items():
        grid = np.array([[scorers[w](gap_settings(model, w, k)).f1 for k in KS] for w in WINDOWS])
        print(f"| {name} |", " | ".join(f"{row.max():.3f} ({KS[row.argmax()]})" for row in grid), "|")
        lines += [
            f"| {name} {w} | " + " | ".join(f"{f1:.2f}" for f1 in row) + " |"
            for w, row in zip(WINDOWS, grid, strict=True)
        ]
    if every_k:
        print("\n| F1 at k |", " | ".join(map(str, KS)), "|\n|---|" + "---|" * len(KS))
        print("\n".join(lines))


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
    harness.step(node, [Batch(Kind.READING, "in", readings[: warm * sensors])], Clock(DAWN))
    started = time.process_time()
    for batch in readings[warm * sensors :].iter_slices(20_000):
        node.process([Batch(Kind.READING, "in", batch)], Clock(DAWN))
        fitting -= time.process_time()
        for job in node.fit_jobs(64):
            node.install(node.fit(job))
        fitting += time.process_time()
    node.process([], Clock(DAWN))
    spent, count = time.process_time() - started, readings.height - warm * sensors
    return count / (spent - fitting), count / spent, sum(t.nbytes for t in node.tables.values()) / sensors


def print_speed(tables: dict[str, pl.DataFrame]) -> None:
    peer = refit_rate(tables["1850"]["temperature"].to_numpy())
    print(f"statsmodels refitted at every reading: {peer:.0f} readings/s. Target: 500 times that.\n")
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
    parser.add_argument("--every-k", action="store_true", help="print all 450 cells of each grid")
    parser.add_argument("--paper", action="store_true", help="also refit ARIMA at every reading: minutes")
    arguments, tables = parser.parse_args(), sofia(data_dir())
    print_speed(tables)
    print_flagged(tables)
    print_grid("Cut gaps whose step stands out", cut_gaps(tables, stands_out), arguments.every_k)
    print_grid("Cut gaps with a step of 2 degrees or more", cut_gaps(tables, moved), arguments.every_k)
    print_grid("The longest real gaps", natural_gaps(tables), arguments.every_k)
    if arguments.paper:
        score = gap_scorer(cut_gaps(tables, stands_out), 100)(
            gap_settings(ArimaSettings, 100, 12, refit_every=1)
        )
        print(f"\nARIMA, `missing_data` and `refit_every: 1`, on the first samples: F1 {score.f1:.3f}")


if __name__ == "__main__":
    main()
