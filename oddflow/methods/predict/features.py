"""What a predictor remembers of a series, and the features it makes of that.

The history is a ring with a row per channel. Every feature is near 0 on an ordinary reading, whatever the unit.
"""

import math

import numpy as np

from oddflow.records.compiled import Array, kernel

# Channels of the history. The hidden units come last, so that more of them only append features.
STEP, BURST, RESIDUAL, SURPRISE, OUTLIER, HIDDEN = range(6)
# The channels from this one on are features as they are, once for each reading of the pattern.
LAGGED = RESIDUAL

# The features before those: three constants, how often outliers have come of late, and shapes of the pattern.
BIAS, IN_RUN, AFTER_RUN, RECENT, SHAPES = range(5)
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
UNIT = np.dtype([("mean", np.float32), ("spread", np.float32)])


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
    for channel in range(len(history)):
        history[channel, at] = 0
    history[OUTLIER, at], history[BURST, at] = outlier, math.sqrt(series["burst"] + 1e-4) - 0.01
    if math.isnan(value):
        return

    # A multivariate detector's verdicts speak of one field and then another, so only their residuals compare.
    if series["ordinary"] and field != series["field"] and not series["mixed"]:
        series["mixed"], series["ordinary"] = True, 0
    value = residual if series["mixed"] else value
    step = value - series["value"] if series["ordinary"] else 0.0
    series["field"], series["value"] = field, value
    history[STEP, at] = _relative(step, series["step"])
    history[RESIDUAL, at] = _relative(residual, series["residual"]) / 2
    history[SURPRISE, at] = max(_relative(score - series["score"], 2 * series["score_spread"]), 0.0) / 2

    weight = 0.0
    if not outlier:
        series["ordinary"] += 1
        weight = 1 / min(series["ordinary"], MEMORY)
        series["step"] = _follow(series["step"], step, weight)
        series["residual"] = _follow(series["residual"], residual, weight)
        series["score"] += weight * (score - series["score"])
        series["score_spread"] = _follow(series["score_spread"], score - series["score"], weight)
    for j in range(len(units)):
        unit = units[j]
        away = (hidden[j] if j < len(hidden) and math.isfinite(hidden[j]) else 0.0) - unit["mean"]
        history[HIDDEN + j, at] = _relative(away, unit["spread"]) / 4
        unit["mean"] += weight * away
        unit["spread"] = _follow(unit["spread"], away * (1 - weight), weight)


@kernel
def describe(history: Array, at: int, pattern: int, features: Array) -> None:
    """The features of the pattern that ends in column `at`. The ring's length is a power of two."""
    mask = history.shape[1] - 1
    in_run, outliers = history[OUTLIER, at], 0.0
    for lag in range(pattern):
        outliers += history[OUTLIER, (at - lag) & mask]
    after_run = outliers > 0 and not in_run
    for channel in range(LAGGED, len(history)):
        # What outliers look like says little about what comes before them.
        weight = float(in_run) if channel == OUTLIER else 0.25 if outliers else 1.0
        for lag in range(pattern):
            features[SUMMARIES + (channel - LAGGED) * pattern + lag] = (
                weight * history[channel, (at - lag) & mask]
            )
    for j in range(SUMMARIES):
        features[j] = 0
    features[BIAS], features[IN_RUN], features[AFTER_RUN] = 1, 2 * in_run, after_run
    features[RECENT] = history[BURST, at]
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
            features[first + RISE] = min(max(2 * (steadiness - 0.3), 0.0), 2.0)
            features[first + FALL] = min(max(2 * (-steadiness - 0.3), 0.0), 2.0)
            features[first + STILL] = max(3 * (0.7 - scatter), 0.0)
            features[first + RESTLESS] = max(scatter - 2, 0.0)
