"""Measures episodes, and compares them with the false alarms of their series.

An episode is a departure of a series from its level, during which a detector flags it. It is measured in the readings'
own units, so the measure is the same for every detector, and wherever in the departure the first flag comes.
"""

import math
from typing import Any

import numpy as np

from oddflow.records.compiled import Array, kernel, kernel_helper
from oddflow.records.kinds import Mark

STUCK, INVALID, DRIFT, LATE, DUPLICATE, RULE = (
    int(Mark[name]) for name in ("STUCK", "INVALID", "DRIFT", "LATE", "DUPLICATE", "RULE")
)

# An episode is like a false alarm up to this many times its size, and this many times its length and a few readings.
LARGER, LONGER, SPARE_READINGS = 1.7, 2.0, 3
# Coming back, a series may overshoot by this share of the false alarm's size.
OVERSHOOT = 0.5
# A series has left its level beyond this many times its usual distance from it.
DEPARTS = 4.0
# It is away while it is also beyond this share of the episode's peak, and back after so many readings that are not.
AWAY, BACK_AFTER = 0.4, 4
# Detectors may go on flagging for this many readings after it is back.
AFTERMATH = 24
# Away with no outlier for so many readings, it has moved for good; after so many, that is its level.
LASTING_AFTER, SETTLED_AFTER = 24, 96

# What becomes of a verdict: nothing; its flag is cleared; its episode has outgrown what excused its start.
KEEP, EXCUSE, RAISE = range(3)

# Every series has one. It moves slowly, and hardly at all with an outlier. `away` counts readings.
LEVEL = np.dtype(
    [
        ("latest", np.int64),
        ("level", np.float64),
        ("spread", np.float32),
        ("count", np.uint8),
        ("away", np.uint8),
    ],
    align=True,
)
# `direction` is the one in which the series first left its level, if it did. `length` counts the readings up to the
# last that was away, and `flagged` up to the last outlier. `marks` has a bit for each kind that no other stands for.
_SHAPE = [
    *((name, np.float64) for name in ("rise", "fall")),
    *((name, np.int32) for name in ("direction", "length", "flagged", "marks")),
    ("lasting", np.bool_),
]
SHAPE_NAMES = [name for name, _ in _SHAPE]
LESSON = np.dtype([("key", np.uint64), ("time", np.int64), ("until", np.int64), *_SHAPE], align=True)
EPISODE = np.dtype(
    [
        *((name, np.uint64) for name in ("sid", "key")),
        *((name, np.int64) for name in ("start", "end", "latest")),
        *((name, np.float64) for name in ("base", "reach")),
        *_SHAPE,
        ("readings", np.int32),
        *((name, np.bool_) for name in ("active", "excused", "outgrown")),
    ],
    align=True,
)


@kernel_helper
def _follow_level(series: Any, value: float) -> None:
    if series.count == 0 or series.away >= SETTLED_AFTER:
        series.level, series.away = value, 0
    series.count = min(series.count + 1, 64)
    distance = value - series.level
    series.away = series.away + 1 if abs(distance) > DEPARTS * series.spread else 0
    limit = 2.0 * series.spread if series.count > 16 and series.spread > 0 else abs(distance)
    series.level += min(max(distance, -limit), limit) / min(series.count, 16)
    series.spread += (min(abs(distance), 1.5 * limit, 1e30) - series.spread) / series.count


@kernel_helper
def _begin(episode: Any, series: Any, expected: float, reach: float) -> None:
    """A detector's expectation knows the rhythms, but may have followed the departure before the first flag."""
    usual = DEPARTS * series.spread
    episode.base, episode.reach = expected, min(reach, usual) if reach > 0 and usual > 0 else usual
    if series.count and not abs(expected - series.level) <= usual:
        episode.base = series.level
        if series.away and math.isfinite(expected):
            episode.readings = series.away - 1
            _measure(episode, expected - series.level, False)


@kernel_helper
def _is_away(episode: Any, deviation: float) -> bool:
    return bool(abs(deviation) > max(AWAY * max(episode.rise, episode.fall), episode.reach))


