"""The one-step forecast: a blend of simple predictors, weighted by how well each has done on this series."""

import math
from typing import Any

import numpy as np

from oddflow.methods.auto.state import EXPERTS, KNOWN_LEVELS, part

CLOCKLESS = 5  # The predictors before this one use no profile.
ERROR_RATE = 1 / 256
LEVEL_PATIENCE = 2.0  # A level stays familiar for this many times as long as the series spent there.


@part
def guesses(series: Any, daily: float, weekly: float) -> tuple[Any, ...]:
    """Each predictor's guess, as a change from the last value."""
    last = series.last
    quick = series.quick - last
    daily_step = daily - series.last_daily
    by_day = quick if math.isnan(daily) else daily + series.daily_offset - last
    return (
        np.float32(0),
        np.float32(0.7 * (last - series.before_last)),
        np.float32(quick),
        np.float32(series.calm - last),
        np.float32(series.trend_level + series.trend - last),
        np.float32(0.0 if math.isnan(daily_step) else daily_step),
        np.float32(by_day),
        np.float32(by_day if math.isnan(weekly) else weekly + series.weekly_offset - last),
    )


@part
def blend(series: Any, guessed: tuple[Any, ...]) -> tuple[float, float]:
    """The forecast, and what it would be without the profiles."""
    errors = series.errors
    best = errors[0]
    for expert in range(CLOCKLESS):
        best = min(best, errors[expert])
    total = weights = clockless = np.float32(0)
    for expert in range(EXPERTS):
        if expert == CLOCKLESS:
            clockless = total / weights
        weight = min((best + np.float32(1e-20)) / (errors[expert] + np.float32(1e-20)), np.float32(8))
        weight *= weight
        weight *= weight
        weight *= weight
        total += weight * guessed[expert]
        weights += weight
    return series.last + total / weights, series.last + clockless


@part
def rate_guesses(series: Any, guessed: tuple[Any, ...], value: float, clip: float) -> None:
    rate = np.float32(max(ERROR_RATE, 1 / series.age))
    change, most = np.float32(value - series.last), np.float32(clip)
    errors = series.errors
    for expert in range(EXPERTS):
        errors[expert] += rate * (min(abs(change - guessed[expert]), most) - errors[expert])


@part
def momentum(series: Any) -> float:
    """0 if the errors are mostly measuring noise, up to 1 if the series tends to keep on moving as it did."""
    return min(max(3 - 2.5 * series.errors[1] / (series.errors[0] + 1e-30), 0.0), 1.0)


@part
def follow(series: Any, value: float, daily: float, weekly: float) -> None:
    series.before_last, series.last = series.last, value
    series.quick += 0.3 * (value - series.quick)
    series.calm += 0.05 * (value - series.calm)
    miss = value - series.trend_level - series.trend
    series.trend_level += series.trend + 0.4 * miss
    series.trend += 0.08 * miss
    if not math.isnan(daily):
        rate = 1.0 if math.isnan(series.last_daily) else 0.1
        series.daily_offset += rate * (value - daily - series.daily_offset)
    if not math.isnan(weekly):
        series.weekly_offset += 0.1 * (value - weekly - series.weekly_offset)
    series.last_daily = daily


@part
def move_to(series: Any, value: float, daily: float, weekly: float) -> None:
    """Start every predictor afresh from `value`."""
    series.last = series.before_last = series.quick = series.calm = series.trend_level = value
    series.trend = series.run = 0
    series.daily_offset = 0.0 if math.isnan(daily) else value - daily
    series.weekly_offset = 0.0 if math.isnan(weekly) else value - weekly


@part
def nearest_part(level: Any, value: float) -> float:
    """A level is known both by where the series entered it and by where it left."""
    return level.value if abs(value - level.value) < abs(value - level.entry) else level.entry


@part
def find_level(series: Any, value: float, limit: float, width: float) -> int:
    """The remembered level that a jump to `value` lands on, or -1."""
    for slot in range(KNOWN_LEVELS):
        level = series.levels[slot]
        near = min(max(limit * level.scale, width), 0.4 * abs(value - series.last))
        if level.visits > 0 and abs(value - nearest_part(level, value)) < near:
            return slot
    return -1


@part
def is_familiar(series: Any, level: Any) -> bool:
    """Whether the series has spent enough time at a level, and recently enough, to go back unremarked."""
    proven = level.visits > 1 or level.left_at == series.here.left_at
    return proven and series.count - level.left_at < LEVEL_PATIENCE * level.dwell * min(level.visits, 8)


@part
def change_level(series: Any, slot: int, value: float) -> None:
    """Remember the level being left, in place of the one arrived at (`slot`) or else of the least used."""
    here = series.here
    dwell, visits, scale = here.dwell + series.count - here.left_at, here.visits + 1, series.recent_scale
    here.dwell = here.visits = 0
    if slot >= 0:
        here.dwell, here.visits = series.levels[slot].dwell, series.levels[slot].visits
        series.recent_scale = series.levels[slot].scale
    else:
        least = math.inf
        for other in range(KNOWN_LEVELS):
            use = series.levels[other].dwell / (1 + series.count - series.levels[other].left_at)
            if use < least:
                slot, least = other, use
    level = series.levels[slot]
    level.value, level.scale, level.dwell, level.visits = series.quick, scale, dwell, visits
    level.entry, here.entry = here.entry, value
    level.left_at = here.left_at = series.count
