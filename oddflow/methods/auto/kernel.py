"""Judge one reading of one series, then learn from it."""

import math
from typing import Any

from oddflow.methods.auto.envelopes import (
    judge_views,
    start_block,
    update_envelopes,
    update_views,
    view_score,
)
from oddflow.methods.auto.forecast import (
    blend,
    change_level,
    find_level,
    follow,
    guesses,
    is_familiar,
    momentum,
    move_to,
    nearest_part,
    rate_guesses,
)
from oddflow.methods.auto.profiles import enter_hour, learn_profile, profile_at
from oddflow.methods.auto.repeats import count_repeat, end_repeats
from oddflow.methods.auto.state import (
    BLOCK,
    DAILY,
    DAY_NODES,
    HOURS,
    LEVEL,
    NOISE,
    SEED,
    SPREAD,
    SURPRISE,
    TAILS,
    VIEWS,
    WEEK_NODES,
    WEEKLY,
    part,
    positions,
)
from oddflow.methods.auto.tails import update_tail
from oddflow.records.kinds import Mark

WARM_UP = 50
CONFIRM = 3  # Readings on one side of the band that make a shift rather than a spike.
GAP_RATIO = 10.0  # Usual intervals without a reading, after which the forecast starts afresh.
DAY_RATE = 0.1
WEEK_RATE = 0.2

SCALE_RATE = 0.003
SCALE_CLIP = 8.8
ALARMED_WEIGHT = 0.56
OUTLIER_WEIGHT = 0.15
PROCESS_MARGIN = 0.6
LEAST_SCALE = 0.3
BIAS_RATE = 0.25
BIAS_LIMIT = 0.42
BIAS_PROCESS = 1.0
CALM = 2.0
RECENT_RATE = 0.013
RECENT_SHARE = 0.9
LAST_SHARE = 0.25
NOISE_RATE = 0.06
HOUR_MARGIN = 2.0
STEPS = 2.5  # The band's least half width, in steps of the sensor's resolution.
VIEW_STEPS = 1.5
AFTERMATH = 0.31  # For a while after an event, views that were disturbed by it need this much more.
AFTERMATH_FADE = 0.011

SURPRISE_WIDTH = 0.2
SURPRISE_LOW = 3.4
SURPRISE_HIGH = 4.5
NOISE_WIDTH = 0.14
NOISE_LOW = 4.0
NOISE_HIGH = 5.5

# The score, the expected value, the ends of the band, and the kind.
Verdict = tuple[float, float, float, float, int]

_UNSCORED = (math.nan, math.nan, math.nan, math.nan, 0)
_SPIKE, _SHIFT, _NOISE, _PATTERN = Mark.SPIKE.value, Mark.SHIFT.value, Mark.NOISE.value, Mark.PATTERN.value
_STUCK, _GAP = Mark.STUCK.value, Mark.GAP.value


