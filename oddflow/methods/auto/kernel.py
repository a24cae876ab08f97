"""Judge one reading of one series, then learn from it. What is learnt does not depend on `sensitivity`."""

import math
from typing import Any

from oddflow.methods.auto import scaling, severity, signals, tails
from oddflow.methods.auto.band import judge_error, make_band
from oddflow.methods.auto.lasting import judge_lasting
from oddflow.methods.auto.parameters import BLOCK, FORECAST, NOISE, SEED, SHAPE, WARM_UP
from oddflow.methods.auto.signals import COUNTER, CYCLE, EVENTS, GAUGE, STATE
from oddflow.methods.auto.verdict import RANGE, REPEATS, SENTINEL, SPELLS, STUCK, offer
from oddflow.methods.auto.views import extent, forecast, levels, profiles, repeats, spells
from oddflow.records.compiled import Array, kernel_helper
from oddflow.records.kinds import Cause

SENSOR, PROCESS = int(Cause.SENSOR), int(Cause.PROCESS)

UNLEARNT = 30.0  # After a restart the band is this many times wider, until a new limit is ready.
AFTERMATH = 200.0  # Readings over which the extra margin after an outlier fades.


@kernel_helper
def step(
    series: Any, costly: Array, views: Array, verdict: Any,
    time: int, local: int, value: float, set_signal: int, frozen: bool,
) -> None:  # fmt: skip
    """Fill in the verdict, from the first reading after the seed. `costly` has one record, or none for `lean`."""
    scale, concern = series.scale, series.concern
    scale.count += 1
    elapsed, scale.time = max(time - scale.time, 1) * 1e-9, time
    if scale.count <= SEED:
        scaling.seed(scale, series.first, value, elapsed)
        if scale.count == SEED:
            signals.start_at(series.signal, scale.origin)
            start_level(series, costly, 0.0, False)
        return
    verdict.score = verdict.mark = verdict.cause = verdict.source = 0
    verdict.daily, verdict.holds = math.nan, False
    slower = scaling.pass_time(scale, elapsed)
    verdict.floor = scaling.resolution_of(scale, value) + 1e-12 * abs(series.forecaster.last)

    # What is to be judged.
    was_counter, repeated = series.signal.form == COUNTER, value == scale.previous
    signals.recognise(series.signal, scale.previous, value, set_signal, concern.excursion > 0)
    stuck = _take_change(series, value)
    signals.measure(series.signal, scale, verdict, value, series.forecaster.last)
    if was_counter != (series.signal.form == COUNTER):
        start_level(series, costly, verdict.x, False)
    kind, lasted = signal_of(series, set_signal), min(elapsed, 3 * scale.interval)

    # How it compares with the settled range, and with the band.
    excess, far = severity.compare(series, verdict, value, kind)
    sentinel = severity.is_sentinel(series, verdict, value, kind, lasted)
    resting = (
        kind == EVENTS and not series.spells.on and verdict.x <= series.spells.by[0].level + verdict.floor
    )
    nearest = make_band(series, verdict, local, kind)
    still = series.repeats.count > BLOCK and scale.changes >= scaling.TRUSTED_CHANGES
    error = judge_error(series, verdict, nearest, not (sentinel or resting or still))
    overdue = 0.0
    if not (sentinel and (severity.is_error_code(value) or scale.age > severity.YOUTH)):
        is_zero = repeated if series.signal.form == COUNTER else value == 0
        # What people set off has its long pause at night, and must first be seen for some days.
        judges = kind == CYCLE or (kind != GAUGE and scale.age > severity.YOUTH)
        level = max(verdict.x, 0.0) if series.signal.form == COUNTER else verdict.x
        overdue = spells.follow(series.spells, scale, level, is_zero, verdict.floor, judges)

    # A fault teaches the other views nothing.
    if concern.far_run > 1 and not far and verdict.clean != verdict.x:
        verdict.clean = verdict.x
        forecast.start_at(series.forecaster, verdict.x)
    verdict.accepted = severity.follow_excursion(concern, series.extent, verdict, excess, far, lasted)
    if verdict.accepted:
        levels.start_at(series.levels, verdict.x)
        profiles.clear(series.day)
    away = concern.excursion > 0 and excess > severity.NEAR
    series.repeats.frozen = stuck > 1 and (series.repeats.frozen or _may_freeze(series, kind))
    stuck *= series.repeats.frozen
    if not (away or concern.far_run > 1 or sentinel or stuck > 1):
        judge_lasting(series, costly, views, verdict, error, local, frozen)
    if slower:
        forget_limits(series, costly)
    elif scale.count % BLOCK == WARM_UP % BLOCK:
        _end_block(series, costly, views)

    verdict.severity = severity.grade(concern, series.extent, excess, kind)
    if away:
        offer(verdict, RANGE, (excess / severity.NEAR) ** 0.25)
    if overdue > 1 and series.spells.seconds < min(0.5 * scale.age, severity.LONGEST_EXCURSION):
        offer(verdict, SPELLS, overdue)
        verdict.cause, verdict.severity = PROCESS, max(verdict.severity, severity.WARNING)
    if sentinel:
        offer(verdict, SENTINEL, 2.0)
        verdict.cause, verdict.severity = (
            SENSOR,
            max(verdict.severity, severity.WARNING * (concern.falls > 1)),
        )
    if stuck > 1:
        verdict.source, verdict.mark, verdict.score = REPEATS, STUCK, max(verdict.score, stuck)
        verdict.severity = max(verdict.severity, severity.WARNING)
    verdict.holds |= severity.goes_on(concern, series.extent, excess)
    scale.previous = value
    signals.visit(series.signal, value, repeated)
    severity.note_verdict(concern, verdict.score > 1 and scale.count > WARM_UP, verdict.source, time)


