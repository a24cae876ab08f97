"""Speed of `file.in` and `file.out` beside polars, and the memory that sorting a large file takes."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import polars as pl

from oddflow.node import harness
from oddflow.records.frames import Batch, as_text_times
from oddflow.records.kinds import COLUMNS, Kind
from oddflow.records.times import DAY, MINUTE
from oddflow.specs.files import FileIn, FileOut

FIELDS = ["temperature", "humidity", "pressure", "current"]
ROWS = 500_000
PEAK_MEMORY = """
import sys, psutil
from oddflow.node import harness
from oddflow.specs.files import FileIn
import threading, time
peak, process = 0, psutil.Process()
def watch():
    global peak
    while True:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.02)
threading.Thread(target=watch, daemon=True).start()
for _ in harness.drain(harness.make(FileIn(path=sys.argv[1]))):
    pass
print(peak // 2**20)
"""


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def wide_table(part: int = 0) -> pl.DataFrame:
    """100 sensors, one after another, so that every reading must be moved."""
    row = np.arange(ROWS)
    values = np.random.default_rng(part).normal(20, 5, (len(FIELDS), ROWS)).round(2)
    return pl.DataFrame(
        {"time": 20_000 * DAY + row % (ROWS // 100) * MINUTE, "sensor": row // (ROWS // 100) + 100 * part}
        | dict(zip(FIELDS, values, strict=True))
    ).with_columns(sensor=pl.format("sensor-{}", "sensor"))


def read_all(path: Path) -> int:
    return sum(frame.height for frame in harness.drain(harness.make(FileIn(path=path))))


def reading(folder: Path) -> None:
    table = wide_table()
    as_text_times(table).write_csv(folder / "in.csv")
    as_text_times(table).write_ndjson(folder / "in.jsonl")
    table.cast({"time": pl.Datetime("ns")}).write_parquet(folder / "in.parquet")
    line = pl.format(
        "air,id={} " + ",".join(f"{name}={{}}" for name in FIELDS) + " {}", "sensor", *FIELDS, "time"
    )
    table.select(line).write_csv(folder / "in.lp", include_header=False, quote_style="never")
    read_all(folder / "in.parquet")
    for suffix in ["csv", "jsonl", "lp", "parquet"]:
        seconds = cpu_seconds(lambda suffix=suffix: read_all(folder / f"in.{suffix}"))  # type: ignore[misc]
        print(f"| file.in, .{suffix} | {ROWS * len(FIELDS) / seconds / 1e6:.1f} M readings/s |")
    peer = pl.scan_csv(folder / "in.csv", try_parse_dates=True).unpivot(index=["time", "sensor"]).sort("time")
    print(f"| polars alone, .csv | {ROWS * len(FIELDS) / cpu_seconds(peer.collect) / 1e6:.1f} M readings/s |")


def writing(folder: Path) -> None:
    readings = wide_table().unpivot(index=["time", "sensor"], variable_name="field").sort("time")
    value = pl.col("value")
    verdicts = readings.with_columns(
        expected=value / 1.01, lower=value / 1.1, upper=value * 1.1, score=value / 37, outlier=value > 37
    ).with_columns(kind=pl.when("outlier").then(pl.lit("spike")))

    def write(path: Path) -> None:
        sink = harness.make(FileOut(path=path), inputs=frozenset({Kind.VERDICT}))
        sink.open()
        for part in verdicts.select(COLUMNS[Kind.VERDICT]).iter_slices(100_000):
            sink.write(Batch(Kind.VERDICT, "detect", part))
        sink.flush()
        sink.close()

    for suffix in ["parquet", "csv", "jsonl"]:
        seconds = cpu_seconds(lambda suffix=suffix: write(folder / f"out.{suffix}"))  # type: ignore[misc]
        print(f"| file.out, .{suffix} | {verdicts.height / seconds / 1e6:.1f} M verdicts/s |")


def memory(folder: Path) -> None:
    path = folder / "large.csv"
    for part in range(10):
        with path.open("ab") as file:
            as_text_times(wide_table(part)).write_csv(file, include_header=part == 0)
        if part in (1, 9):
            peak = subprocess.check_output([sys.executable, "-c", PEAK_MEMORY, path], text=True).strip()
            size = (
                f"{(part + 1) * ROWS * len(FIELDS) // 10**6} M readings, {path.stat().st_size // 2**20} MiB"
            )
            print(f"| file.in peak memory, {size} | {peak} MiB |")


def main() -> None:
    print("| Measure | Result |\n|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for measure in (reading, writing, memory):
            measure(Path(folder))


if __name__ == "__main__":
    main()
