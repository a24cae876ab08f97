"""The daily cycle on top of a trend: one sine wave, fitted to the means of the last days' three-hour spans."""

import math
from typing import Any

import numpy as np

from oddflow.records.compiled import Array, kernel_helper, record
from oddflow.records.times import DAY, HOUR

SPAN, A_DAY = 3 * HOUR, 8
# The weight of one span in the estimate, which so remembers about four days.
RATE = 1 / 32

CYCLE = record(
    span=np.int64, total=np.float64, means=(np.float64, A_DAY + 1), sine=np.float64, cosine=np.float64,
    power=np.float64, count=np.int32, run=np.int32, fits=np.int32,
)  # fmt: skip
# A mean over a span flattens the wave by this much.
_FLATTENED = math.sin(math.pi / A_DAY) / (math.pi / A_DAY)


@kernel_helper
def _angle(time: int) -> float:
    return 2 * math.pi * (time % DAY) / DAY


@kernel_helper
def add(cycle: Any, time: int, value: float) -> None:
    span = time // SPAN
    if cycle.count and span != cycle.span:
        _close(cycle, cycle.means)
        cycle.run, cycle.total, cycle.count = cycle.run if span == cycle.span + 1 else 0, 0.0, 0
    cycle.span, cycle.total, cycle.count = span, cycle.total + value, cycle.count + 1


@kernel_helper
def _close(cycle: Any, means: Array) -> None:
    """The mean of the day around a span holds the trend and none of the cycle."""
    for i in range(A_DAY):
        means[i] = means[i + 1]
    means[A_DAY], cycle.run = cycle.total / cycle.count, min(cycle.run + 1, 1000)
    if cycle.run > A_DAY:
        day = (means[0] + means[A_DAY]) / 2
        for i in range(1, A_DAY):
            day += means[i]
        swing = (means[A_DAY // 2] - day / A_DAY) / _FLATTENED
        angle = _angle((cycle.span - A_DAY // 2) * SPAN + SPAN // 2)
        cycle.fits = min(cycle.fits + 1, 1000)
        rate = max(1 / cycle.fits, RATE)
        cycle.sine += rate * (2 * swing * math.sin(angle) - cycle.sine)
        cycle.cosine += rate * (2 * swing * math.cos(angle) - cycle.cosine)
        cycle.power += rate * (2 * swing * swing - cycle.power)


@kernel_helper
def amplitude(cycle: Any) -> float:
    """0 unless the wave explains most of how the series moves within a day."""
    square = cycle.sine**2 + cycle.cosine**2
    return math.sqrt(square) if cycle.fits >= A_DAY and square > 0.5 * cycle.power else 0.0


@kernel_helper
def wave(cycle: Any, time: int, width: int) -> float:
    """Its mean over this width around the time."""
    angle, half = _angle(time), math.pi * max(width, 1) / DAY
    return float((cycle.sine * math.sin(angle) + cycle.cosine * math.cos(angle)) * math.sin(half) / half)
