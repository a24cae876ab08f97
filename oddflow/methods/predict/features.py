"""What a predictor remembers of a series, and the features it makes of that.

The history is a ring with a row per channel. Every feature is near 0 on an ordinary reading, whatever the unit. A
feature's factor sets how quickly it is learned: the many lags are small, so that chance is not mistaken for a sign.
"""

import math

import numpy as np

from oddflow.records.compiled import Array, kernel

# Channels of the history. The hidden units come last, so that more of them only append features.
# RUN counts the outliers in a row that end here.
STEP, BURST, RESIDUAL, SURPRISE, RUN, HIDDEN = range(6)
# The channels from this one on are features as they are, once for each reading of the pattern.
LAGGED = RESIDUAL

# The features before those. On an outlier only the first group is used, and never otherwise.
IN_RUN, PEAK, FADE, CROWD, LENGTHS = range(5)
RUN_ENDS = (1, 2, 3, 4, 6, 10, 20)  # of the classes of run length
BIAS, AFTER_RUN, RECENT, SHAPES = range(LENGTHS + len(RUN_ENDS) + 1, LENGTHS + len(RUN_ENDS) + 5)
SPANS = 3
RISE, FALL, STILL, RESTLESS = range(4)
SUMMARIES = SHAPES + 4 * SPANS

MEMORY = 200  # readings over which usual sizes are averaged
LIMIT = 4.0  # no feature is further from 0, in its usual sizes

SERIES = np.dtype(
    [
        ("time", np.int64),
        ("intervals", np.int64, 3),
        ("count", np.int64),  # verdicts
        ("judged", np.int64),  # verdicts with a score
        ("streak", np.int64),  # of those, since the detector last warmed up
        ("ordinary", np.int64),  # of those, the ones that were not outliers
        ("field", np.uint64),
        *((name, np.float64) for name in ("value", "step", "residual")),
        *((name, np.float32) for name in ("score", "score_spread", "burst", "rate")),
        ("mixed", np.bool_),
    ],
    align=True,
)
UNIT = np.dtype([("mean", np.float32), ("spread", np.float32), ("last", np.float32)])


def feature_count(pattern: int, hidden: int) -> int:
    return SUMMARIES + (HIDDEN - LAGGED + hidden) * pattern


@kernel
def _relative(amount: float, usual: float) -> float:
    return min(max(amount / usual, -LIMIT), LIMIT) if usual > 0 else 0.0


@kernel
def _follow(usual: float, amount: float, weight: float) -> float:
    """A running mean of sizes, which one wild value moves little."""
    size = min(abs(amount), 2 * LIMIT * usual) if usual > 0 and weight < 0.1 else abs(amount)
    return usual + weight * (size - usual)


@kernel
def rhythm(series: np.void, time: int) -> int:
    """Note a reading's time, and return the median of the last three intervals, or 0 before the first."""
    intervals = series["intervals"]
    if series["count"] and time > series["time"]:
        if intervals[0] == 0:
            intervals[1] = intervals[0] = time - series["time"]
        intervals[2], intervals[1], intervals[0] = intervals[1], intervals[0], time - series["time"]
    series["time"] = time
    series["count"] += 1
    first, second, third = intervals[0], intervals[1], intervals[2]
    return int(max(min(first, second), min(max(first, second), third)))


