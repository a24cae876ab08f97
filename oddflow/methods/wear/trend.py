"""Projects a series to its limit. Values are taken relative to the limit, and signed so that trouble is above 0.

Readings are averaged in buckets, and the trend is fitted anew whenever one closes.
"""

import math
from typing import Any

import numpy as np

from oddflow.methods.wear import cycle as daily
from oddflow.records.compiled import Array, kernel, kernel_helper, record
from oddflow.records.times import HOUR

BUCKETS_A_HORIZON, KEPT, FEWEST = 12, 48, 6
# The window starts at one horizon, and grows until the slope's standard error is this share of it.
PRECISION = 0.3
# A rise is a trend when a random walk with the series' own steps would need this many deviations to make it.
EVIDENCE = 4.0
# This many are enough after several horizons in which it has come most of the way.
LESSER_EVIDENCE = 2.0
# A fall of this many times the largest step so far is a refill or a replacement.
REFILL = 3.0
# A series has turned back when it has fallen by this share of what its peak had left to the limit.
TURN = 0.7
# Before this many buckets, and with a horizon of hours before a day, a rise may be half of any cycle.
SETTLED = 18
# The relative error of a projected time that remains with an exact fit, as wear does not keep its pace.
PACE_ERROR = 0.4
# A warning is withdrawn after this many buckets that put the crossing beyond so many horizons.
DOUBTS, WITHDRAWN_BEYOND = 12, 2.5
# In deviations, the ends of an 80% interval.
_ENDS = 1.2816

# What a reading brings: nothing new, a warning, its withdrawal, its end after the crossing.
WARNS, WITHDRAWN, OVER = 1, 2, 3

SERIES = record(
    bucket=np.int64, offsets=np.float64, total=np.float64, before=np.float64, previous=np.float64,
    expected=np.int64, spread=np.float64, level=np.float64, step=np.float64,
    # The highest level so far, and the highest from which it has turned back by itself.
    peak=np.float64, ceiling=np.float64,
    count=np.int32, kept=np.int32, buckets=np.uint8, seen=np.uint8, doubts=np.uint8,
    projected=np.bool_, has_ceiling=np.bool_, warning=np.bool_, crossed=np.bool_, came=np.bool_,
)  # fmt: skip
BUCKET = record(time=np.int64, value=np.float64)


@kernel_helper
def _line(x: Array, y: Array, first: int, end: int) -> tuple[float, float, float, float]:
    """The slope, its standard error, and the means of x and y."""
    count = end - first
    mean_x = mean_y = xx = xy = yy = 0.0
    for i in range(first, end):
        mean_x, mean_y = mean_x + x[i] / count, mean_y + y[i] / count
    for i in range(first, end):
        dx, dy = x[i] - mean_x, y[i] - mean_y
        xx, xy, yy = xx + dx * dx, xy + dx * dy, yy + dy * dy
    error = math.sqrt(max(yy - xy * xy / xx, 0.0) / (count - 2) / xx)
    return xy / xx, error, mean_x, mean_y


