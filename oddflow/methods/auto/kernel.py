"""Judge one reading of one series, then learn from it."""

import math
from typing import Any

from oddflow.methods.auto.envelopes import (
    begin_excursion,
    end_burst,
    end_excursion,
    judge_views,
    start_block,
    update_envelopes,
    update_views,
    view_score,
)
from oddflow.methods.auto.errors import has_calmed, judge_noise, local_scale, update_error_limits
from oddflow.methods.auto.forecast import (
    blend,
    change_level,
    find_level,
    follow,
    guesses,
    is_familiar,
    move_to,
    nearest_part,
    rate_guesses,
)
from oddflow.methods.auto.profiles import learn_profiles, look_up
from oddflow.methods.auto.repeats import count_repeat, end_repeats
from oddflow.methods.auto.state import (
    BLOCK,
    DAILY,
    DAY_NODES,
    LEVEL,
    SEED,
    SPREAD,
    SURPRISE,
    TAILS,
    VIEWS,
    WARM_UP,
    WEEK_NODES,
    WEEKLY,
    part,
)
from oddflow.records.kinds import Mark

CONFIRM = 3  # Readings on one side of the band that make a shift rather than a spike.
GAP_RATIO = 10.0  # Usual intervals without a reading, after which the forecast starts afresh.
STEPS = 2.5  # The band's least half width, in steps of the sensor's resolution,
VIEW_STEPS = 1.5  # and an envelope's.
TRUSTED_CHANGES = 6  # Before this many, the smallest change may be a fault and not the resolution.
HOUR_MARGIN = 2.0
HOUR_CALM = 3.0  # Errors amid noise this many times the usual say nothing about the time of day.
REST_AFTER = 4  # A series at rest for longer says nothing about the noise it has when it moves.
THAW_AFTER = 3  # A moving series that held still this long and then jumps was probably not being measured,
THAW = 0.52  # so its band is narrower by this factor.
AFTERMATH = 0.2  # Views that an event has disturbed need this much more to alarm again,
AFTERMATH_READINGS = 180  # fading over this many readings.

# The score, the expected value, the ends of the band, and the kind.
Verdict = tuple[float, float, float, float, int]

UNSCORED = (math.nan, math.nan, math.nan, math.nan, 0)
SPIKE, SHIFT, NOISY, PATTERN, STUCK, GAP = range(Mark.SPIKE, Mark.INVALID)


@part
def restart(series: Any) -> None:
    """Forget every limit, and keep the rhythm."""
    series.age = 3  # The weight of the present scales.
    for view in range(VIEWS):
        series.blocks[view] = series.per_high[view] = series.per_low[view] = 0
    for tail in range(TAILS):
        series.tails[tail].blocks = series.tails[tail].record = series.tail_peak[tail] = 0
        series.tail_limit[tail] = 10