@kernel_helper
def _leaves_again(episode: Any, value: float) -> bool:
    """Whether a series that had come back starts on another departure."""
    back = episode.length > 0 and episode.readings - episode.length >= max(BACK_AFTER, episode.length // 2)
    return bool(back and episode.marks == 0 and _is_away(episode, value - episode.base))


@kernel_helper
def _measure(episode: Any, deviation: float, outlier: bool) -> bool:
    """Add a reading. Returns whether it counts: it is an outlier, or away."""
    away = _is_away(episode, deviation)
    episode.readings += 1
    if away:
        episode.rise, episode.fall = max(episode.rise, deviation), max(episode.fall, -deviation)
        episode.direction = episode.direction or (1 if deviation > 0 else -1)
        episode.length = episode.readings
    if outlier:
        episode.flagged = episode.readings
    episode.lasting = away and episode.readings - episode.flagged >= LASTING_AFTER
    return bool(away or outlier)


@kernel_helper
def _resembles(episode: Any, lesson: Any) -> bool:
    overshoot = max(OVERSHOOT * max(lesson.rise, lesson.fall), 2 * episode.reach)
    length = lesson.flagged if lesson.lasting else max(lesson.length, lesson.flagged)
    brief = episode.flagged <= LONGER * length + (AFTERMATH if episode.direction else SPARE_READINGS)
    longest = LONGER * (lesson.length if lesson.direction else length) + SPARE_READINGS
    return bool(
        episode.marks == lesson.marks
        and (episode.direction == lesson.direction or not lesson.direction)
        and episode.rise <= max(LARGER * lesson.rise, overshoot)
        and episode.fall <= max(LARGER * lesson.fall, overshoot)
        and ((brief and (lesson.lasting or episode.length <= longest)) or episode.marks >> DRIFT & 1)
    )


@kernel_helper
def _rule(episode: Any, lessons: Array, first: int, time: int, outlier: bool) -> int:
    """Compare the episode so far with its series' lessons, which begin at `first`."""
    known = False
    for j in range(first, len(lessons)):
        lesson = lessons[j]
        if lesson.key != episode.key:
            break
        if lesson.time < time <= lesson.until:
            known = True
            if _resembles(episode, lesson):
                episode.excused |= outlier
                episode.active = not (lesson.lasting and episode.lasting)
                return EXCUSE if outlier else KEEP
    episode.outgrown = known or episode.excused
    return RAISE if episode.excused else KEEP


@kernel
def review(
    levels: Array, episodes: Array, blank: Array, lessons: Array, lesson_keys: Array, idle: int,
    series_rows: Array, rows: Array, sids: Array, keys: Array, times: Array, outliers: Array, marks: Array,
    values: Array, expected: Array, lower: Array, upper: Array, scores: Array,
    finished: Array, rulings: Array, bands: Array, starts: Array,
) -> int:  # fmt: skip
    """Write each verdict's ruling, and for RAISE its episode's start and band. Returns how many episodes ended.

    `rows` are those of `episodes`, or -1 for a series that has none.
    """
    count = 0
    for i in range(len(rows)):
        series, row, mark, outlier, time = levels[series_rows[i]], rows[i], marks[i], outliers[i], times[i]
        if mark in (LATE, DUPLICATE, RULE):
            continue
        value, centre, reach = values[i], expected[i], (upper[i] - lower[i]) / 2
        if keys[i] == sids[i]:  # A joint verdict's field varies, so its score stands in for the value.
            value, centre, reach = scores[i], math.nan, 1.0
        value = value if mark != INVALID and math.isfinite(value) else math.nan
        forgotten, series.latest = abs(time - series.latest) > idle, time
        if forgotten:
            series.count = series.away = series.spread = 0
        if row >= 0 and episodes[row].active and (forgotten or _leaves_again(episodes[row], value)):
            episodes[row].active, finished[count] = False, episodes[row]
            count += 1
        if row >= 0 and outlier and not episodes[row].active:
            episodes[row] = blank[0]
            episode = episodes[row]
            episode.active, episode.sid, episode.key, episode.start = True, sids[i], keys[i], time
            _begin(episode, series, math.nan if mark == DRIFT else centre, reach)
        if row >= 0 and episodes[row].active:
            episode = episodes[row]
            if outlier and mark in (STUCK, INVALID, DRIFT):
                episode.marks |= 1 << mark
            if episode.marks >> DRIFT & 1:  # A drift is slow, so the expected value moves meanwhile.
                episode.base = centre
            if _measure(episode, value - episode.base, outlier):
                episode.end = time
                if not episode.outgrown:
                    rulings[i] = _rule(episode, lessons, np.searchsorted(lesson_keys, keys[i]), time, outlier)
            if rulings[i] == RAISE:
                starts[i], bands[i, 1] = episode.start, episode.reach
                bands[i, 0] = math.nan if keys[i] == sids[i] else episode.base
            episode.latest, unflagged = time, episode.readings - episode.flagged
            calm = min(unflagged, episode.readings - episode.length)
            if not episode.active or unflagged >= SETTLED_AFTER or calm >= AFTERMATH:
                episode.active, finished[count] = False, episodes[row]
                count += 1
        if not math.isnan(value):
            _follow_level(series, value)
    return count
