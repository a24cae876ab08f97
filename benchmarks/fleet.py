"""Simulated fleets for the benchmarks of whole flows."""

from pathlib import Path
from typing import Any

import polars as pl

from oddflow.node import harness
from oddflow.specs.simulate import SimulateIn
from tests.launch import Oddflow, write_flow
from tests.servers.influxdb import InfluxDB


def load_simulated(server: InfluxDB, bucket: str, **settings: Any) -> int:
    """Store a fleet in the measurement `fleet`. Returns the number of readings."""
    count = 0
    for readings in harness.drain(harness.make(SimulateIn(**settings), batch_size=50_000)):
        finite = readings.filter(pl.col("value").is_finite())
        line = pl.format("fleet,sensor={} {}={} {}", "sensor", "field", "value", "time")
        server.write(bucket, finite.select(line.str.join("\n")).item())
        count += finite.height
    return count


def plain_graph(lean: bool = False, **source: Any) -> dict[str, dict[str, Any]]:
    return {
        "readings": {"type": "simulate.in", **source, "wires": ["detect"]},
        "detect": {"type": "detect.auto", "lean": lean, "wires": ["incidents"]},
        "incidents": {"type": "incidents", "wires": ["log"]},
        "log": {"type": "file.out", "path": "incidents.parquet"},
    }


def launch(folder: Path, nodes: dict[str, Any], **runtime: Any) -> Oddflow:
    """On an embedded Ray, with checkpoints. Running again in the same folder continues the flow."""
    return Oddflow("run", write_flow(folder, nodes, state="state", runtime=runtime), "--log-format", "json")


def rate(folder: Path, nodes: dict[str, Any], **runtime: Any) -> float:
    """Readings per second from the first batch to the last checkpoint; starting the actors is left out."""
    with launch(folder, nodes, **runtime) as process:
        summary = process.summary()
    return summary["readings"] / summary["seconds"]
