"""How far each view may go, learnt from its extremes in each block of readings."""

import math
from typing import Any

from oddflow.methods.auto.state import (
    DAILY,
    LEVEL,
    MEDIUM,
    SURPRISE,
    VIEWS,
    WEEKLY,
    compiled,
)

TAIL_RATE = 0.0087
TAIL_CLIP = 2.7
TAIL_PRIOR = 10.0
TAIL_WIDTH = 0.19
SURPRISE_LOW = 3.6
SURPRISE_HIGH = 4.6
NOISE_LOW = 4.0
NOISE_HIGH = 6.2
NOISE_WIDTH = 0.2
RECORD_MARGIN = 1.8
RECORD_FADE = 0.0021

STRAY_FADE = 0.01
STRAYS = 7.0
ROAM = 0.31
PERSIST = 0.74
SMOOTH = 0.16
DAY_SKILL = 1.1
WEEK_SKILL = 0.72
FADE = 0.0023
RECENT_FADE = 0.066
HABIT = 0.95
GROWTH = 1.1
MARGIN = 0.06
OTHER_MARGIN = 0.027
YOUTH = 2.8
SWING_RATE = 0.0069
SWING_LEVEL = 0.4
SWING_FAST = 0.9
SWING_MEDIUM = 0.58
SWING_SLOW = 0.84
SWING_DAILY = 0.39
SWING_WEEKLY = 0.99
SWING_SPREAD = 1.2
SWING_MOVE = 0.49
READY_BLOCKS = 6.0
DAY_READY = 1.7
WEEK_READY = 1.3
FADE_INTERVAL = 300.0


@compiled
def update_tail(series: Any, which: int) -> None:
    """Set a limit just above the record, but within a range given by the usual block's peak.

    The lower end keeps chance records from alarming; the upper end keeps one fault from hiding the next.
    """
    tail, peak = series.tails[which], series.tail_peak[which]
    series.tail_peak[which] = 0
    if peak <= 0:
        return
    prior = TAIL_WIDTH if which == SURPRISE else NOISE_WIDTH
    if tail.blocks == 0:
        tail.centre, tail.width = (0.9 if which == SURPRISE else 0.2), prior
    tail.blocks += 1
    rate = max(TAIL_RATE, 1 / (tail.blocks + TAIL_PRIOR))
    width = max(tail.width, 0.5 * prior)
    excess = min(max(math.log(peak) - tail.centre, -TAIL_CLIP * width), TAIL_CLIP * width)
    tail.centre += rate * excess
    # Only peaks above the centre say how long the tail is; 2.5 makes this a normal's deviation.
    tail.width += rate * (2.5 * max(excess, 0.0) - tail.width)
    tail.record = max(tail.record * (1 - RECORD_FADE), peak)
    width = 0.5 * (tail.width + max(tail.width, prior))
    low = math.exp(tail.centre + width * (SURPRISE_LOW if which == SURPRISE else NOISE_LOW))
    high = math.exp(tail.centre + width * (SURPRISE_HIGH if which == SURPRISE else NOISE_HIGH))
    tail.strays *= 1 - STRAY_FADE
    if peak > high and not tail.straying:
        tail.strays += 1
        tail.stray_size += max(0.25, 1 / tail.strays) * (math.log(peak) - tail.stray_size)
    tail.straying = peak > high
    if tail.strays > STRAYS:
        high = max(high, 1.5 * math.exp(tail.stray_size))
    series.tail_limit[which] = max(min(RECORD_MARGIN * tail.record, high), low)


@compiled
def _stretch(reach: float, recent: float, peak: float, per_limit: float, fade: float) -> tuple[float, float]:
    """One side of an envelope after a block that went `peak` from the centre: its lasting and recent reach."""
    reach *= 1 - fade
    recent *= 1 - RECENT_FADE
    if peak * per_limit <= 1:
        return (max(reach, peak) if peak > recent else reach), recent
    peak = min(peak, (1 + GROWTH) / per_limit)
    return reach + HABIT * min(peak - reach, GROWTH * reach + 1e30 * (reach <= 0)), max(recent, peak)


@compiled
def update_envelopes(series: Any, floor: float) -> None:
    """Widen each view's envelope to what the block showed, and let old extremes fade."""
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
    for view in range(VIEWS):
        top, bottom, centre = series.block_high[view], series.block_low[view], series.centre[view]
        series.block_high[view], series.block_low[view] = -math.inf, math.inf
        if (view == DAILY and series.day_cursor.laps < 1) or (view == WEEKLY and series.week_cursor.laps < 1):
            continue
        if series.blocks[view] == 0:
            centre = series.high[view] = series.low[view] = 0.5 * (top + bottom)
            series.recent_high[view] = series.recent_low[view] = centre
        blocks = series.blocks[view] = series.blocks[view] + 1
        per_high, per_low = series.per_high[view], series.per_low[view]
        up, recent_up = _stretch(
            series.high[view] - centre, series.recent_high[view] - centre, top - centre, per_high, fade
        )
        down, recent_down = _stretch(
            centre - series.low[view], centre - series.recent_low[view], centre - bottom, per_low, fade
        )
        series.high[view], series.recent_high[view] = centre + up, centre + recent_up
        series.low[view], series.recent_low[view] = centre - down, centre - recent_down
        high, low = centre + max(up, recent_up), centre - max(down, recent_down)
        series.swing[view] += max(SWING_RATE, 1 / blocks) * (
            min(top - bottom, high - low) - series.swing[view]
        )
        centre += max(SWING_RATE, 1 / blocks) * (min(max(series.views[view], low), high) - centre)
        series.centre[view] = centre
        series.roam[view] += max(SWING_RATE, 1 / blocks) * (
            abs(min(max(series.views[view], low), high) - centre) - series.roam[view]
        )
        if (
            blocks < READY_BLOCKS
            or (view == DAILY and series.day_cursor.laps < DAY_READY)
            or (view == WEEKLY and series.week_cursor.laps < WEEK_READY)
        ):
            continue
        caution = 1 + YOUTH / blocks
        slack = swings[view] * series.swing[view] + OTHER_MARGIN * (high - low) + ROAM * series.roam[view]
        slack += PERSIST * smooth * (high - low)
        least = floor + 1e-5 * abs(centre)
        series.per_high[view] = 1 / max(high - centre + caution * (MARGIN * (high - centre) + slack), least)
        series.per_low[view] = 1 / max(centre - low + caution * (MARGIN * (centre - low) + slack), least)
    roam = series.roam
    weekly = series.per_high[WEEKLY] > 0 and roam[WEEKLY] < WEEK_SKILL * min(roam[DAILY], roam[MEDIUM])
    if not weekly:
        series.per_high[WEEKLY] = series.per_low[WEEKLY] = 0
    if weekly or roam[DAILY] > DAY_SKILL * roam[MEDIUM]:
        series.per_high[DAILY] = series.per_low[DAILY] = 0
