"""Learns each sensor's rhythm, and notices when it stops.

A silence opens at the sensor's deadline, whether the watermark or the next reading shows that it has passed. A
reading after a long pause is *pending* until one of them confirms it, because its timestamp may be wrong.
"""

from typing import Any

import numpy as np

from oddflow.methods.incidents.events import CLOSE, OPEN, SENSOR_COUNT
from oddflow.methods.interval import PAUSE, learn_interval
from oddflow.records.compiled import Array, kernel
from oddflow.records.kinds import Cause, Mark, Severity
from oddflow.records.times import DAY, HOUR, NEVER, SECOND

GAP, LATE, DUPLICATE = int(Mark.GAP), int(Mark.LATE), int(Mark.DUPLICATE)
SENSOR, WARNING = int(Cause.SENSOR), int(Severity.WARNING)

# A rhythm is uneven if its intervals differ from their mean by more than this share of it.
UNEVEN = 0.25
INTERVALS_NEEDED, UNEVEN_INTERVALS_NEEDED = 12, 30
SHORTEST_SILENCE = 10 * SECOND
MEMORY_OF_PAUSES = 30 * DAY
# A habit that has been kept this often survives pauses of other lengths.
FIRM, FIRMEST = 3, 8

RHYTHM = np.dtype(
    [
        *((name, np.int64) for name in ("last", "deadline", "expiry", "pending", "pause_at", "longest_at")),
        *((name, np.uint64) for name in ("origin", "first_key")),
        *((name, np.float32) for name in ("pace", "unevenness", "longest")),
        # Of a steady sensor: its last pause, the longest that comes regularly, and `longest` before it faded.
        *((name, np.float32) for name in ("pause", "habit", "longest_whole")),
        ("intervals", np.int32),
        ("firmness", np.uint8),
        *((name, np.bool_) for name in ("known", "silent", "waits", "several")),
    ],
    align=True,
)
# `missed` readings or a `fixed` time make a silence, and never less than `least`.
# `watermark` is that of the step before.
LIMITS = np.dtype([(name, np.int64) for name in ("missed", "fixed", "least", "idle", "watermark")])


@kernel
def _after(time: int, wait: int) -> int:
    return NEVER if wait >= NEVER - max(time, 0) else time + wait


@kernel
def _repeats(length: float, start: int, earlier: float, earlier_start: int) -> bool:
    """Whether a pause is as long as an earlier one: exactly, or roughly and at the same time of day."""
    same_time = (start - earlier_start + HOUR) % DAY <= 2 * HOUR and start - earlier_start > DAY // 2
    return abs(length - earlier) <= (0.25 if same_time else 0.03) * earlier


@kernel
def _learn_pause(rhythm: Any, length: float) -> None:
    """Nights and duty cycles come regularly. A flaky link's outages do not, however many there are."""
    start = rhythm.last
    if _repeats(length, start, rhythm.pause, rhythm.pause_at) or _repeats(
        length, start, rhythm.longest_whole, rhythm.longest_at
    ):
        rhythm.habit, rhythm.firmness = max(rhythm.habit, length), min(rhythm.firmness + 1, FIRMEST)
    elif rhythm.firmness < FIRM or length > 1.5 * rhythm.habit:
        rhythm.firmness = max(rhythm.firmness, 1) - 1
        rhythm.habit *= rhythm.firmness > 0
    rhythm.pause, rhythm.pause_at = length, start


@kernel
def _learn(rhythm: Any, interval: float) -> None:
    if interval > PAUSE * rhythm.pace > 0:
        _learn_pause(rhythm, interval)
    rhythm.intervals = min(rhythm.intervals + 1, 32)
    rate = 1 / rhythm.intervals
    if rhythm.intervals > 1:
        rhythm.unevenness += rate * (min(abs(interval / rhythm.pace - 1), 1.0) - rhythm.unevenness)
    rhythm.pace = learn_interval(rhythm.pace, interval, rate)
    kept = 1 - min(interval * (1 / MEMORY_OF_PAUSES), 1 / 256)
    if interval > rhythm.longest * kept:
        rhythm.longest_at, rhythm.longest_whole = rhythm.last, interval
    rhythm.longest = max(rhythm.longest * kept, interval)
    rhythm.habit *= kept


@kernel
def _patience(rhythm: Any, limits: Any) -> int:
    uneven = rhythm.unevenness > UNEVEN
    if limits.missed == 0 or rhythm.intervals < (UNEVEN_INTERVALS_NEEDED if uneven else INTERVALS_NEEDED):
        return int(limits.fixed or NEVER)
    wait = max((limits.missed + 0.5) * rhythm.pace, 1.5 * rhythm.habit, SHORTEST_SILENCE, limits.least)
    if uneven:
        wait = max(3 * wait, 5 * rhythm.longest)
    elif rhythm.last - rhythm.pause_at <= 1.001 * rhythm.pause and rhythm.pause < min(4 * wait, 2 * HOUR):
        wait = max(
            wait, 1.2 * rhythm.pause
        )  # It has just come back, and may now report that much more slowly.
    return int(min(wait * 1e-9, NEVER * 1e-9 - 1) * 1e3) * 10**6