@part
def _seed(series: Any, value: float, elapsed: float) -> None:
    """Start from the median of the first few values, so that a wild one among them leaves no trace."""
    series.interval = elapsed if series.count <= 2 else math.sqrt(series.interval * elapsed)
    first, place = series.first, series.count - 1
    while place > 0 and first[place - 1] > value:
        first[place] = first[place - 1]
        place -= 1
    first[place] = value
    if series.count < SEED:
        return
    series.origin = series.previous = first[SEED // 2]
    series.unit = 0.5 * (first[SEED - 2] - first[1])
    series.scale = series.recent_scale = series.noise = 1.0 if series.unit > 0 else 0.0
    series.since_outlier, series.last_daily = AFTERMATH_READINGS, math.nan
    for node in range(WEEK_NODES):
        series.week[node] = series.day[node % DAY_NODES] = math.nan
    restart(series)


@part
def _measure(series: Any, value: float) -> tuple[float, float]:
    """Put the value in the series' own units. Give the resolution as known before it, and its score as a repeat."""
    if series.unit == 0:
        series.unit, series.age = abs(value - series.origin), 3
    unit = series.unit if series.unit > 0 else 1.0
    series.value = min(max((value - series.origin) / unit, -1e15), 1e15)
    resolution = series.resolution if series.changes > 0 else 1.0
    is_switch = abs(value - 0.5) == 0.5 and abs(series.origin - 0.5) == 0.5
    if series.changes < TRUSTED_CHANGES and not is_switch:
        resolution = min(resolution, 0.022 * abs(series.origin) / unit + 0.01)
    if value == series.previous:
        return resolution, count_repeat(series)
    change = min(max(abs(value - series.previous) / unit, 1e-15), 1e15)
    end_repeats(series, change < 1.5 * series.resolution)
    series.resolution = min(change, series.resolution) if series.changes > 0 else change
    series.pace += 0.3 * (min(change, 1e3 * series.resolution) - series.pace)
    series.changes += 1
    series.previous = value
    return resolution, 0.0


@part
def _judge_forecast(
    series: Any, daily: float, weekly: float, floor: float, stretch: float, narrowing: float
) -> tuple[float, float, float, float, float, float, int]:
    """Judge the value by the forecast, and move the forecast on.

    Gives the score, the expected value, the forecasts' range and the width allowed beyond it, the size of the
    error as scales should learn it, and the kind. A first or second outlier in a row is kept out of the forecast.
    """
    x, guessed = series.value, guesses(series, daily, weekly)
    # A reading is a surprise only if it is one both with and without the profiles.
    expected, clockless = blend(series, guessed)
    low, high = min(expected, clockless), max(expected, clockless)
    error = x - min(max(x, low), high)
    scale = narrowing * local_scale(series, floor, stretch, error)
    width = max(series.tail_limit[SURPRISE] * scale, floor)
    miss = min(max(x - expected, error - scale), error + scale)
    size, clean, moved = min(abs(miss), width), x, stretch > GAP_RATIO
    kind, side = GAP if moved else SPIKE, 1 if error > 0 else -1

    continues = series.run * side > 0 and abs(error) > 0.6 * max(width, abs(series.last_error))
    if abs(error) > width or continues:
        series.run = series.run + side if continues else side
        if continues:
            size, kind = min(abs(miss - series.last_error), size), SHIFT
        slot = find_level(series, x, series.tail_limit[SURPRISE], width)
        if slot >= 0 and is_familiar(series, series.levels[slot]):
            expected, moved = nearest_part(series.levels[slot], x), True
            low, high = min(expected, x), max(expected, x)
            error = size = 0.0
            if series.levels[slot].left_at == series.here.left_at and series.here.visits == 0:
                end_excursion(series)
        moved = moved or abs(series.run) >= CONFIRM
        if moved:
            change_level(series, slot, x)
            begin_excursion(series)
        else:
            clean = expected
    else:
        series.run = 0
        rate_guesses(series, guessed, x, width)
    if moved:
        move_to(series, x, daily, weekly)
    follow(series, clean, daily, weekly)

    series.last_error = 0.0 if moved else miss
    if series.repeats <= REST_AFTER:
        series.tail_peak[SURPRISE] = max(series.tail_peak[SURPRISE], abs(error) / scale)
    if series.noise < HOUR_CALM * max(series.scale, 0.2 * floor):
        series.hour_peak = max(series.hour_peak, abs(error))
    width = max(width, HOUR_MARGIN * series.hour_allowance)
    return abs(error) / width, expected, low, high, width, size, kind


@part
def _novelty_kind(series: Any, novelty: float) -> int:
    if view_score(series, SPREAD) == novelty:
        return NOISY if series.views[SPREAD] > series.centre[SPREAD] else PATTERN
    if max(view_score(series, DAILY), view_score(series, WEEKLY)) == novelty:
        return PATTERN
    return SPIKE if view_score(series, LEVEL) == novelty and series.since_outlier > 0 else SHIFT


@part
def _end_block(series: Any, resolution: float) -> None:
    if series.age > BLOCK:
        update_error_limits(series)
        update_envelopes(series, VIEW_STEPS * resolution)
    for tail in range(TAILS):
        series.tail_peak[tail] = 0
    start_block(series)


@part
def step(
    series: Any,
    time: int,
    local: int,
    value: float,
    sensitivity: float,
    holds_profiles: bool,
) -> Verdict:
    """What is learnt does not depend on `sensitivity`."""
    series.count += 1
    elapsed, series.time = max(time - series.time, 1) * 1e-9, time
    if series.count <= SEED:
        _seed(series, value, elapsed)
        return UNSCORED
    series.age += 1
    stretch = elapsed / series.interval
    series.interval += max(1 / 64, 1 / series.age) * (min(elapsed, 4 * series.interval) - series.interval)
    thaws = (
        series.repeats >= THAW_AFTER and value != series.previous and series.pace > 1.2 * series.resolution
    )
    resolution, stuck = _measure(series, value)
    floor = STEPS * resolution + 1e-12 * abs(series.last)

    daily, weekly = look_up(series, local)
    score, expected, low, high, width, size, kind = _judge_forecast(
        series, daily, weekly, floor, stretch, THAW if thaws else 1.0
    )
    if stuck <= 1:  # Nothing else is learnt from a frozen sensor.
        noise = judge_noise(series, size, floor) if series.repeats <= REST_AFTER else 0.0
        update_views(series, size, daily, weekly)
        if series.since_outlier == 0 and has_calmed(series):
            noise = 0.0
            end_burst(series)
        novelty = judge_views(series)
        lasting = max(noise, novelty)
        if series.since_outlier > 0:
            lasting /= 1 + AFTERMATH * (1 - series.since_outlier / AFTERMATH_READINGS)
        if min(noise, lasting) > 1 and kind != SHIFT:
            kind = NOISY
        elif score <= 1 and lasting > score:
            kind = _novelty_kind(series, novelty) if novelty > noise else NOISY
        score = max(score, lasting)
        if not holds_profiles:
            learn_profiles(series, local, daily, weekly, 2 * series.reach + width)
        if series.count % BLOCK == 0:
            _end_block(series, resolution)
    if stuck > min(score, 1.0):
        score, kind = max(score, stuck), STUCK
    if series.count <= WARM_UP:
        return UNSCORED

    series.since_outlier = 0 if score > 1 else min(series.since_outlier + 1, AFTERMATH_READINGS)
    origin, unit, width = series.origin, series.unit if series.unit > 0 else 1.0, width / sensitivity
    return (
        score * sensitivity,
        origin + expected * unit,
        origin + (low - width) * unit,
        origin + (high + width) * unit,
        kind,
    )
