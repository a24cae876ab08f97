"""10,000 sensors change at once and are retrained on Ray, while 10,000 others go on."""

import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.fleet import launch
from oddflow.records.times import MINUTE

CHANGING, STEADY, READINGS, CHANGE_AT, TRAIN_SIZE = 10_000, 10_000, 1800, 1200, 100


def write_fleet(path: Path) -> None:
    sensors = CHANGING + STEADY
    values = np.random.default_rng(0).normal(size=(READINGS, sensors)).astype(np.float32)
    values[CHANGE_AT:, :CHANGING] += 20
    names = pl.Series([f"{'changing' if i < CHANGING else 'steady'}-{i}" for i in range(sensors)])
    times = pl.Series(np.repeat(1_700_000_000 * 10**9 + MINUTE * np.arange(READINGS), sensors))
    columns = {"time": times.cast(pl.Datetime("ns")), "value": values.ravel()}
    pl.DataFrame(columns | {"sensor": names.gather(np.tile(np.arange(sensors), READINGS))}).write_parquet(
        path
    )


def main() -> None:
    nodes = {
        "readings": {"type": "file.in", "path": "fleet.parquet", "sensor": "sensor", "wires": ["detect"]},
        "detect": {"type": "detect.pca", "train_size": TRAIN_SIZE, "wires": ["drift", "verdicts"]},
        "drift": {"type": "change.dlis", "retrain": "detect"},
        "verdicts": {"type": "file.out", "path": "verdicts.parquet"},
    }
    with tempfile.TemporaryDirectory() as scratch:
        write_fleet(Path(scratch, "fleet.parquet"))
        samples = []
        with launch(Path(scratch), nodes) as process:
            while process.process.poll() is None:
                if (status := process.status()).get("readings"):
                    samples.append((status["readings"], status["waiting"], process.memory()))
                time.sleep(0.5)
            summary = process.summary()
        changing = pl.col("sensor").str.starts_with("changing")
        verdicts = pl.scan_parquet(Path(scratch, "verdicts.parquet"))
        last = verdicts.filter(pl.col("time") == pl.col("time").max(), changing)
        retrained = last.filter(pl.col("expected") > 15).select(pl.len()).collect().item()
        written = verdicts.select(pl.len()).collect().item()
    read, waiting, memory = np.array(samples).T
    storm = read > CHANGE_AT * (CHANGING + STEADY)
    print("| Figure | Measured |\n|---|---|")
    print(f"| Sensors that end with a model of their new level | {retrained:,} of {CHANGING:,} |")
    print(f"| Verdicts | {written:,} of {summary['readings']:,} |")
    print(f"| Most readings in mailboxes during the storm | {waiting[storm].max():,} |")
    before, during = memory[~storm].max() / 1e9, memory[storm].max() / 1e9
    print(f"| Peak memory before and during it | {before:.2f}, {during:.2f} GB |")


if __name__ == "__main__":
    main()
