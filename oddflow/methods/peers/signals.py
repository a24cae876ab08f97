"""Tells from a group's summaries whether its members are gauges, counters or angles."""

import math
from typing import Any

import numpy as np

from oddflow.records.compiled import kernel_helper

AUTO, GAUGE, COUNTER, ANGLE = range(4)
SIGNALS = ("auto", "gauge", "counter", "angle")

# Buckets before a group can be counters: a temperature too only rises for a morning.
WATCHED = 24

GROUP = np.dtype(
    [
        *((name, np.int64) for name in ("time", "buckets", "signal")),
        *((name, np.int64) for name in ("readings", "rises", "falls", "resets", "wraps", "beyond")),
    ]
)


@kernel_helper
def observe(group: Any, summary: Any) -> None:
    group.readings += summary.readings
    group.rises += summary.rises
    group.falls += summary.falls
    group.resets += summary.resets
    group.wraps += summary.wraps
    group.beyond += summary.beyond


@kernel_helper
def classify(group: Any) -> int:
    """The group's kind of signal. It keeps a kind on weaker evidence than it takes one, as a change costs a warm-up."""
    passes_north = group.wraps >= 3 and 1000 * group.wraps >= group.readings and group.beyond < group.wraps
    if 100 * group.beyond < group.readings and (passes_north or group.signal == ANGLE):
        return ANGLE
    rises = group.rises * (2 if group.signal == COUNTER else 1)
    if group.buckets >= WATCHED and rises > WATCHED + 10 * group.falls + 4 * group.resets:
        return COUNTER
    return GAUGE


@kernel_helper
def value_of(summary: Any, signal: int) -> float:
    """What is compared with the neighbours; NaN for a counter that has no increase yet."""
    if signal == COUNTER:
        return float(summary.increase / summary.hours) if summary.hours > 0 else math.nan
    return float(summary.heading if signal == ANGLE else summary.mean)
