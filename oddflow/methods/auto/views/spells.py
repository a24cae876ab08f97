"""Spells off and on: whether a series has them, and whether the current one has gone on for too long."""

import math
from typing import Any

from oddflow.records.compiled import kernel_helper, record

OFF, ON = 0, 1

_SPELL = record(
    level="f4",
    deviation="f4",
    readings="f4",
    count="f4",  # of those that have ended
    mean="f4",  # their length in seconds,
    scatter="f4",  # and its mean deviation
    longest="f4",
    second="f4",  # the second longest, or the longest if that was not overdue
)
SPELLS = record(seconds="f4", zeros="f4", switches="f4", last="f4", step="f4", on="u1", by=(_SPELL, 2))

MEMORY = 4096  # Readings.
APART = 12.0  # Off and on are this many of off's deviations apart.
FEWEST = 3  # Spells on, before a series counts as having them,
FEWEST_TIMED = 8  # and before their lengths are judged; twice as many for spells off.
LEAST_SHARE = 0.1  # Of the readings, in each half of a cycle.
MARGIN = 1.4  # A spell is overdue at this many times the longest,
IRREGULAR = 12.0  # plus this many times the square of their relative scatter.
FADE = 60 * 86_400  # Seconds in which the longest spell is forgotten.


@kernel_helper
def start_at(spells: Any, value: float) -> None:
    spells.seconds = spells.zeros = spells.switches = spells.on = 0
    for side in range(2):
        spell = spells.by[side]
        spell.level = value
        spell.deviation = spell.readings = spell.count = spell.longest = spell.second = 0


@kernel_helper
def _allowed(spells: Any, side: int, interval: float) -> float:
    """The seconds that a spell may last."""
    spell = spells.by[side]
    if spell.count < FEWEST_TIMED * (1 if side == ON else 2):
        return math.inf
    scatter = spell.scatter / spell.mean
    allowed = spell.second * (MARGIN + (IRREGULAR * scatter * scatter + 0.1) * (1 + 12 / spell.count))
    if side == ON:  # What has always stopped at some time of the day should do so today.
        allowed = min(allowed, max(MARGIN * spell.second, 86_400))
    return float(allowed + (0.0 if on_change(spells) else 4 * interval))


@kernel_helper
def on_change(spells: Any) -> bool:
    """Whether the series reports mainly when it switches."""
    return bool(spells.switches > 0.6)


@kernel_helper
def _end_spell(spell: Any, seconds: float, overdue: bool, fade: float) -> None:
    spell.count += 1
    if not overdue:
        rate = max(1 / spell.count, 1 / 64)
        spell.mean += rate * (seconds - spell.mean)
        spell.scatter += rate * (abs(seconds - spell.mean) - spell.scatter)
    longest = spell.longest * fade
    spell.second = max(spell.second * fade, min(longest, seconds) if overdue else seconds)
    spell.longest = max(longest, seconds)


@kernel_helper
def follow(spells: Any, scale: Any, value: float, is_zero: bool, floor: float, judges: bool) -> float:
    """Take a reading. If it `judges`, give the length of its spell, or of the one it ends, over what is allowed."""
    elapsed, interval = scale.elapsed, scale.interval
    off, on = spells.by[OFF], spells.by[ON]
    rate = max(1 / MEMORY, 1 / (off.readings + on.readings + 1))
    spells.zeros += rate * (is_zero - spells.zeros)
    if is_zero and spells.zeros > LEAST_SHARE and value <= off.level:
        off.level, off.deviation = value, 0
    elif on.count < FEWEST and value < off.level - max(on.level - off.level, APART * off.deviation, floor):
        # What seemed to be off was on.
        on.level, on.deviation, on.readings = off.level, off.deviation, off.readings
        off.level, off.deviation, off.readings, on.count, off.count = value, 0, 0, 0, 0
    reach = max(APART * off.deviation * (1 + 8 / (off.readings + 1)), 0.25 * floor)
    if off.readings < 4 and not is_zero:
        reach = math.inf
    elif on.readings == 0 and off.readings >= 32 and not 0.8 < spells.step / off.deviation < 1.7:
        reach = min(
            reach, max(0.5 * off.deviation, 0.25 * floor)
        )  # Off is no mere noise, so it may hold both levels.
    side = (
        ON
        if value - off.level > (min(reach, 0.5 * (on.level - off.level)) if on.readings else reach)
        else OFF
    )

    spell = spells.by[side]
    spell.readings = spell.readings + 1
    own_rate = max(1 / spell.readings, 1 / 256)
    spell.level += own_rate * (value - spell.level)
    spell.deviation += own_rate * (abs(value - spell.level) - spell.deviation)
    if side == OFF and spells.on == OFF:
        spells.step += own_rate * (abs(value - spells.last) - spells.step)
    spells.last = value
    # A silence says nothing about how long a spell went on, unless the sensor reports only changes.
    spells.seconds += elapsed if on_change(spells) else min(elapsed, 3 * interval)
    was = spells.on
    share = spells.seconds / _allowed(spells, was, interval) * judges
    spells.switches += max(rate, 1 / 64) * ((side != was) - spells.switches)
    if side != was:
        fade = max(1 - (off.mean + on.mean) / FADE, 0.5)
        _end_spell(spells.by[was], spells.seconds, share > 1, fade)
        spells.on, spells.seconds = side, 0
        if off.readings + on.readings > 4 * MEMORY:
            off.readings, on.readings = off.readings / 2, on.readings / 2
    return float(share)


@kernel_helper
def rests(spells: Any, zero: float) -> bool:
    """Whether the series keeps leaving a level near zero, and coming back to it."""
    off, on = spells.by[OFF], spells.by[ON]
    rise = on.level - off.level
    return bool(
        on.count >= 1
        and spells.step >= 0.5 * off.deviation  # a standby load is noise, where a temperature wanders
        and rise > APART * off.deviation
        and abs(off.level - zero) <= 0.05 * rise
        and off.readings > 2 * LEAST_SHARE * on.readings
        and (on.readings >= 1.5 * on.count or off.deviation == 0)  # or else they are spikes
    )


@kernel_helper
def cycles(spells: Any) -> bool:
    """Whether the series switches between two levels."""
    off, on = spells.by[OFF], spells.by[ON]
    rise, least = on.level - off.level, LEAST_SHARE * (off.readings + on.readings)
    return bool(
        on.count >= FEWEST
        and rise > APART * max(off.deviation, 0.6 * on.deviation)
        and min(off.readings, on.readings) > least
    )
