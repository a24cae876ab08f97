"""`detect.autoencoder` on the paper's experiments, how often it flags, and its speed beside HalfSpaceTrees."""

import time
from collections.abc import Sequence

import numpy as np
import polars as pl
from sklearn.metrics import roc_auc_score

from benchmarks.data import data_dir
from benchmarks.reunanen import as_readings, gauss, real_sets, swap_fields
from benchmarks.rivals import trees_rate
from oddflow.node import harness
from oddflow.records.compiled import Array
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.specs.autoencoder import AutoencoderSettings
from oddflow.specs.simulate import SimulateIn

DEFAULTS = AutoencoderSettings.model_validate({})
PAPER = AutoencoderSettings.model_validate(
    {"hidden": 2, "learning_rate": 0.1, "smoothing": 0.1, "deviations": 3, "warm_up": 0, "robust": False}
)
SENSORS, WARM_READINGS, TIMED_READINGS = 10_000, 260, 100


def auroc(settings: AutoencoderSettings, sensors: Sequence[tuple[Array, Array]]) -> float:
    """The mean over sensors, of their scored readings."""
    verdicts = harness.run(settings, as_readings([values for values, _ in sensors]))
    areas = []
    for own, (_, labels) in zip(verdicts.partition_by("sensor"), sensors, strict=True):
        scored = own["score"].is_not_null().to_numpy()
        if labels[scored].any():
            areas.append(roc_auc_score(labels[scored], own["score"].drop_nulls()))
    return float(np.mean(areas))


def flagged(settings: AutoencoderSettings, readings: pl.DataFrame) -> float:
    return float(harness.run(settings, readings).drop_nulls("score")["outlier"].to_numpy().mean())


def node_cost(fields: int) -> tuple[float, float]:
    """Whole readings per CPU second of calibrated, interleaved sensors, and bytes of state for each."""
    fleet = {"sensors": SENSORS, "readings": WARM_READINGS + TIMED_READINGS, "fields": list("abcd")[:fields]}
    source, detector = harness.make(SimulateIn.model_validate(fleet)), harness.make(DEFAULTS)
    seen, timed, spent = 0, 0, 0.0
    while True:
        chunk = source.read()
        started = time.process_time()
        given = detector.process([Batch(Kind.READING, "input", chunk.readings)], chunk.clock).height
        if seen >= SENSORS * WARM_READINGS:
            timed, spent = timed + given, spent + time.process_time() - started
        seen += given
        if chunk.clock.final:
            return timed / spent, sum(table.nbytes for table in detector.tables.values()) / SENSORS


def print_accuracy() -> None:
    random = np.random.default_rng(1)
    print("| Figure | Defaults | The paper's settings |\n|---|---|---|")

    def row(name: str, sensors: Sequence[tuple[Array, Array]]) -> None:
        print(f"| AUROC, {name} | {auroc(DEFAULTS, sensors):.2f} | {auroc(PAPER, sensors):.2f} |")

    for name, sensors in real_sets(data_dir()).items():
        copies = sensors * (10 if len(sensors) == 1 else 1)
        row(f"{name}, swapped fields", [swap_fields(values, random) for values in copies])
        alike = [(values - values.mean(0)) / (values.std(0) + 1e-12) for values in copies]
        row(f"{name}, swapped after standardising", [swap_fields(values, random) for values in alike])
        readings = as_readings(sensors)
        shares = [flagged(settings, readings) for settings in (DEFAULTS, PAPER)]
        print(f"| Flagged, {name} as it is | {shares[0]:.2%} | {shares[1]:.2%} |")
    noise = as_readings([random.normal(size=(50_000, width)) for width in (1, 2, 3, 4)])
    shares = [flagged(settings, noise) for settings in (DEFAULTS, PAPER)]
    print(f"| Flagged, Gaussian noise | {shares[0]:.3%} | {shares[1]:.2%} |")
    for kind in range(1, 5):
        row(f"GAUSS{kind}", [gauss(kind, width, random) for width in (2, 3, 4, 5) * 5])


def main() -> None:
    print_accuracy()
    print("\n| Fields | Readings/s | HalfSpaceTrees | Ratio | Bytes a sensor |\n|---|---|---|---|---|")
    for fields in (1, 4):
        (rate, size), peer = node_cost(fields), trees_rate(fields)
        print(f"| {fields} | {rate:,.0f} | {peer:,.0f} | {rate / peer:.0f} | {size:.0f} |")


if __name__ == "__main__":
    main()
