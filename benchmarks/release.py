"""This checkout beside another, such as an earlier release: `python -m benchmarks.release FOLDER [PART...]`.

Both run in this environment. The parts are `scan`, `json`, `million` and `follow`.
"""

import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.fleet import plain_graph
from oddflow.records.times import SECOND
from tests.launch import ROOT, write_flow
from tests.servers.influxdb import InfluxDB

_READ_JSON = """
import json, sys, time
import polars as pl
from oddflow.connectors.push.formats import decoded, read_messages
from oddflow.node import harness
from oddflow.specs.files import FileIn
from oddflow.specs.http import HttpIn

point = lambda i: {"time": 1_740_000_000 + i // 100, "sensor": f"s{i % 100}", "temperature": i / 7, "humidity": i % 90}
lines = [json.dumps(point(i)) for i in range(300_000)]
open(sys.argv[1], "w").write("\\n".join(lines))
messages = decoded([line.encode() for line in lines[:50_000]]).with_columns(
    precision=pl.lit(""), bare=False, named=False, naming_topic=pl.lit(None, pl.String)
)

def seconds(work):
    started = time.process_time()
    work()
    return time.process_time() - started

file = lambda: list(harness.drain(harness.make(FileIn(path=sys.argv[1]))))
pushed = lambda: read_messages(messages, HttpIn(), "UTC")
print(json.dumps([min(seconds(work) for _ in range(4)) for work in (file, pushed)]))
"""


def start(checkout: Path, scratch: Path, *arguments: object) -> subprocess.Popen[str]:
    """Python in that checkout, with compiled kernels of its own."""
    cache = str(scratch / "cache")
    environment = os.environ | {
        "PYTHONPATH": str(checkout),
        "NUMBA_CACHE_DIR": cache,
        "ODDFLOW_CACHE_DIR": cache,
    }
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(
        command, cwd=checkout, env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    )


def output(checkout: Path, scratch: Path, *arguments: object) -> str:
    with start(checkout, scratch, *arguments) as process:
        text = process.communicate()[0]
    assert process.returncode == 0, f"{arguments} failed in {checkout}"
    return text


def scan(checkout: Path, scratch: Path) -> dict[str, float]:
    seconds = []
    for _ in range(8):
        started = time.perf_counter()
        output(checkout, scratch, "-m", "oddflow", "scan", ROOT / "flows/samples/greenhouse.csv")
        seconds.append(time.perf_counter() - started)
    return {"Seconds of the first scan": seconds[0], "Seconds of later scans": statistics.median(seconds[1:])}


def flat_json(checkout: Path, scratch: Path) -> dict[str, float]:
    file, pushed = json.loads(output(checkout, scratch, "-c", _READ_JSON, scratch / "points.jsonl"))
    return {"CPU seconds for 300,000 JSON lines": file, "CPU seconds for 50,000 JSON messages": pushed}


def million(checkout: Path, scratch: Path) -> dict[str, float]:
    """This checkout with `lean`, and the other at its default."""
    for sensors in (50, 10**6):  # The first compiles the kernels.
        nodes = plain_graph(True, sensors=sensors, readings=100)
        if checkout != ROOT:
            del nodes["detect"]["lean"]
        flow = write_flow(scratch / str(sensors), nodes, state="state")
        summary = json.loads(output(checkout, scratch, "-m", "oddflow", "run", flow, "--log-format", "json"))
    return {"Microseconds per reading of a million sensors": 1e6 * summary["seconds"] / summary["readings"]}


def _report(server: InfluxDB, bucket: str, seconds: int) -> float:
    """100,000 series report every 30 s, and 1% of them are 100 s behind. Gives the server's CPU time."""
    before, began = server.cpu_seconds(), time.time()
    for second in range(int(began), int(began) + seconds):
        time.sleep(max(second - time.time(), 0))
        due = range(second % 30, 100_000, 30)
        server.write(
            bucket, [f"m,id={s} v={second % 7} {(second - 100 * (s % 100 == 0)) * SECOND}" for s in due]
        )
    return server.cpu_seconds() - before


@contextlib.contextmanager
def _following(checkout: Path, scratch: Path, server: InfluxDB, bucket: str) -> Iterator[None]:
    source = {"type": "influxdb.in", "url": server.url, "bucket": bucket, "measurement": "m", "start": "-3m"}
    nodes = {"in": source | {"wires": ["kept"]}, "kept": {"type": "select", "fields": "v"}}
    with start(checkout, scratch, "-m", "oddflow", "run", write_flow(scratch, nodes), "--local") as process:
        try:
            yield
            assert process.poll() is None, f"the flow ended in {checkout}"
        finally:
            process.kill()


def follow(checkout: Path, scratch: Path) -> dict[str, float]:
    with InfluxDB(scratch / "influxdb") as server:
        bucket = server.database()
        _report(server, bucket, 30)
        writing = _report(server, bucket, 30) / 30
        with _following(checkout, scratch, server, bucket):
            _report(server, bucket, 30)
            both = _report(server, bucket, 150) / 150
    return {"Cores of InfluxDB for following 100,000 series": both - writing}


PARTS = {"scan": scan, "json": flat_json, "million": million, "follow": follow}


def main(other: str, *names: str) -> None:
    print("| Figure | Other | This | Ratio |\n|---|---|---|---|")
    for name in names or PARTS:
        figures = []
        for checkout in (Path(other).resolve(), ROOT):
            with tempfile.TemporaryDirectory() as scratch:
                figures.append(PARTS[name](checkout, Path(scratch)))
        theirs, ours = figures
        for what, figure in ours.items():
            print(f"| {what} | {theirs[what]:.2f} | {figure:.2f} | {figure / theirs[what]:.2f} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else print("Skipped: name the folder of another checkout.")
