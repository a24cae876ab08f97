"""Views of a series' level, rhythm and spread, each judged by the envelope of all that it has shown."""

import math
from typing import Any

import numpy as np

from oddflow.methods.auto.state import (
    DAILY,
    FAST,
    LEVEL,
    MEDIUM,
    MOVE,
    SLOW,
    SPREAD,
    VIEWS,
    WARM_UP,
    WEEKLY,
    part,
)

FAST_RATE = 0.4
MEDIUM_RATE = 0.075
SLOW_RATE = 0.012
DAILY_RATE = 0.087
WEEKLY_RATE = 0.1
SPREAD_RATE = 0.014

# A limit lies beyond its envelope by these shares of: the view's usual swing within a block,
SWING_LEVEL = 0.75
SWING_FAST = 1.1
SWING_MEDIUM = 0.65
SWING_SLOW = 1.1
SWING_DAILY = 0.65
SWING_WEEKLY = 0.72
SWING_SPREAD = 0.59
SWING_MOVE = 0.76
# the envelope's reach on that side, its whole span, the view's usual distance from its centre,
MARGIN = 0.037
OTHER_MARGIN = 0.025
ROAM = 0.26
# and the span again for a smooth series, which sets new records in the ordinary course of things.
PERSIST = 2.5
SMOOTH = 0.11
YOUTH = 15.0  # Margins are doubled after this many blocks, and settle from there.

FADE = 0.0023  # Of the envelope, per block; slower for readings closer together than FADE_INTERVAL.
FADE_INTERVAL = 300.0
RECENT_FADE = 0.05  # Of the part that outliers added.
HABIT = 0.4  # The share of that part which lasts.
GROWTH = 0.73  # The most that one block can add, as a share of the limit.
SWING_RATE = 0.0069
READY_BLOCKS = 5
DAY_READY = 1.7
WEEK_READY = 1.3
DAY_SKILL = 1.1  # A profile's view is on only while its errors are below this share of those without it.
WEEK_SKILL = 0.72


@part
def update_views(series: Any, size: float, daily: float, weekly: float) -> None:
    """Only the first view sees spikes. `size` is that of the forecast's error."""
    views, clean = series.views, series.last
    views[LEVEL] = series.value if series.age > WARM_UP else clean
    views[FAST] += FAST_RATE * (clean - views[FAST])
    views[MEDIUM] += MEDIUM_RATE * (clean - views[MEDIUM])
    views[SLOW] += SLOW_RATE * (clean - views[SLOW])
    if not math.isnan(daily):
        views[DAILY] += DAILY_RATE * (clean - daily - views[DAILY])
    if not math.isnan(weekly):
        views[WEEKLY] += WEEKLY_RATE * (clean - weekly - views[WEEKLY])
    views[SPREAD] += max(SPREAD_RATE, 1 / series.age) * (size - views[SPREAD])
    views[MOVE] = views[FAST] - views[SLOW]


@part
def begin_excursion(series: Any) -> None:
    for view in range(VIEWS):
        series.views_before[view] = series.views[view]


@part
def end_excursion(series: Any) -> None:
    """The series is back where it was. Left alone, the averages would go on alarming about what is over."""
    for view in range(VIEWS):
        series.views[view] = series.views_before[view]
    series.noise = min(series.noise, series.scale)


@part
def end_burst(series: Any) -> None:
    series.noise = series.quick_noise
    series.views[SPREAD] = min(series.views[SPREAD], series.high[SPREAD])


@part
def view_score(series: Any, view: int) -> float:
    away = series.views[view] - series.centre[view]
    return max(away * series.per_high[view], -away * series.per_low[view])


@part
def judge_views(series: Any) -> float:
    """The highest score of any view."""
    worst: Any = np.float32(0)
    for view in range(VIEWS):
        series.block_high[view] = max(series.block_high[view], series.views[view])
        series.block_low[view] = min(series.block_low[view], series.views[view])
        worst = max(worst, view_score(series, view))
    return worst


