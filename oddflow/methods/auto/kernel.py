"""Judge each reading, then learn from it."""

import math
from typing import Any

import numpy as np

from oddflow.methods.auto.forecast import (
    blend,
    change_level,
    find_level,
    follow,
    guesses,
    is_familiar,
    move_to,
    rate_guesses,
)
from oddflow.methods.auto.limits import update_envelopes, update_tail
from oddflow.methods.auto.profiles import (
    DAY_RATE,
    PROFILE_CLIP,
    WEEK_RATE,
    enter_hour,
    learn_profile,
    profile_at,
)
from oddflow.methods.auto.state import (
    BLOCK,
    DAILY,
    DAY_NODES,
    FAST,
    HOURS,
    LEVEL,
    MEDIUM,
    MOVE,
    NOISE,
    NOISY,
    NORMAL,
    PATTERN,
    SHIFT,
    SLOW,
    SPIKE,
    SPREAD,
    STUCK,
    SURPRISE,
    VIEWS,
    WEEK_NODES,
    WEEKLY,
    compiled,
)

WARM_UP = 64
SEED = 9
FAST_RATE = 0.4
MEDIUM_RATE = 0.075
SLOW_RATE = 0.023
DAILY_RATE = 0.29
WEEKLY_RATE = 0.078
SPREAD_RATE = 0.021
SCALE_RATE = 1 / 512
RECENT_RATE = 0.027
NOISE_RATE = 0.06
RECENT_SHARE = 0.8
SCALE_CLIP = 1.5
HOUR_MARGIN = 1.8
STEPS = 2.5
VIEW_STEPS = 1.5
STUCK_BASE = 8.0
STUCK_MARGIN = 3.4
CONFIRM = 3
GAP_RATIO = 10.0
DAY_NS = 86_400 * 10**9