@kernel_helper
def signal_of(series: Any, set_signal: int) -> int:
    """The kind of signal that the series' values, or its rate, are taken for."""
    if set_signal in (GAUGE, EVENTS, CYCLE, STATE):
        return set_signal
    if spells.cycles(series.spells):
        return CYCLE
    zero = 0.0 if series.signal.form == COUNTER else scaling.scaled(series.scale, -series.scale.origin)
    if spells.rests(series.spells, zero) or (series.signal.hint == EVENTS and series.spells.zeros > 0.2):
        return EVENTS
    return STATE if series.signal.values <= len(series.signal.known) else GAUGE


@kernel_helper
def _take_change(series: Any, value: float) -> float:
    """Learn the resolution from a change, or give the score of a repeat."""
    scale, signal = series.scale, series.signal
    if value == scale.previous:
        return repeats.count_repeat(series.repeats, scale, series.concern.flagged_run > 0)
    change = scaling.scaled(scale, value - scale.previous)
    repeats.end_repeats(series.repeats, scale, abs(change))
    scaling.note_change(scale, change)
    if signal.form == COUNTER and abs(change - signal.increment) > 1e-5 * abs(change):
        scaling.note_change(scale, change - signal.increment)
    signal.increment = change
    return 0.0


@kernel_helper
def _may_freeze(series: Any, kind: int) -> bool:
    """Whether standing still can be a fault of the sensor. How long a rest may last is for `spells` to say."""
    if series.signal.form == COUNTER:
        return bool(kind == GAUGE and series.repeats.longest < 4 and series.scale.age > severity.YOUTH)
    return bool(kind == GAUGE or (series.spells.on and series.signal.values > len(series.signal.known)))


@kernel_helper
def start_level(series: Any, costly: Array, x: float, keep_rhythm: bool) -> None:
    """Forget all that depends on the series' level."""
    forecast.start_at(series.forecaster, x)
    levels.start_at(series.levels, x)
    spells.start_at(series.spells, x)
    extent.start_at(series.extent, x)
    series.concern.excursion = series.concern.far_run = series.forecaster.away = series.levels.count = 0
    for view in range(NOISE, SHAPE):
        tails.forget(series.tails[view])
    if not keep_rhythm:
        profiles.clear(series.day)
    for more in costly:
        more.started = more.started and keep_rhythm
        for which in range(2):
            tails.forget(more.tails[which])
            more.shapes[which].points = more.shapes[which].whole_from = more.shapes[which].distance = 0


@kernel_helper
def forget_limits(series: Any, costly: Array) -> None:
    if series.tails[FORECAST].blocks > 0:
        series.tails[FORECAST].limit *= UNLEARNT
    for view in range(SHAPE):
        tails.forget(series.tails[view])
    for more in costly:
        for which in range(2):
            tails.forget(more.tails[which])


@kernel_helper
def _end_block(series: Any, costly: Array, views: Array) -> None:
    momentum, aftermath = forecast.momentum(series.forecaster), max(1 - series.concern.calm / AFTERMATH, 0.0)
    pace = scaling.history_weight(series.scale)
    aftermath *= series.concern.flagged_time != 0
    for view in range(SHAPE):
        tails.end_block(series.tails[view], views[view], view != FORECAST, momentum, aftermath, pace)
    for more in costly:
        for which in range(2):
            tails.end_block(more.tails[which], views[SHAPE + which], True, momentum, aftermath, pace)
