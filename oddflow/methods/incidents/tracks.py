"""Follows each series from its first outlier until it is normal again, and tells sensor from process.

The cause rests on inertia. A process takes time to move and to come back, so its readings stay near each other
even when far from normal. A failing sensor jumps about, freezes, or reports what cannot be.

A jump is implausible if the series normally varies, and one step is over 15 half-widths of the band, or over
60 usual steps and 4 times the largest.
"""

import math
from typing import Any

import numpy as np

from oddflow.methods.incidents.events import CLOSE, OPEN, UPDATE
from oddflow.methods.interval import PAUSE, learn_interval
from oddflow.records.compiled import Array, kernel
from oddflow.records.kinds import Cause, Mark, Severity

SPIKE, SHIFT, NOISE, PATTERN, STUCK, GAP, INVALID, LATE, DUPLICATE, DRIFT, RULE = range(
    Mark.SPIKE, Mark.RULE + 1
)
INFO, WARNING, CRITICAL = range(Severity.INFO, Severity.CRITICAL + 1)
SENSOR, PROCESS = int(Cause.SENSOR), int(Cause.PROCESS)

# A single step of this many half-widths of the band, in a series that normally moves, is implausible.
IMPLAUSIBLE = 15.0
# So is one that exceeds both of these multiples of the series' own steps.
USUAL_STEPS, LARGEST_STEPS = 60.0, 4.0
# The steps that the usual one is the mean of.
MOVES = 32
# The share of changing readings above which a series normally moves. Switches and set points jump by nature.
LIVELY = 0.3
# Squared steps over squared deviations: 2 for a lone spike or white noise, near 0 for a shift or a swing.
ROUGH = 0.8
# Readings after an outlier that still count towards its shape.
TAIL = 3
# Equal outliers in a row that are `stuck`, whatever the detector calls them.
FROZEN = 8

# Where the detector tells no severity: outliers in a row that make a warning, or fewer if they are invalid or
# score STRONG; and outliers in a row that are critical if all score FAR.
LASTING, BRIEF, STRONG = 6, 3, 3.0
STAYING, FAR = 12, 5.0

# The bits of a record's `hints`, each from the optional column of that name.
HINTS = {"text": 1, "accepted": 2, "holds": 4, "closes": 8}
TEXT, ACCEPTED, HOLDS, CLOSES = HINTS.values()

# Touched by every reading.
SERIES = np.dtype(
    [
        *((name, np.int64) for name in ("last", "pace", "moved_at")),
        *((name, np.float64) for name in ("previous", "usual", "usual_step", "largest_step")),
        ("lively", np.float32),  # the share of readings that differ from the one before
        ("moves", np.uint8),
        *((name, np.bool_) for name in ("known", "open")),
    ],
    align=True,
)
TRACK = np.dtype(
    [
        *((name, np.int64) for name in ("opened", "start", "end", "outliers", "quiet", "repeats")),
        *((name, np.float64) for name in ("base", "unit", "steps", "deviations", "side", "latest")),
        *((name, np.float64) for name in ("score", "value", "lower", "upper", "expected", "frozen_value")),
        ("marks", np.int32, INVALID + 1),
        *((name, np.int32) for name in ("crossings", "adjacent", "readings_away", "run", "far_run")),
        *((name, np.uint8) for name in ("kind", "told", "severity")),
        *((name, np.bool_) for name in ("implausible", "away", "graded", "accepted")),
    ],
    align=True,
)


@kernel
def _diagnose(track: Any) -> tuple[int, int]:
    """The kind and the cause, from all that the track has seen."""
    marks = track.marks
    if track.kind >= DRIFT:
        return track.kind, (SENSOR if track.kind == DRIFT else PROCESS)
    if marks[INVALID] or marks[STUCK]:
        return (INVALID if marks[INVALID] > marks[STUCK] else STUCK), SENSOR
    rough = track.steps > ROUGH * track.deviations
    if track.kind != SPIKE and marks[track.kind] == track.outliers:
        kind = track.kind
    elif rough:
        kind = NOISE if track.adjacent > 1 else SPIKE
    elif track.crossings > 1:
        kind = PATTERN
    else:
        kind = SHIFT if track.away or track.readings_away > 2 * TAIL else SPIKE
    return kind, (SENSOR if rough or track.implausible or kind == GAP else PROCESS)