@compiled
def _seed(series: Any, value: float) -> None:
    """Start from the median of the first few values, so that a wild one among them leaves no trace."""
    first = series.first
    place = series.count - 1
    while place > 0 and first[place - 1] > value:
        first[place] = first[place - 1]
        place -= 1
    first[place] = value
    if series.count < SEED:
        return
    series.origin = first[SEED // 2]
    spread = 0.5 * first[SEED - 3] - 0.5 * first[2]
    series.unit = spread
    series.previous = series.origin
    series.scale = series.recent_scale = series.noise = series.views[SPREAD] = 1.0 if spread > 0 else 0.0
    series.tail_limit[SURPRISE], series.tail_limit[NOISE] = 12.0, 6.0
    for node in range(WEEK_NODES):
        series.week[node] = np.nan
    for node in range(DAY_NODES):
        series.day[node] = np.nan
    series.last_daily = np.nan


@compiled
def _stuck_limit(series: Any, value: float) -> float:
    usual = series.longest_repeat
    if value == series.rest_value:
        usual = max(usual, series.rest_repeats)
    return (STUCK_BASE + STUCK_MARGIN * usual) * (1 + 16 / series.changes)


@compiled
def _end_repeat(series: Any) -> None:
    repeats = series.repeats
    if series.changes > 0 and repeats > _stuck_limit(series, series.previous):
        series.rest_value, series.rest_repeats = series.previous, repeats
    elif series.previous != series.rest_value or repeats < 0.1 * series.rest_repeats:
        series.longest_repeat = max(series.longest_repeat * 0.999, repeats)
    series.repeats = 0


@compiled
def step(series: Any, time: int, local: int, value: float, detail: Any) -> tuple[float, float, float, int]:
    """The expected value, the band's half width, the score and the kind, at sensitivity 1."""
    series.count += 1
    elapsed = max(time - series.time, 1) * 1e-9
    series.time = time
    if series.count <= SEED:
        series.interval = elapsed if series.count <= 2 else min(series.interval, elapsed) * 1.1
        _seed(series, value)
        return np.nan, np.nan, np.nan, NORMAL
    stretch = elapsed / series.interval
    series.interval += max(1 / 64, 1 / series.count) * (min(elapsed, 4 * series.interval) - series.interval)

    stuck = 0.0
    if value == series.previous:
        series.repeats += 1
        if series.changes > 0:
            stuck = series.repeats / _stuck_limit(series, value)
    elif series.repeats > 0:
        _end_repeat(series)
    if series.unit == 0 and value != series.origin:
        series.unit = abs(0.5 * value - 0.5 * series.origin)
    unit = series.unit if series.unit > 0 else 1.0
    x = min(max((value - series.origin) / unit, -1e15), 1e15)
    resolution = series.resolution
    if resolution == 0:
        resolution = (
            0.5
            if series.origin in (0.0, 1.0) and value in (0.0, 1.0)
            else 0.01 * abs(series.origin) + 1e-3 * unit
        ) / unit
        if series.scale > 0:
            resolution = series.scale
    if value != series.previous:
        change = min(max(abs(value - series.previous) / unit, 1e-15), 1e15)
        series.resolution = change if series.resolution == 0 else min(series.resolution, change)
        series.changes += 1
    series.previous = value

    day_position = local % DAY_NS * (DAY_NODES / DAY_NS) * (1 - 1e-12)
    week_position = local % (7 * DAY_NS) * (HOURS / DAY_NS) * (1 - 1e-12)
    daily, weekly = profile_at(series.day, day_position), profile_at(series.week, week_position)
    hour = int(day_position * 0.5 + 0.25) % HOURS
    if hour != series.hour:
        enter_hour(series, hour)

    guessed = guesses(series, daily, weekly)
    expected = blend(series, guessed)
    floor = STEPS * resolution + 1e-12 * abs(expected)
    limit = series.tail_limit[SURPRISE]
    scale = series.scale + RECENT_SHARE * (series.recent_scale - series.scale) + 0.1 * floor
    if stretch > 2:
        roam = series.high[FAST] - series.low[FAST]
        scale += min((0.5 * stretch - 1) * scale, roam / limit)
    usual_width = max(limit * scale, floor)
    width = max(usual_width, HOUR_MARGIN * series.hour_allowance)
    error = x - expected
    series.hour_peak = max(series.hour_peak, abs(error))

    clean = x
    kind = SPIKE
    if abs(error) > usual_width:
        side = 1 if error > 0 else -1
        series.run = series.run + side if series.run * side > 0 else side
        slot = find_level(series, x, limit, usual_width)
        familiar = slot >= 0 and is_familiar(series, slot)
        if familiar or abs(series.run) >= CONFIRM or stretch > GAP_RATIO:
            if familiar:
                level = series.levels[slot]
                expected = level.value if abs(x - level.value) < abs(x - level.entry) else level.entry
                width = max(width, 1.01 * abs(x - expected))
                error = 0.0
            change_level(series, slot, x)
            move_to(series, x, daily, weekly)
            series.run = 0
            kind = SHIFT
        else:
            clean = expected
    else:
        series.run = 0
        rate_guesses(series, guessed, x, usual_width)
        if stretch > GAP_RATIO:
            move_to(series, x, daily, weekly)
    follow(series, clean, daily, weekly)
    score = abs(error) / width
    detail[8] = score
    detail[10] = stuck
    if stuck > 1:
        return series.origin + expected * unit, width * unit, max(stuck, score), STUCK

    size = min(abs(error), SCALE_CLIP * usual_width)
    series.tail_peak[SURPRISE] = max(series.tail_peak[SURPRISE], abs(error) / scale)
    series.noise += NOISE_RATE * (size - series.noise)
    noise = series.noise / (series.scale + 0.2 * floor)
    series.tail_peak[NOISE] = max(series.tail_peak[NOISE], noise)
    noise /= series.tail_limit[NOISE]
    detail[9] = noise
    series.recent_scale += RECENT_RATE * (size - series.recent_scale)
    series.scale += max(SCALE_RATE, 1 / (series.count - 6)) * (size - series.scale)

    view = series.views
    view[LEVEL] = x if series.count > WARM_UP else clean
    view[FAST] += FAST_RATE * (clean - view[FAST])
    view[MEDIUM] += MEDIUM_RATE * (clean - view[MEDIUM])
    view[SLOW] += SLOW_RATE * (clean - view[SLOW])
    if not math.isnan(daily):
        view[DAILY] += DAILY_RATE * (clean - daily - view[DAILY])
    if not math.isnan(weekly):
        view[WEEKLY] += WEEKLY_RATE * (clean - weekly - view[WEEKLY])
    view[SPREAD] += SPREAD_RATE * (size - view[SPREAD])
    view[MOVE] = view[FAST] - view[SLOW]
    worst, novelty = 0, np.float32(0.0)
    for k in range(VIEWS):
        series.block_high[k] = max(series.block_high[k], view[k])
        series.block_low[k] = min(series.block_low[k], view[k])
        away = view[k] - series.centre[k]
        away = max(away * series.per_high[k], -away * series.per_low[k])
        detail[k] = away
        if away > novelty:
            worst, novelty = k, away

    reach = PROFILE_CLIP * (series.high[FAST] - series.low[FAST]) + floor
    learn_profile(series.day, series.day_cursor, day_position, clean, daily, DAY_RATE, reach)
    learn_profile(series.week, series.week_cursor, week_position, clean, weekly, WEEK_RATE, reach)
    if series.count % BLOCK == 0 and series.count > BLOCK:
        update_tail(series, SURPRISE)
        update_tail(series, NOISE)
        update_envelopes(series, VIEW_STEPS * resolution)
    if series.count <= WARM_UP:
        return np.nan, np.nan, np.nan, NORMAL
    if noise > 1 and kind != SHIFT:
        kind = NOISY
    elif score <= 1 and novelty > score:
        kind = PATTERN if worst in (DAILY, WEEKLY, SPREAD) else SHIFT
    return series.origin + expected * unit, width * unit, max(score, noise, novelty), kind