@part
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
    series.origin = series.previous = first[SEED // 2]
    series.unit = 0.5 * (first[SEED - 2] - first[1])
    series.scale = series.recent_scale = series.noise = 1.0 if series.unit > 0 else 0.0
    series.last_daily = math.nan
    for node in range(WEEK_NODES):
        series.week[node] = series.day[node % DAY_NODES] = math.nan
    restart(series)


@part
def restart(series: Any) -> None:
    """Forget every limit, and keep the rhythm."""
    series.age, series.bias_limit = 3, 1
    for view in range(VIEWS):
        series.blocks[view] = series.per_high[view] = series.per_low[view] = 0
    for tail in range(TAILS):
        series.tails[tail].blocks = series.tails[tail].record = series.tail_peak[tail] = 0
        series.tail_limit[tail] = 10


@part
def _measure(series: Any, value: float) -> tuple[float, float, float]:
    """The value in the series' own units, the resolution before it, and its score as a repeat."""
    if series.unit == 0 and value != series.origin:
        series.unit = abs(value - series.origin)
    unit = series.unit if series.unit > 0 else 1.0
    scaled = min(max((value - series.origin) / unit, -1e15), 1e15)
    resolution = series.resolution
    if resolution == 0:
        # A first change is no outlier if it is a switch's, or a small share of the value.
        switch = abs(value - 0.5) == 0.5 and abs(series.origin - 0.5) == 0.5
        resolution = 1.0 if switch else min(0.02 * abs(series.origin) / unit + 0.01, 1.0)
    if value == series.previous:
        return scaled, resolution, count_repeat(series)
    change = min(max(abs(value - series.previous) / unit, 1e-15), 1e15)
    if series.repeats > 0:
        end_repeats(series, change < 1.5 * series.resolution)
    if change < series.resolution or series.resolution == 0:
        series.resolution = change
    series.changes += 1
    series.pace += 0.3 * (min(change, 1e3 * series.resolution) - series.pace)
    series.previous = value
    return scaled, resolution, 0.0


@part
def _local_scale(series: Any, floor: float, stretch: float) -> float:
    """The size of error to expect now, `stretch` usual intervals after the last reading."""
    scale = series.recent_scale + min(
        (1 - RECENT_SHARE) * (series.scale - series.recent_scale), series.recent_scale
    )
    if series.run == 0:
        scale += LAST_SHARE * max(abs(series.last_error) - 2 * scale, 0.0)
    scale = max(scale, LEAST_SCALE * floor)
    if stretch > 2:
        scale += min((0.5 * stretch - 1) * scale, series.reach / series.tail_limit[SURPRISE])
    return scale


@part
def _judge_noise(series: Any, size: float, floor: float) -> float:
    """Score the recent errors against the usual ones, and learn both."""
    series.noise += NOISE_RATE * (size - series.noise)
    noise = series.noise / (series.scale + 0.2 * floor)
    series.tail_peak[NOISE] = max(series.tail_peak[NOISE], noise)
    weight = ALARMED_WEIGHT if (series.alarmed or series.run != 0) and series.age > WARM_UP else 1.0
    series.recent_scale += weight * max(RECENT_RATE, 1 / series.age) * (size - series.recent_scale)
    series.recent_scale = min(series.recent_scale, CALM * series.noise + series.scale)
    # A burst of garbage must not leave the scale so large that it hides all that follows.
    size = min(size, SCALE_CLIP * series.scale + floor)
    series.scale += weight * max(SCALE_RATE, 1 / series.age) * (size - series.scale)
    return noise / series.tail_limit[NOISE]


@part
def _end_block(series: Any, resolution: float) -> None:
    shapes = (
        (0.9, SURPRISE_WIDTH, SURPRISE_LOW, SURPRISE_HIGH),
        (0.1, NOISE_WIDTH, NOISE_LOW, NOISE_HIGH),
    )
    if series.age > BLOCK:
        # A process makes large errors of its own; in measuring noise they are faults, and teach little.
        process = momentum(series)
        faulty = (
            series.aftermath > AFTERMATH * (1 - AFTERMATH_FADE) ** BLOCK
            or series.tail_peak[SURPRISE] > series.tail_limit[SURPRISE]
        )
        weight = OUTLIER_WEIGHT + (1 - OUTLIER_WEIGHT) * process if faulty else 1.0
        for tail in range(TAILS):
            limit = update_tail(series.tails[tail], series.tail_peak[tail], weight, shapes[tail])
            series.tail_limit[tail] = limit * (1 + PROCESS_MARGIN * process)
        series.bias_limit = BIAS_LIMIT * (1 + BIAS_PROCESS * process)
        update_envelopes(series, VIEW_STEPS * resolution)
    for tail in range(TAILS):
        series.tail_peak[tail] = 0
    start_block(series)


@part
def _novelty_kind(series: Any, novelty: float) -> int:
    if view_score(series, SPREAD) == novelty:
        return _NOISE if series.views[SPREAD] > series.centre[SPREAD] else _PATTERN
    if max(view_score(series, DAILY), view_score(series, WEEKLY)) == novelty:
        return _PATTERN
    return _SPIKE if view_score(series, LEVEL) == novelty and not series.alarmed else _SHIFT


@part
def step(
    series: Any,
    time: int,
    local: int,
    value: float,
    sensitivity: float,
    learns_profiles: bool,
) -> Verdict:
    """What is learnt does not depend on `sensitivity`."""
    series.count += 1
    elapsed = max(time - series.time, 1) * 1e-9
    series.time = time
    if series.count <= SEED:
        series.interval = elapsed if series.count <= 2 else math.sqrt(series.interval * elapsed)
        _seed(series, value)
        return _UNSCORED
    series.age += 1
    stretch = elapsed / series.interval
    series.interval += max(1 / 64, 1 / series.age) * (min(elapsed, 4 * series.interval) - series.interval)
    x, resolution, stuck = _measure(series, value)
    series.value = x

    day_position, week_position = positions(local)
    daily, weekly = profile_at(series.day, day_position), profile_at(series.week, week_position)
    hour = int(day_position * HOURS / DAY_NODES + 0.25) % HOURS
    if hour != series.hour:
        enter_hour(series, hour)

    # A reading is a surprise only if it is one both with and without the profiles.
    guessed = guesses(series, daily, weekly)
    expected, clockless = blend(series, guessed)
    low, high = min(expected, clockless), max(expected, clockless)
    error = x - min(max(x, low), high)
    floor = STEPS * resolution + 1e-12 * abs(expected)
    scale = _local_scale(series, floor, stretch)
    width = max(series.tail_limit[SURPRISE] * scale, floor)
    allowed = max(width, HOUR_MARGIN * series.hour_allowance)
    miss = min(max(x - expected, error - scale), error + scale)
    size = min(abs(miss), width)

    clean, kind = x, _GAP if stretch > GAP_RATIO else _SPIKE
    side = 1 if error > 0 else -1
    continues = series.run * side > 0 and abs(error) > 0.6 * max(width, abs(series.last_error))
    moved = stretch > GAP_RATIO
    if abs(error) > width or continues:
        series.run = series.run + side if continues else side
        if continues:
            size, kind = min(abs(miss - series.last_error), size), _SHIFT
        slot = find_level(series, x, series.tail_limit[SURPRISE], width)
        familiar = slot >= 0 and is_familiar(series, series.levels[slot])
        if familiar:
            expected = nearest_part(series.levels[slot], x)
            low, high = min(expected, x), max(expected, x)
            error = miss = size = 0.0
        moved = moved or familiar or abs(series.run) >= CONFIRM
        if moved:
            change_level(series, slot, x)
        else:
            clean = expected
    else:
        series.run = 0
        rate_guesses(series, guessed, x, width)
    series.bias += BIAS_RATE * (min(max(miss / allowed, -0.8), 0.8) - series.bias)
    bias = abs(series.bias) / series.bias_limit
    if moved:
        move_to(series, x, daily, weekly)
    follow(series, clean, daily, weekly)
    series.last_error = 0.0 if moved else miss
    series.hour_peak = max(series.hour_peak, abs(error))
    score = abs(error) / allowed
    low, high = low - allowed / sensitivity, high + allowed / sensitivity

    if stuck > 1:
        score, kind = max(score, stuck), _STUCK
    else:
        noise = 0.0
        # A series at rest says nothing about the noise it has when it moves.
        if series.repeats <= 3 + 2 * series.longest_repeat:
            series.tail_peak[SURPRISE] = max(series.tail_peak[SURPRISE], abs(error) / scale)
            noise = _judge_noise(series, size, floor)
        update_views(series, x if series.age > WARM_UP else clean, clean, size, daily, weekly)
        novelty = judge_views(series)
        other = max(noise, bias, novelty)
        if not series.alarmed:
            series.aftermath *= 1 - AFTERMATH_FADE
            other /= 1 + series.aftermath
        if stuck > max(score, other):
            score, kind = stuck, _STUCK
        elif noise > 1 and other > 1 and kind != _SHIFT:
            kind = _NOISE
        elif other > score and score <= 1:
            kind = (
                _novelty_kind(series, novelty)
                if novelty > max(noise, bias)
                else _NOISE
                if noise > bias
                else _SHIFT
            )
        score = max(score, other)
        if learns_profiles:
            most = 2 * series.reach + width
            learn_profile(
                series.day,
                series.day_cursor,
                day_position,
                clean,
                min(max(clean - daily, -most), most),
                DAY_RATE,
            )
            learn_profile(
                series.week,
                series.week_cursor,
                week_position,
                clean,
                min(max(clean - weekly, -most), most),
                WEEK_RATE,
            )
        if series.count % BLOCK == 0:
            _end_block(series, resolution)
    if series.count <= WARM_UP:
        return _UNSCORED
    series.alarmed = score > 1
    if series.alarmed:
        series.aftermath = AFTERMATH
    origin, unit = series.origin, series.unit if series.unit > 0 else 1.0
    return score * sensitivity, origin + expected * unit, origin + low * unit, origin + high * unit, kind