@kernel
def _describe(event: Any, action: int, series: Any, track: Any, time: int, source: int) -> None:
    event.action, event.time, event.source, event.opened = action, time, source, track.opened
    event.start, event.end, event.pace = track.start, min(track.end, time), series.pace
    event.severity = track.severity
    if action == OPEN and track.kind < DRIFT:
        event.kind = track.kind
        # One outlier says little. It is put down to the process, which is the costlier one to overlook.
        event.cause = SENSOR if track.implausible or track.kind in (STUCK, GAP, INVALID) else PROCESS
    else:
        event.kind, event.cause = _diagnose(track)
    event.broken = track.implausible or event.kind in (STUCK, INVALID)
    if track.told:
        event.cause, event.told = track.told, True
    event.value = track.frozen_value if event.kind in (STUCK, INVALID) else track.value
    event.lower, event.upper, event.score, event.outliers = (
        track.lower,
        track.upper,
        track.score,
        track.outliers,
    )


@kernel
def _grade(track: Any, mark: int, score: float, told: int) -> int:
    """The severity of an outlier that has just been added to the track."""
    track.run = track.run + 1 if track.quiet == 0 else 1
    track.far_run = (track.far_run + 1 if track.quiet == 0 else 1) if score >= FAR else 0
    if told:
        track.graded = True
        return told
    if mark == STUCK or mark >= DRIFT:
        return INFO if track.graded and mark >= DRIFT else WARNING
    if mark == INVALID:
        return WARNING if track.marks[INVALID] >= BRIEF else INFO
    if track.graded:
        return INFO
    if track.far_run >= STAYING:
        return CRITICAL
    return WARNING if track.run >= (BRIEF if track.score >= STRONG else LASTING) else INFO


@kernel
def _close(event: Any, series: Any, track: Any, time: int, source: int) -> None:
    _describe(event, CLOSE, series, track, max(time, track.opened + 1), source)
    series.open = False


@kernel
def _implausible(series: Any, level: float, centre: float, excess: float) -> bool:
    """By the detector's band or, as that can be wide in a lively spell, by the series' own steps."""
    step = abs(level - series.previous)
    by_band = excess > IMPLAUSIBLE and step > 0.8 * abs(level - centre)
    by_steps = step > max(USUAL_STEPS * series.usual_step, LARGEST_STEPS * series.largest_step)
    return bool(series.lively > LIVELY and (by_band or (by_steps and series.moves == MOVES)))


@kernel
def _breaks(series: Any, track: Any, mark: int, implausible: bool) -> bool:
    """Whether the sensor fails during a lesser incident, which is news."""
    if track.marks[STUCK] or track.marks[INVALID]:
        return False
    jumps = implausible and not track.implausible and track.quiet >= TAIL
    return bool(jumps or mark == INVALID or (mark == STUCK and series.moved_at > track.opened))


@kernel
def _shape(series: Any, track: Any, level: float, centre: float, outlier: bool) -> None:
    """Add a reading in or just after a burst of outliers to the measures of its shape."""
    if outlier and track.quiet >= TAIL:
        abrupt = abs(level - series.previous) >= 0.5 * abs(level - series.usual)
        track.base, track.side = (centre if abrupt and not math.isnan(centre) else series.usual), 0.0
    deviation = level - track.base
    if track.unit == 0:
        track.unit = abs(deviation)
    if track.unit > 0:
        track.steps += ((level - series.previous) / track.unit) ** 2
        track.deviations += (deviation / track.unit) ** 2
        track.away = abs(deviation) > 0.5 * track.unit
        if track.away:
            track.readings_away += 1
            track.crossings += track.side * deviation < 0
            track.side = math.copysign(1.0, deviation)


@kernel
def _stayed(track: Any, level: float) -> bool:
    """Whether its last burst led the same way as its peak, and the series is still nearer to that than to its start."""
    moved, peak = track.latest - track.base, track.value - track.expected
    near = abs(level - track.latest) < 0.5 * abs(moved) and abs(level - track.value) < 0.5 * abs(peak)
    return bool(track.away and near and moved * peak > 0)


