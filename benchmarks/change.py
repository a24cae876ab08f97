"""How well the change tests find changes, and what retraining on them is worth.

python -m benchmarks.change [changes] [quiet] [fleet] [hindsight] [outliers] [real] [costs]
"""

import sys
import time
from collections.abc import Callable, Iterator

import numpy as np
import polars as pl

from benchmarks import corpora, tran
from benchmarks.data import data_dir
from benchmarks.incidents import sofia_readings
from oddflow.connectors.simulator.source import labels
from oddflow.evaluation.scores import point_score
from oddflow.node import harness
from oddflow.node.base import Clock, Processor
from oddflow.node.settings import Settings
from oddflow.records.compiled import Array
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.records.times import DAY, MIN_TIME
from oddflow.specs.change import AvgSettings, DlisSettings
from oddflow.specs.classic import OcsvmSettings, PcaSettings
from oddflow.specs.detector import FittedSettings
from oddflow.specs.simulate import SimulateIn

Rows = Iterator[tuple[str, str]]

TESTS = (DlisSettings, AvgSettings)
DETECTORS = (PcaSettings, OcsvmSettings)
PAPER = {"window": tran.WINDOW, "slide": tran.SLIDE}
FIELDS = ["temperature", "humidity", "pressure"]
# A change answers a simulated one if it comes within this many readings.
GRACE = 500


def numbered(values: Array, sensor: str = "s") -> pl.DataFrame:
    """Readings a second apart, so that a time tells a position."""
    return harness.series(values, np.arange(len(values)) * 10**9, sensor)


def simulated(fleet: SimulateIn) -> pl.DataFrame:
    return pl.concat(harness.drain(harness.make(fleet)))


def feed(
    node: Processor[Settings], readings: pl.DataFrame, changes: pl.DataFrame | None = None
) -> pl.DataFrame:
    batches = [Batch(Kind.READING, "readings", readings)]
    if changes is not None:
        batches.append(Batch(Kind.CHANGE, "drift", changes))
    return harness.step(node, batches, Clock(MIN_TIME))


def changes() -> Rows:
    for kind in tran.SHIFTS:
        results: dict[type[Settings], list[float]] = {test: [] for test in TESTS}
        for seed in range(3):
            stream = tran.stream(kind, [50_000] * 21, 2, seed)
            readings = numbered(stream.values)
            for test, scores in results.items():
                found = harness.run(test(**PAPER), readings)["time"].to_numpy() // 10**9
                scores.append(tran.weighted_f1(stream.starts[1:], found))
        for test in TESTS:
            figure = f"{np.mean(results[test]):.3f} (worst seed {min(results[test]):.3f})"
            yield f"wF1, {kind}, {test.type_name}", figure


def quiet() -> Rows:
    for name, settings, sensors in (("window 10,000", PAPER, 1), ("defaults", {}, 100)):
        found, millions = dict.fromkeys(TESTS, 0), 5
        for million in range(millions):
            parts = np.split(tran.stream("mean", [1_000_000], 2, 100 + million).values, sensors)
            readings = pl.concat(numbered(part, str(i)) for i, part in enumerate(parts))
            for test in TESTS:
                found[test] += harness.run(test(**settings), readings).height
        for test, count in found.items():
            what = f"False changes per million stationary readings, {name}, {test.type_name}"
            yield what, f"{count / millions:.1f}"


def fleet() -> Rows:
    for interval in ("1s", "1m", "5m", "15m", "1h"):
        settings = SimulateIn(sensors=100, readings=9000, interval=interval, seed=1)
        readings, actual = (
            simulated(settings),
            labels(settings).filter(kind="change").select("sensor", "start"),
        )
        for test in TESTS:
            found = harness.run(test(), readings)
            delay = (pl.col("time") - pl.col("start")) // settings.interval
            hits = found.join(actual, on="sensor").with_columns(delay=delay)
            hits = hits.filter(pl.col("delay").is_between(0, GRACE)).unique(["sensor", "start"], keep="first")
            figure = (
                f"{hits.height} of {actual.height}, median delay {hits['delay'].median():.0f},"
                f" {found.height - hits.height} others"
            )
            yield f"Simulated changes found, a reading every {interval}, {test.type_name}", figure


def _worst(settings: FittedSettings, values: Array) -> Array:
    """The readings that a model fitted on their whole distribution ranks highest, by scikit-learn alone."""
    from sklearn.decomposition import PCA
    from sklearn.svm import OneClassSVM

    points = PCA(whiten=True).fit_transform(values)
    if isinstance(settings, OcsvmSettings):
        svm = OneClassSVM(nu=settings.nu, gamma=settings.gamma / values.shape[1]).fit(points[::12])
        scores = -svm.decision_function(points)
    else:
        scores = (points**2).sum(axis=1)
    return scores > np.quantile(scores, 1 - tran.OUTLIER_SHARE)


def _outlier_stream(kind: str) -> tran.Stream:
    return tran.stream(kind, list(np.random.default_rng(0).integers(25_000, 100_000, 7)), 5, 0)


