"""Three running means: of the forecast's error (noise), of the distance from the daily or weekly profile (rhythm),
and of the value itself, quickly and slowly (move)."""

import math
from typing import Any

from oddflow.records.compiled import kernel_helper, record

LEVELS = record(quick="f8", slow="f8", noise="f4", off_day="f4", off_week="f4", count="i4")

NOISE_RATE = 0.1
RHYTHM_RATE = 0.05
QUICK_RATE, SLOW_RATE = 0.3, 0.012
LEAST = 0.3  # Of the resolution: added to each view, so that a coarse sensor's single steps are never large.
WEEK_SKILL = 0.8  # The weekly profile is used while its errors are below this share of the daily one's.
MISS_RATE = 0.002


@kernel_helper
def start_at(levels: Any, value: float) -> None:
    levels.quick = levels.slow = value
    levels.off_day = levels.off_week = 0


@kernel_helper
def noise(levels: Any, error: float, floor: float) -> float:
    levels.noise += max(NOISE_RATE, 1 / levels.count) * (error - levels.noise)
    return float(levels.noise + LEAST * floor)


@kernel_helper
def move(levels: Any, value: float, floor: float) -> float:
    levels.quick += QUICK_RATE * (value - levels.quick)
    levels.slow += max(SLOW_RATE, 1 / levels.count) * (value - levels.slow)
    return float(abs(levels.quick - levels.slow) + LEAST * floor)


@kernel_helper
def daily_rhythm(levels: Any, miss: float, floor: float) -> float:
    """0 where there is no profile yet."""
    if math.isnan(miss):
        return 0.0
    levels.off_day += RHYTHM_RATE * (miss - levels.off_day)
    return float(abs(levels.off_day) + LEAST * floor)


@kernel_helper
def best_rhythm(levels: Any, day: Any, week: Any, by_day: float, miss: float, floor: float) -> float:
    """The distance from the weekly profile if that has lately fitted better, or else `by_day`."""
    if math.isnan(miss) or by_day == 0:
        return by_day
    levels.off_week += RHYTHM_RATE * (miss - levels.off_week)
    by_week = abs(levels.off_week) + LEAST * floor
    day.miss += MISS_RATE * (by_day - day.miss)
    week.miss += MISS_RATE * (by_week - week.miss)
    return float(by_week if week.miss < WEEK_SKILL * day.miss else by_day)