@kernel_helper
def _evidence(y: Array, count: int) -> tuple[float, float]:
    """How unlike a random walk's the latest rise is, and the size of that walk's steps."""
    step = math.inf
    # Noise and cycles count for less over a longer lag, and a walk's steps do not.
    for lag in range(1, min(count // 5, 8) + 1):
        bends = 0.0
        for i in range(2 * lag, count):
            bends += (y[i] - 2 * y[i - lag] + y[i - 2 * lag]) ** 2
        step = min(step, math.sqrt(bends / (count - 2 * lag) / (2 * lag)))
    best = 0.0
    for length in range(FEWEST - 1, count):
        best = max(best, (y[count - 1] - y[count - 1 - length]) / math.sqrt(length))
    # A few steps give a poor estimate of their size.
    return best / max(step, 1e-300) / (1 + 4 / count), step


@kernel_helper
def _project(series: Any, x: Array, y: Array, count: int, swing: float) -> float:
    """Horizons from the last bucket until the top of the daily swing reaches the limit; infinite if it does not."""
    length = min(BUCKETS_A_HORIZON, count)
    slope, error, mean_x, mean_y = _line(x, y, count - length, count)
    while length < count and error > PRECISION * slope:
        length = min(length * 3 // 2, count)
        slope, error, mean_x, mean_y = _line(x, y, count - length, count)
    series.level, bend = mean_y - slope * mean_x, 0.0
    if count - length >= FEWEST // 2:
        earlier, its_error, its_x, _ = _line(x, y, max(count - 2 * length, 0), count - length)
        wandering = series.step * BUCKETS_A_HORIZON / math.sqrt(length)
        if abs(slope - earlier) > 2 * max(math.hypot(error, its_error), wandering):
            bend = (slope - earlier) / (mean_x - its_x)
    # Wear that has sped up need not keep doing so, while a rise that slows is likely to level off.
    bend *= 0.25 if bend > 0 else 1.0
    now, left = slope - bend * mean_x, max(-series.level - swing, 0.0)
    reach = now * now + 2 * bend * left
    if slope <= 0 or now <= 0 or reach <= 0:
        return math.inf
    series.spread = min(math.hypot(PACE_ERROR, 1.5 * error / slope), 1.5)
    return float(2 * left / (now + math.sqrt(reach)))


@kernel_helper
def _remember(series: Any, buckets: Array, time: int, mean: float) -> None:
    fall = buckets[max(series.kept - 1, 0)].value - mean
    if series.kept >= FEWEST and fall > 2 * series.step:
        largest = 0.0
        for i in range(1, series.kept):
            largest = max(largest, abs(buckets[i].value - buckets[i - 1].value))
        if fall > REFILL * largest:
            series.kept, series.has_ceiling, series.doubts = 0, False, DOUBTS
    if series.kept == KEPT:
        for i in range(1, KEPT):
            buckets[i - 1].time, buckets[i - 1].value = buckets[i].time, buckets[i].value
        series.kept -= 1
    series.peak = max(series.peak, mean) if series.kept else mean
    if series.peak - mean > -TURN * series.peak:
        series.ceiling, series.has_ceiling = series.peak, series.peak < 0
    buckets[series.kept].time, buckets[series.kept].value = time, mean
    series.kept, series.buckets = series.kept + 1, min(series.buckets + 1, KEPT)


@kernel_helper
def _fit(series: Any, buckets: Array, cycle: Any, horizon: int, x: Array, y: Array) -> None:
    count, swing = series.kept, daily.amplitude(cycle)
    last, width = buckets[count - 1], horizon // BUCKETS_A_HORIZON
    series.projected, series.level = False, last.value
    if (
        count < FEWEST
        or series.buckets < SETTLED
        or (horizon >= 4 * HOUR and not cycle.fits and series.buckets < KEPT)
    ):
        return
    for i in range(count):
        x[i], y[i] = (buckets[i].time - last.time) / horizon, buckets[i].value
        if swing:
            y[i] -= daily.wave(cycle, buckets[i].time, width)
    evidence, series.step = _evidence(y, count)
    come_far = count == KEPT and last.value - buckets[0].value > -2.5 * (last.value + swing)
    if evidence < (LESSER_EVIDENCE / 2 if series.warning else LESSER_EVIDENCE if come_far else EVIDENCE):
        return
    ahead = _project(series, x, y, count, swing)
    # What rises no further than where it turned back before is a cycle.
    cycles = series.has_ceiling and series.peak <= (1 - TURN / 3) * series.ceiling
    if ahead > 100 or (cycles and not series.warning):
        return
    series.projected, series.expected = True, last.time + int(min(ahead * horizon, 1e18))
    if swing:
        for _ in range(24):
            if daily.wave(cycle, series.expected, 0) > 0.8 * swing:
                break
            series.expected += HOUR


@kernel_helper
def _decide(series: Any, time: int, horizon: int) -> int:
    left = series.expected - time if series.projected else 1000.0 * horizon
    series.crossed = series.level >= 0 or (series.crossed and series.level > -6 * series.step)
    series.came = series.warning and (series.came or series.crossed)
    if not series.warning:
        series.warning, series.doubts = left <= horizon and not series.crossed, 0
        return WARNS if series.warning else 0
    series.doubts = 0 if series.crossed or left <= WITHDRAWN_BEYOND * horizon else series.doubts + 1
    series.warning = series.doubts < DOUBTS
    return 0 if series.warning else OVER if series.came else WITHDRAWN


@kernel
def follow(
    all_series: Array, all_buckets: Array, cycles: Array, horizon: int, rows: Array, times: Array, values: Array,
    news: Array, warnings: Array, crossed: Array, probability: Array, expected: Array, ends: Array,
) -> None:  # fmt: skip
    """Write each reading's prediction. `ends` gets the interval, or zeros where no crossing is in sight."""
    width, x, y = max(horizon // BUCKETS_A_HORIZON, 1), np.empty(KEPT), np.empty(KEPT)
    for i in range(len(rows)):
        series, time, value = all_series[rows[i]], times[i], values[i]
        if not math.isnan(value):
            bucket = time // width
            if series.count and bucket != series.bucket:
                series.kept *= bucket > series.bucket  # Time steps back after a timestamp far in the future.
                middle = series.bucket * width + int(series.offsets / series.count)
                _remember(series, all_buckets[rows[i]], middle, series.total / series.count)
                _fit(series, all_buckets[rows[i]], cycles[rows[i]], horizon, x, y)
                news[i], series.count, series.total, series.offsets = (
                    _decide(series, time, horizon),
                    0,
                    0.0,
                    0.0,
                )
            # The median of three takes out a stray reading.
            low, high = min(series.before, series.previous), max(series.before, series.previous)
            steady = min(max(value, low), high) if series.seen == 2 else value
            series.before, series.previous, series.seen = series.previous, value, min(series.seen + 1, 2)
            series.bucket, series.count, series.total = bucket, series.count + 1, series.total + steady
            series.offsets += time - bucket * width
            daily.add(cycles[rows[i]], time, steady)
        warnings[i], crossed[i], expected[i] = series.warning, series.crossed, time + horizon
        if series.crossed:
            probability[i], expected[i] = 1.0, time
        elif series.projected:
            left, factor = max(series.expected - time, width // 2 + 1), math.exp(_ENDS * series.spread)
            probability[i] = 0.5 * math.erfc(math.log(left / horizon) / series.spread / math.sqrt(2))
            expected[i] = time + left
            ends[0, i] = time + int(max(left / factor - width / 2, 0.0))
            ends[1, i] = time + int(min(left * factor + width / 2, 4e18))