@part
def _stretch(
    reach: float, recent: float, peak: float, per_limit: float, fade: float, habit: float
) -> tuple[float, float]:
    """One side of an envelope after a block that went `peak` from the centre: its lasting and recent reach."""
    reach *= 1 - fade
    recent *= 1 - RECENT_FADE
    if peak * per_limit <= 1 and recent <= reach:
        return max(reach, peak), recent
    peak = min(peak, (1 + GROWTH) / per_limit) if per_limit > 0 else peak
    return reach + habit * max(peak - reach, 0.0), max(recent, peak)


@part
def _grow(series: Any, view: int, fade: float) -> tuple[float, float]:
    """Take in the block that is over, and give the envelope."""
    top, bottom, centre = series.block_high[view], series.block_low[view], series.centre[view]
    if series.blocks[view] == 0:
        centre = series.high[view] = series.low[view] = 0.5 * (top + bottom)
        series.recent_high[view] = series.recent_low[view] = centre
    # A repeated spike is left to the forecast, so the plain level may learn from the first.
    habit = 1.0 if view == LEVEL else HABIT
    up, recent_up = _stretch(
        series.high[view] - centre,
        series.recent_high[view] - centre,
        top - centre,
        series.per_high[view],
        fade,
        habit,
    )
    down, recent_down = _stretch(
        centre - series.low[view],
        centre - series.recent_low[view],
        centre - bottom,
        series.per_low[view],
        fade,
        habit,
    )
    series.high[view], series.recent_high[view] = centre + up, centre + recent_up
    series.low[view], series.recent_low[view] = centre - down, centre - recent_down
    high, low = centre + max(up, recent_up), centre - max(down, recent_down)

    series.blocks[view] += 1
    rate = max(SWING_RATE, 1 / series.blocks[view])
    away = min(max(series.views[view], low), high) - centre
    series.centre[view] = centre + rate * away
    series.roam[view] += rate * (abs(away) - series.roam[view])
    series.swing[view] += rate * (min(top - bottom, high - low) - series.swing[view])
    return high, low


@part
def update_envelopes(series: Any, floor: float) -> None:
    """Widen each envelope to what the block showed, let old extremes fade, and set the limits."""
    swings = (
        SWING_LEVEL,
        SWING_FAST,
        SWING_MEDIUM,
        SWING_SLOW,
        SWING_DAILY,
        SWING_WEEKLY,
        SWING_SPREAD,
        SWING_MOVE,
    )
    fade = FADE * min(1.0, series.interval / FADE_INTERVAL)
    smooth = max(0.0, 1 - series.scale / (SMOOTH * series.roam[LEVEL] + 1e-30))
    days, weeks = series.day_cursor.laps, series.week_cursor.laps
    for view in range(VIEWS):
        if (view == DAILY and days < 1.05) or (view == WEEKLY and weeks < 1.01):
            continue
        high, low = _grow(series, view, fade)
        if series.blocks[view] >= READY_BLOCKS:
            centre, caution = series.centre[view], 1 + YOUTH / series.blocks[view]
            slack = swings[view] * series.swing[view] + ROAM * series.roam[view]
            slack += (OTHER_MARGIN + PERSIST * smooth) * (high - low)
            least = floor + 1e-5 * abs(centre)
            series.per_high[view] = 1 / max(
                high - centre + caution * (MARGIN * (high - centre) + slack), least
            )
            series.per_low[view] = 1 / max(centre - low + caution * (MARGIN * (centre - low) + slack), least)
    series.reach = series.high[FAST] - series.low[FAST]

    roam = series.roam
    weekly = weeks > WEEK_READY and roam[WEEKLY] < WEEK_SKILL * min(roam[DAILY], roam[MEDIUM])
    if not weekly:
        series.per_high[WEEKLY] = series.per_low[WEEKLY] = 0
    if weekly or days < DAY_READY or roam[DAILY] > DAY_SKILL * roam[MEDIUM]:
        series.per_high[DAILY] = series.per_low[DAILY] = 0


@part
def start_block(series: Any) -> None:
    for view in range(VIEWS):
        series.block_high[view], series.block_low[view] = -math.inf, math.inf
