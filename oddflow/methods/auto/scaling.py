"""A series' origin, unit, resolution and interval.

Values are kept as (value - origin) / unit, so that tiny and huge series fit in single precision.
"""

import math
from typing import Any

from oddflow.methods.auto.parameters import SEED
from oddflow.methods.interval import learn_interval
from oddflow.records.compiled import Array, kernel_helper, record

SCALE = record(
    count="i8",
    time="i8",
    origin="f8",
    unit="f8",  # 0 until the value has changed
    previous="f8",  # the last value as it came
    age="f8",  # seconds for which the series has reported, without its silences
    interval="f4",  # seconds
    elapsed="f4",  # between the last reading and the one before,
    stretch="f4",  # and that in intervals
    resolution="f4",
    changes="f4",
    slower="u1",  # readings in a row at one new, longer interval
)

LARGEST = 1e15
TRUSTED_CHANGES = 6  # Before this many, the smallest change may be a fault and not the resolution.
SLOWER, SLOWER_READINGS = 3.0, 3  # This many readings in a row at this many intervals are a new rate.


@kernel_helper
def seed(scale: Any, first: Array, value: float, elapsed: float) -> None:
    """Start from the median of the first few values, so that a wild one among them leaves no trace.

    `first` is room for those values, which are kept in order.
    """
    scale.interval = elapsed if scale.count <= 2 else math.sqrt(scale.interval * elapsed)
    place = scale.count - 1
    while place > 0 and first[place - 1] > value:
        first[place] = first[place - 1]
        place -= 1
    first[place] = value
    scale.previous = value
    if scale.count == SEED:
        scale.origin = first[SEED // 2]
        scale.unit = 0.5 * (first[SEED - 2] - first[1])


@kernel_helper
def pass_time(scale: Any, elapsed: float) -> bool:
    """Returns whether the series has just settled on a slower rate."""
    stretch = elapsed / scale.interval
    steady = scale.slower == 0 or 0.8 < stretch / scale.stretch < 1.25
    scale.slower = (scale.slower + 1 if steady else 1) if stretch > SLOWER else 0
    scale.elapsed, scale.stretch = elapsed, stretch
    scale.age += min(elapsed, 10 * scale.interval)
    if scale.slower >= SLOWER_READINGS:
        scale.interval, scale.slower = elapsed, 0
        return True
    rate = max(1 / 64, 1 / (scale.count - SEED + 3))
    scale.interval = learn_interval(scale.interval, elapsed, rate)
    return False


@kernel_helper
def history_weight(scale: Any) -> float:
    """What one reading counts for as history. A day shows no more of a series for being read more often."""
    return float(min(max(scale.interval / 300, 0.2), 1.0))


@kernel_helper
def unit_of(scale: Any) -> float:
    return float(scale.unit) if scale.unit > 0 else 1.0


@kernel_helper
def resolution_of(scale: Any, value: float) -> float:
    """The smallest step that the sensor is known to make, in the series' unit. Sets that unit if need be."""
    if scale.unit == 0:
        scale.unit = abs(value - scale.origin)
    resolution = scale.resolution if scale.changes > 0 else 1.0
    if scale.changes < TRUSTED_CHANGES:
        resolution = min(resolution, assumed_resolution(scale))
    return float(resolution)


@kernel_helper
def assumed_resolution(scale: Any) -> float:
    """For a series that has hardly changed."""
    return float(0.022 * abs(scale.origin) / unit_of(scale) + 0.01)


@kernel_helper
def scaled(scale: Any, difference: float) -> float:
    return min(max(difference / unit_of(scale), -LARGEST), LARGEST)


@kernel_helper
def note_change(scale: Any, change: float) -> None:
    change = max(abs(change), 1 / LARGEST)
    scale.resolution = min(change, scale.resolution) if scale.changes > 0 else change
    scale.changes += 1