@kernel
def follow(
    all_series: Array, tracks: Array, blank: Array, events: Array, quiet_readings: int, quiet_time: int, idle: int,
    rows: Array, times: Array, joint: Array, outliers: Array, marks: Array, causes: Array,
    severities: Array, hints: Array,
    values: Array, expected: Array, lower: Array, upper: Array, scores: Array,
) -> int:  # fmt: skip
    """Take verdicts, write `events`, and return how many. Late and duplicate readings are passed over."""
    count = 0
    for i in range(len(rows)):
        series, track = all_series[rows[i]], tracks[rows[i]]
        time, mark, value, outlier = times[i], marks[i], values[i], outliers[i]
        if mark in (LATE, DUPLICATE):
            continue
        if series.known and time - series.last > idle:
            if series.open:
                _close(events[count], series, track, series.last + idle, i)
                events[count].evicted = True
                count += 1
            series.known = False
        if series.open and time < track.opened:  # It was opened by a timestamp far in the future.
            _close(events[count], series, track, time, i)
            count += 1

        # A joint verdict's field varies, so its signed score stands in for the value.
        level, centre = value, expected[i]
        if joint[i]:
            level, centre = math.copysign(scores[i], 0.0 if math.isnan(centre) else value - centre), 0.0
        valid = mark != INVALID and math.isfinite(level)
        if not series.known:
            series.known, series.last, series.moved_at, series.pace, series.lively = True, time, time, 0, 0.0
            series.previous = series.usual = math.nan
            series.usual_step = series.largest_step = series.moves = 0
        if valid and math.isnan(series.previous):
            series.previous = series.usual = level
        paused = time - series.last > PAUSE * series.pace
        if time > series.last:
            series.pace = learn_interval(float(series.pace), float(time - series.last), 1 / 4)
        moved = valid and level != series.previous
        series.last = time
        if moved:
            series.moved_at = time

        implausible = False
        if outlier and valid and not paused and mark < DRIFT:
            reach = 0.5 * (upper[i] - lower[i])
            excess = abs(value - expected[i]) / reach if reach > 0 else scores[i]
            implausible = _implausible(series, level, centre, excess)
        repeated = series.open and track.quiet == 0 and value == track.latest
        # A detector gets used to a dead sensor's value; that is no recovery.
        outlier = outlier or (repeated and track.implausible and not hints[i] & ACCEPTED)
        outlier = outlier or (series.open and hints[i] & HOLDS != 0)
        other_lane = mark != track.kind and max(mark, track.kind) >= DRIFT
        if series.open and outlier and (other_lane or _breaks(series, track, mark, implausible)):
            _close(events[count], series, track, time, i)
            count += 1
        opens = outlier and not series.open
        if opens:
            tracks[rows[i]] = blank[0]
            series.open, track.opened, track.quiet, track.kind = True, time, TAIL, max(mark, SPIKE)
            track.expected = series.usual if math.isnan(expected[i]) else expected[i]
            track.start = min(series.moved_at, time) if mark == STUCK else time
            track.value, track.lower, track.upper, track.implausible = value, lower[i], upper[i], implausible
        updates = False
        if series.open:
            if valid and (outlier or track.quiet < TAIL):
                _shape(series, track, level, centre, outlier)
            if outlier:
                track.repeats = track.repeats + 1 if repeated else 0
                if mark != INVALID and track.repeats >= FROZEN and track.implausible:
                    mark = STUCK
                if mark in (STUCK, INVALID):
                    track.frozen_value = value
                elif abs(value - track.expected) > abs(track.value - track.expected) and not joint[i]:
                    track.value = value
                track.adjacent += track.quiet == 0
                track.marks[max(mark, SPIKE) if mark < DRIFT else 0] += 1
                track.score = scores[i] if scores[i] > track.score else track.score
                severity = _grade(track, mark, scores[i], severities[i])
                updates = severity > track.severity or hints[i] & TEXT != 0
                track.outliers, track.end, track.quiet, track.latest = track.outliers + 1, time, 0, value
                track.told, track.accepted = causes[i] or track.told, False
                track.severity = max(severity, track.severity)
            else:
                track.quiet, track.end = track.quiet + 1, min(track.end, time)
                track.accepted |= hints[i] & ACCEPTED != 0
                at_once = track.kind >= DRIFT or hints[i] & CLOSES != 0
                if at_once or (track.quiet >= quiet_readings and time - track.end >= quiet_time):
                    _close(events[count], series, track, time, i)
                    guessed = not (at_once or joint[i]) and _stayed(track, level)
                    events[count].lasting = track.accepted or guessed
                    count += 1
        if opens or updates:
            _describe(events[count], OPEN if opens else UPDATE, series, track, max(time, track.opened), i)
            count += 1
        if valid:
            series.lively += (moved - series.lively) / 16
            change, series.previous = abs(level - series.previous), level
            if moved and not paused:
                series.moves = min(series.moves + 1, MOVES)
                series.usual_step += (change - series.usual_step) / series.moves
                series.largest_step = max(change, 0.999 * series.largest_step)
            if not outlier:
                series.usual += (level - series.usual) / 16
    return count


@kernel
def expire(all_series: Array, tracks: Array, events: Array, rows: Array, idle: int) -> int:
    """Forget these series, closing their tracks."""
    count = 0
    for row in rows:
        series = all_series[row]
        if series.open:
            _close(events[count], series, tracks[row], series.last + idle, row)
            events[count].evicted = True
            count += 1
        series.known = False
    return count
