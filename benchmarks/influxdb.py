"""InfluxDB to InfluxDB, beside a plain script that only reads the same points and writes the same results."""

import json
import tempfile
import time
from pathlib import Path
from urllib.parse import urlencode

import polars as pl

from benchmarks.fleet import load_simulated, rate
from oddflow.connectors.influxdb.points import record_lines
from oddflow.node import harness
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.records.times import MINUTE, parse_moment
from oddflow.specs.auto import AutoSettings
from oddflow.specs.simulate import SimulateIn
from tests.servers.influxdb import InfluxDB, call

FLEET = {"sensors": 2000, "readings": 1000}
START, STOP, TICKS_A_SLICE = "2025-01-06", "2025-01-10", 50


def prepared_results() -> list[bytes]:
    """The lines that the flow writes, made beforehand so that the script pays nothing for them."""
    readings = pl.concat(harness.drain(harness.make(SimulateIn(**FLEET)))).filter(pl.col("value").is_finite())
    lines = record_lines(Batch(Kind.VERDICT, "detect", harness.run(AutoSettings(), readings)), "test", False)
    return [lines[at : at + 20_000].str.join("\n").item().encode() for at in range(0, len(lines), 20_000)]


def plain_script(server: InfluxDB, bucket: str, bodies: list[bytes]) -> float:
    results, points, width = server.database(), 0, TICKS_A_SLICE * 5 * MINUTE
    started = time.perf_counter()
    for start in range(parse_moment(START, 0), parse_moment(STOP, 0), width):
        query = f"SELECT * FROM fleet WHERE time >= {start} AND time < {start + width}"
        reply = json.loads(call(f"{server.url}/query?{urlencode({'db': bucket, 'q': query, 'epoch': 'ns'})}"))
        points += sum(len(series["values"]) for series in reply["results"][0].get("series", []))
    for body in bodies:
        call(f"{server.url}/write?db={results}", body)
    return points / (time.perf_counter() - started)


def flow(server: InfluxDB, bucket: str, folder: Path) -> float:
    source = {"type": "influxdb.in", "url": server.url, "bucket": bucket, "measurement": "fleet"}
    nodes = {
        "readings": source | {"start": START, "stop": STOP, "wires": ["detect"]},
        "detect": {"type": "detect.auto", "wires": ["results"]},
        "results": {"type": "influxdb.out", "url": server.url, "bucket": server.database()},
    }
    return rate(folder, nodes)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch, InfluxDB(Path(scratch, "influxdb")) as server:
        bucket = server.database()
        load_simulated(server, bucket, **FLEET)
        script, ours = plain_script(server, bucket, prepared_results()), flow(server, bucket, Path(scratch))
    print("| Who | Points/s | Share of the script's rate |\n|---|---|---|")
    print(f"| plain script | {script:,.0f} | |\n| oddflow on Ray | {ours:,.0f} | {ours / script:.0%} |")


if __name__ == "__main__":
    main()