@kernel
def _hear(rhythm: Any, limits: Any, time: int) -> None:
    if time > rhythm.last:
        _learn(rhythm, float(time - rhythm.last))
    # A sensor whose clock is behind the others' is heard now, not then.
    heard = max(time, limits.watermark)
    rhythm.last, rhythm.deadline = time, _after(heard, _patience(rhythm, limits))
    rhythm.expiry = _after(heard, limits.idle)


@kernel
def _write(event: Any, action: int, rhythm: Any, time: int, row: int, counted: int) -> None:
    event.action, event.time, event.source, event.opened = action, time, row, rhythm.deadline
    event.start, event.end, event.pace = rhythm.last, time, int(rhythm.pace)
    event.kind, event.cause, event.track, event.outliers = GAP, SENSOR, rhythm.origin, counted
    event.severity = WARNING


@kernel
def _pass(rhythm: Any, events: Array, count: int, until: int, row: int) -> int:
    """The sensor gave nothing up to and including this time."""
    if not rhythm.silent and rhythm.deadline <= until and rhythm.deadline < rhythm.expiry:
        _write(events[count], OPEN, rhythm, rhythm.deadline, row, 0)
        rhythm.silent, count = True, count + 1
    if rhythm.expiry <= until:
        if rhythm.silent:
            _write(events[count], CLOSE, rhythm, rhythm.expiry, row, 0)
            events[count].evicted = True
            count += 1
        _write(events[count], SENSOR_COUNT, rhythm, rhythm.expiry, row, -1)
        rhythm.known, rhythm.silent, count = False, False, count + 1
    return count


@kernel
def _accept(rhythm: Any, limits: Any, events: Array, count: int, time: int, row: int) -> int:
    if rhythm.known:
        count = _pass(rhythm, events, count, time - 1, row)
    if rhythm.silent:
        _write(events[count], CLOSE, rhythm, max(time, rhythm.deadline + 1), row, 0)
        rhythm.silent, count = False, count + 1
    if not rhythm.known:
        rhythm.known, rhythm.last, rhythm.intervals = True, time, 0
        rhythm.pace = rhythm.unevenness = rhythm.longest = rhythm.pause = rhythm.habit = rhythm.firmness = 0
        _write(events[count], SENSOR_COUNT, rhythm, time, row, 1)
        count += 1
    rhythm.waits = False
    _hear(rhythm, limits, time)
    return count


@kernel
def _due(rhythm: Any) -> int:
    """When the watermark next has something to say of this sensor."""
    due = rhythm.pending if rhythm.waits else NEVER
    if rhythm.known:
        due = min(due, rhythm.expiry, NEVER if rhythm.silent else rhythm.deadline)
    return int(due)


@kernel
def listen(
    rhythms: Array, due: Array, all_limits: Array, events: Array, origin: np.uint64,
    rows: Array, keys: Array, times: Array, marks: Array, several: Array,
) -> int:  # fmt: skip
    """Take the times of verdicts, write `events`, and return how many."""
    limits, count = all_limits[0], 0
    for i in range(len(rows)):
        row, time = rows[i], times[i]
        rhythm = rhythms[row]
        if rhythm.first_key == 0:
            rhythm.first_key = keys[i]
        several[i] = rhythm.several = rhythm.several or keys[i] != rhythm.first_key
        # Time steps back only if the very first timestamp was the wrong one.
        old = rhythm.known and (time == rhythm.last or (time < rhythm.last and rhythm.intervals > 0))
        if marks[i] != LATE and marks[i] != DUPLICATE and not old:
            rhythm.origin = origin
            if rhythm.waits and time > rhythm.pending:
                count = _accept(rhythm, limits, events, count, rhythm.pending, row)
            if not (rhythm.known or rhythm.waits):
                count = _accept(rhythm, limits, events, count, time, row)
            elif not rhythm.known or time > min(rhythm.deadline, rhythm.expiry, rhythm.last + DAY):
                rhythm.waits, rhythm.pending = True, time
            elif rhythm.silent:
                count = _accept(rhythm, limits, events, count, time, row)
            else:
                rhythm.waits = False
                _hear(rhythm, limits, time)
        due[row] = _due(rhythm)
    return count


@kernel
def sweep(
    rhythms: Array, due: Array, all_limits: Array, events: Array, rows: Array, watermark: int, final: bool
) -> int:
    """Let time pass for these sensors."""
    count = 0
    for row in rows:
        rhythm = rhythms[row]
        if rhythm.waits and (final or rhythm.pending <= watermark):
            count = _accept(rhythm, all_limits[0], events, count, rhythm.pending, row)
        if rhythm.known:
            count = _pass(rhythm, events, count, watermark, row)
        due[row] = _due(rhythm)
    return count
