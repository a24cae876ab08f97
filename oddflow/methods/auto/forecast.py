"""The one-step forecast: a blend of simple predictors, weighted by how well each has done on this series."""

import math
from typing import Any

import numpy as np

from oddflow.methods.auto.state import EXPERTS, KNOWN_LEVELS, compiled

ERROR_RATE = 1 / 256
LEVEL_PATIENCE = 3.0
LEVEL_TOLERANCE = 1.0


@compiled
def guesses(series: Any, daily: float, weekly: float) -> tuple[float, ...]:
    """Each predictor's guess, as a change from the last value."""
    last = series.last
    quick = series.quick - last
    daily_step = daily - series.last_daily
    by_day = quick if math.isnan(daily) else daily + series.daily_offset - last
    return (
        0.0,
        0.7 * (last - series.before_last),
        quick,
        series.calm - last,
        series.trend_level + series.trend - last,
        0.0 if math.isnan(daily_step) else daily_step,
        by_day,
        by_day if math.isnan(weekly) else weekly + series.weekly_offset - last,
    )


@compiled
def blend(series: Any, guessed: tuple[float, ...]) -> float:
    errors = series.errors
    best = errors[0]
    for expert in range(EXPERTS):
        best = min(best, errors[expert])
    total = weights = 0.0
    for expert in range(EXPERTS):
        weight = (best + np.float32(1e-20)) / (errors[expert] + np.float32(1e-20))
        weight *= weight
        weight *= weight
        weight *= weight
        total += weight * guessed[expert]
        weights += weight
    return series.last + total / weights


@compiled
def rate_guesses(series: Any, guessed: tuple[float, ...], value: float, clip: float) -> None:
    rate = np.float32(max(ERROR_RATE, 1 / series.count))
    change = value - series.last
    for expert in range(EXPERTS):
        series.errors[expert] += rate * (
            np.float32(min(abs(change - guessed[expert]), clip)) - series.errors[expert]
        )


@compiled
def follow(series: Any, value: float, daily: float, weekly: float) -> None:
    series.before_last, series.last = series.last, value
    series.quick += 0.3 * (value - series.quick)
    series.calm += 0.05 * (value - series.calm)
    miss = value - series.trend_level - series.trend
    series.trend_level += series.trend + 0.4 * miss
    series.trend += 0.08 * miss
    if not math.isnan(daily):
        rate = 1.0 if math.isnan(series.last_daily) else 0.15
        series.daily_offset += rate * (value - daily - series.daily_offset)
    if not math.isnan(weekly):
        series.weekly_offset += 0.15 * (value - weekly - series.weekly_offset)
    series.last_daily = daily


@compiled
def move_to(series: Any, value: float, daily: float, weekly: float) -> None:
    """Start every predictor afresh from `value`."""
    series.last = series.before_last = series.quick = series.calm = series.trend_level = value
    series.trend = 0
    series.daily_offset = 0.0 if math.isnan(daily) else value - daily
    series.weekly_offset = 0.0 if math.isnan(weekly) else value - weekly


@compiled
def find_level(series: Any, value: float, limit: float, width: float) -> int:
    """The remembered level that `value` belongs to, or -1."""
    for slot in range(KNOWN_LEVELS):
        level = series.levels[slot]
        distance = min(abs(value - level.value), abs(value - level.entry))
        if (
            level.visits > 0
            and distance < LEVEL_TOLERANCE * max(limit * level.scale, width)
            and distance < 0.5 * abs(value - series.last)
        ):
            return slot
    return -1


@compiled
def is_familiar(series: Any, slot: int) -> bool:
    """Whether the series has spent enough time at a level, and recently enough, to go back unremarked."""
    level = series.levels[slot]
    return series.count - level.left_at < LEVEL_PATIENCE * level.dwell * level.visits


@compiled
def change_level(series: Any, slot: int, value: float) -> None:
    """Remember the level being left, in place of the one arrived at (`slot`) or of the least used."""
    here = series.here
    dwell, visits = here.dwell + series.count - series.arrived_at, here.visits + 1
    scale = series.recent_scale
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
    level.value, level.scale, level.left_at = series.quick, scale, series.count
    level.dwell, level.visits = dwell, visits
    level.entry, here.entry = here.entry, value
    series.arrived_at = series.count
