"""The records that every node type is tried on."""

import functools

import numpy as np
import polars as pl

from oddflow.flows.registry import node_types
from oddflow.node import harness
from oddflow.records import frames
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.records.times import DAY, MINUTE

START, EVERY, LENGTH = 20_000 * DAY, 5 * MINUTE, 700
SENSORS = {"plain": 1, "pair": 2, 'hall 1, "east"\\б': 3, "silent": 1}


@functools.cache
def readings():
    """Sensors of several widths with a cycle, spikes, a lasting change, a frozen stretch, a gap and a NaN."""
    random, parts = np.random.default_rng(7), []
    ticks = np.arange(LENGTH)
    for sensor, width in SENSORS.items():
        values = 20 + np.sin(ticks / 288 * 2 * np.pi)[:, None] + random.normal(0, 0.2, (LENGTH, width))
        values[[330, 380, 610, 660], 0] += 9
        values[420:] += 6 + random.normal(0, 0.5, (LENGTH - 420, width))
        values[520:560, -1] = values[520, -1]
        values[200, 0] = np.nan
        kept = (ticks < 470) | (ticks > 500) | (sensor != "silent")
        names = ["temperature", "humidity", "pressure"][:width]
        parts.append(harness.series(values[kept].round(2), (START + EVERY * ticks)[kept], sensor, names))
    return pl.concat(parts).sort("time", maintain_order=True)


@functools.cache
def changes():
    times = pl.col("time").is_in([START + 430 * EVERY, START + 436 * EVERY])
    chosen = readings().filter(times, sensor="pair", field="temperature")
    return chosen.with_columns(distance=1.0, key="sid").select(frames.SCHEMAS[Kind.CHANGE].keys())


@functools.cache
def verdicts():
    return harness.run(node_types()["detect.auto"](), readings())


def for_node(model):
    if Kind.READING not in model.takes:
        extra = [Batch(Kind.CHANGE, "drift", changes())] if Kind.CHANGE in model.takes else []
        return [Batch(Kind.VERDICT, "detect", verdicts()), *extra]
    extra = [Batch(Kind.CHANGE, "drift", changes())] if model.gives is Kind.VERDICT else []
    return [Batch(Kind.READING, "readings", readings()), *extra]


def canonical(frame):
    """Records in an order that does not depend on how they were made."""
    frame = frame.drop("hidden", strict=False)
    return frame.sort(frame.columns)
