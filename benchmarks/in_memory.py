"""Runs nodes on readings that are at hand, through the real runtime."""

from typing import Any

import polars as pl

from oddflow.cli.scan_flow import flow_of
from oddflow.evaluation.in_memory import Given, run_in_memory


def records_of(readings: pl.DataFrame, nodes: dict[str, dict[str, Any]], wanted: str) -> pl.DataFrame:
    """Every node that no other is wired to gets the readings."""
    wired = {name for node in nodes.values() for name in node.get("wires", ())}
    source = {"type": "simulate.in", "wires": [name for name in nodes if name not in wired]}
    flow = flow_of("given", {"readings": source, **nodes})
    return run_in_memory(flow, {"readings": Given(readings=readings)}, {wanted})[wanted]