@kernel
def remember(
    series: np.void, units: Array, history: Array, at: int,
    value: float, residual: float, score: float, field: np.uint64, hidden: Array,
) -> None:  # fmt: skip
    """Put a verdict into column `at` of the history. `value` is NaN for an invalid reading."""
    outlier = score > 1
    series["judged"] += 1
    series["streak"] += 1
    series["rate"] += (outlier - series["rate"]) / min(series["judged"], 10 * MEMORY)
    series["burst"] += (outlier - series["burst"]) / 32
    run = outlier * min(history[RUN, (at - 1) & (history.shape[1] - 1)] + 1, 1000)
    for channel in range(len(history)):
        history[channel, at] = 0
    history[RUN, at], history[BURST, at] = run, math.sqrt(series["burst"] + 1e-4) - 0.01
    if math.isnan(value):
        return

    # A multivariate detector's verdicts speak of one field and then another, so their values do not compare.
    # Steps are then those of the liveliest hidden unit, or without one, of the residual.
    if series["ordinary"] and field != series["field"] and not series["mixed"]:
        series["mixed"], series["ordinary"] = True, 0
    series["ordinary"] += not outlier
    weight = 0.0 if outlier else 1 / min(series["ordinary"], MEMORY)
    value = residual if series["mixed"] else value
    step, liveliest = value - series["value"], 0.0
    series["field"], series["value"] = field, value
    for j in range(len(units)):
        unit, activity = units[j], hidden[j] if j < len(hidden) and math.isfinite(hidden[j]) else 0.0
        if series["mixed"] and unit["spread"] > liveliest:
            step, liveliest = activity - unit["last"], unit["spread"]
        away = activity - unit["mean"]
        history[HIDDEN + j, at] = _relative(away, unit["spread"]) * 0.15
        unit["last"], unit["mean"] = activity, unit["mean"] + weight * away
        unit["spread"] = _follow(unit["spread"], away * (1 - weight), weight)
    step = step if series["ordinary"] > 1 else 0.0

    history[STEP, at] = _relative(step, series["step"])
    history[RESIDUAL, at] = _relative(residual, series["residual"]) * 0.35
    if outlier:
        history[SURPRISE, at] = min(math.log(score), 2.0)
        return
    history[SURPRISE, at] = max(_relative(score - series["score"], 2 * series["score_spread"]), 0.0) * 0.35
    series["step"] = _follow(series["step"], step, weight)
    series["residual"] = _follow(series["residual"], residual, weight)
    series["score"] += weight * (score - series["score"])
    series["score_spread"] = _follow(series["score_spread"], score - series["score"], weight)


@kernel
def describe(history: Array, at: int, pattern: int, features: Array) -> None:
    """The features of the pattern that ends in column `at`. The ring's length is a power of two."""
    mask = history.shape[1] - 1
    for j in range(len(features)):
        features[j] = 0
    run, outliers = history[RUN, at], False
    if run:
        length = 0
        for end in RUN_ENDS:
            length += run > end
        features[IN_RUN], features[LENGTHS + length] = 1, 1.5
        features[PEAK], features[CROWD] = history[SURPRISE, at] - 0.3, history[BURST, at]
        features[FADE] = history[SURPRISE, at] - history[SURPRISE, (at - 1) & mask] if run > 1 else 0.0
        return
    for lag in range(pattern):
        outliers |= history[RUN, (at - lag) & mask] > 0
    for channel in range(LAGGED, len(history)):
        # What outliers look like says little about what comes before them.
        weight, first = 0.25 if outliers else 1.0, SUMMARIES + (channel - LAGGED) * pattern
        for lag in range(pattern):
            known = history[channel, (at - lag) & mask]
            features[first + lag] = min(known, 1.0) if channel == RUN else weight * known
    features[BIAS], features[AFTER_RUN], features[RECENT] = 1, outliers, history[BURST, at]
    if outliers:
        return

    # Shapes that no weighted sum of readings can show, over the last `pattern` steps and one and two fewer.
    total = squares = 0.0
    for steps in range(1, pattern + 1):
        step = history[STEP, (at - steps + 1) & mask]
        total, squares = total + step, squares + step * step
        if steps > 1 and pattern - steps < SPANS:
            mean = total / steps
            scatter = math.sqrt(max(squares - total * mean, 0.0) / (steps - 1))
            steadiness = mean / (scatter + 0.1)
            first = SHAPES + 4 * (pattern - steps)
            features[first + RISE] = min(max(1.5 * (steadiness - 0.4), 0.0), 2.5)
            features[first + FALL] = min(max(1.5 * (-steadiness - 0.4), 0.0), 2.5)
            features[first + STILL] = max(4 * (0.6 - scatter), 0.0)
            features[first + RESTLESS] = max(scatter - 2, 0.0)