def hindsight() -> Rows:
    """The paper's protocol: the window after a change is judged afterwards, by the model fitted on it."""
    settings = PcaSettings(train_size=tran.WINDOW, swap_after=0)
    for kind in tran.SHIFTS:
        stream = _outlier_stream(kind)
        found = harness.run(DlisSettings(**PAPER), numbered(stream.values))["time"].to_numpy() // 10**9
        truth = np.concatenate(
            [_worst(settings, part) for part in np.split(stream.values, stream.starts[1:])]
        )
        scores = [
            harness.run(settings, numbered(np.concatenate([part[: tran.WINDOW], part])))["score"][
                -len(part) :
            ]
            for part in np.split(stream.values, found + 1)
        ]
        figure = f"{tran.outlier_f1(pl.concat(scores).to_numpy(), truth):.3f}, {len(scores)} fits"
        spans = [
            (tran.outlier_f1(part.to_numpy(), actual), len(part) - tran.WINDOW)
            for part, actual in zip(scores, np.split(truth, found + 1), strict=True)
        ]
        within = sum(f1 * windows for f1, windows in spans) / sum(windows for _, windows in spans)
        figure += f" ({within:.3f} without the windows that span a retrain)"
        yield f"Outlier F1, {kind}, detect.pca, by the paper's protocol", figure


def outliers() -> Rows:
    """As a flow runs: each reading is judged when it comes, by the old model until the new one is fitted."""
    for kind in tran.SHIFTS:
        stream = _outlier_stream(kind)
        readings = numbered(stream.values)
        found = harness.run(DlisSettings(**PAPER), readings)
        for settings in (
            PcaSettings(train_size=tran.WINDOW),
            OcsvmSettings(train_size=tran.WINDOW, support_vectors=160),
        ):
            truth = np.concatenate(
                [_worst(settings, part) for part in np.split(stream.values, stream.starts[1:])]
            )
            for way, told, every in (
                ("on change", found, None),
                ("never", None, None),
                ("every 10,000", None, 10_000),
            ):
                node = harness.make(settings.model_copy(update={"refit_every": every}))
                f1 = tran.outlier_f1(feed(node, readings, told)["score"].to_numpy(), truth)
                figure = f"{f1:.3f}, {node.counts['fits']} fits"
                yield f"Outlier F1, {kind}, {settings.type_name}, retrained {way}", figure


def real() -> Rows:
    readings = pl.concat(sofia_readings(path.stem) for path in sorted((data_dir() / "sofia").glob("*.csv")))
    spans = readings.group_by("sensor").agg(span=pl.col("time").max() - pl.col("time").min())
    weeks = sum(spans["span"]) / (7 * DAY)
    for test in TESTS:
        rates = [
            harness.run(test(), part).height / weeks
            for part in (readings, *(readings.filter(field=field) for field in FIELDS))
        ]
        figure = f"{rates[0]:.1f} (one field alone: {min(rates[1:]):.1f} to {max(rates[1:]):.1f})"
        yield f"Sofia, changes per sensor and week, {test.type_name}", figure
    rate = harness.run(DlisSettings(allow_wander=False), readings).height / weeks
    yield "Sofia, the same for change.dlis with `allow_wander: false`", f"{rate:.1f}"
    found, recordings = harness.run(DlisSettings(), readings), corpora.skab(data_dir())
    for detector in DETECTORS:
        for way, told, every in (
            ("on change", found, None),
            ("never", None, None),
        ):
            scored = feed(harness.make(detector(refit_every=every)), readings, told).drop_nulls("score")
            yield (
                f"Sofia, readings flagged, {detector.type_name}, retrained {way}",
                f"{scored['outlier'].mean():.1%}",
            )
        flags = [
            harness.run(
                detector(train_size=400, swap_after=0), numbered(np.column_stack(list(one.fields.values())))
            )
            for one in recordings
        ]
        actual = np.concatenate([one.labels[400:] for one in recordings])
        flagged = np.concatenate([verdicts["outlier"].to_numpy()[400:] for verdicts in flags])
        figure = f"{point_score(flagged, actual).f1:.2f} at {flagged[~actual].mean():.1%}"
        yield f"SKAB, F1 and false alarms, {detector.type_name}", figure


def costs() -> Rows:
    for width in (1, 3):
        settings = SimulateIn(sensors=500, readings=2000 // width + 600, fields=FIELDS[:width], fault_rate=0)
        batches = list(harness.drain(harness.make(settings)))
        for model in (*TESTS, *DETECTORS):
            feed(harness.make(model()), batches[0].head(width))
            node, spent = harness.make(model()), []
            for batch in batches:
                started = time.process_time()
                feed(node, batch)
                spent.append((time.process_time() - started) / batch.height * width)
            size = sum(table.nbytes for table in node.tables.values()) / settings.sensors
            figure = f"{np.median(spent[-5:]) * 1e9:.0f} ns a reading, {size:,.0f} bytes a sensor"
            yield f"Cost, {model.type_name}, fields: {width}", figure


def main() -> None:
    parts: list[Callable[[], Rows]] = [changes, quiet, fleet, hindsight, outliers, real, costs]
    print("| What | Measured |\n|---|---|")
    for part in parts:
        if part.__name__ in (sys.argv[1:] or [part.__name__]) and (part is not real or data_dir().is_dir()):
            for row in part():
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
