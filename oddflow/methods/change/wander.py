"""Tells a change from a sensor's own cycles and wandering.

The distance tests assume independent readings. Real ones follow the time of day and the weather, so that any
two windows differ. For such a sensor, and for any in the two windows after a start or a change, a test that
has fired must be confirmed by one field that does one of these:

- a step of 2.2 times the largest jump of a usual window, which stays for half a window and is not across a
  pause;
- a move of its level by 7 times the usual move between two windows;
- a move of its noise by 7 times the usual move, and by at least a factor of 2;
- a drift out of the range of its first three days, by that range's width.
"""

import math

import numpy as np

from oddflow.methods.change.histograms import ordered
from oddflow.records.compiled import Array, kernel
from oddflow.records.times import DAY

# Reviews in a window's length. Each looks for a step in another quarter.
REVIEWS = 4
BLOCKS = 64
# A step is this many times the largest jump of a usual window.
STEP = 2.2
# A level may jump across a pause of this many usual intervals.
PAUSE = 8.0
# A move is this many times the usual one between two windows.
MOVE = 7.0
# In a sensor's first day it is also this many times the rise from the window's first quarter to its last.
CLIMB = 5.0
# Noise moves are |a - b| / (a + b), so this is a doubling.
LEAST_NOISE_MOVE = 1 / 3
FIRST_NOISE_MOVE = 0.06
# A drift leaves the range of a regime's first days by this many times its width.
DRIFT = 1.0
FIRST_DAYS = 3 * DAY
# Block means of independent readings spread by less than this many times their standard error.
RESTLESS = 1.7
# A level that has left the reference by this many standard deviations, with no change found, wanders too.
CREEP = 0.4
# Sway is 1 for independent readings. One window adds at most the second figure to a sensor's mean.
CALM_SWAY, MOST_SWAY = 1.8, 3.0
PARTS = 8
# Of the difference between two trimmed means, where that of a mean is 1.
MOVE_VARIANCE = 2.4
# Windows that the usual moves are averaged over.
MEMORY = 16


@kernel
def steady(sensor: np.void, size: int) -> bool:
    """Whether the distance tests can be taken at their word."""
    confirmed = sensor["calm_reference"] and sensor["count"] >= 2 * size
    return bool(confirmed and sensor["calm"] and not sensor["creeping"])


@kernel
def spoiled(sensor: np.void) -> bool:
    """Whether a steady sensor's reference window holds a disturbance, and the last window would do better."""
    return bool(sensor["calm"] and sensor["calm_window"] and not sensor["calm_reference"])


@kernel
def note_time(sensor: np.void, time: int) -> None:
    if sensor["count"] == 0:
        sensor["began"], sensor["resumed"] = time, 0
        if sensor["windows"] == 0:
            sensor["born"] = time
    elif float(time - sensor["latest"]) * sensor["count"] > PAUSE * float(time - sensor["began"]):
        sensor["resumed"] = sensor["count"]
    sensor["latest"] = time


@kernel
def _summarise(window: Array, oldest: int, means: Array, noises: Array) -> None:
    """Each block's mean, and its mean absolute difference between neighbouring readings."""
    size, blocks = len(window), len(means)
    at, previous = oldest, window[oldest]
    for block in range(blocks):
        length = (block + 1) * size // blocks - block * size // blocks
        total = moved = 0.0
        for _ in range(length):
            total += window[at]
            moved += abs(window[at] - previous)
            previous = window[at]
            at = at + 1 if at + 1 < size else 0
        means[block], noises[block] = total / length, moved / length


@kernel
def _middle(ranked: Array) -> float:
    """The mean of the middle half."""
    skipped, total = len(ranked) // 4, 0.0
    for i in range(skipped, len(ranked) - skipped):
        total += ranked[i]
    return total / (len(ranked) - 2 * skipped)


@kernel
def _largest_jump(means: Array, first: int, end: int, sign: float) -> tuple[float, int]:
    """The size and place of the largest jump across a block, in the direction of `sign` or, for 0, in either."""
    largest, place = 0.0, first
    for block in range(max(first, 1), min(end, len(means) - 1)):
        jump = means[block + 1] - means[block - 1]
        size = jump * sign if sign else abs(jump)
        if size > largest:
            largest, place = size, block
    return largest, place


@kernel
def _stepped(field: np.void, means: Array, noises: Array, noise: float, resumed: int) -> bool:
    """Whether the window's second quarter holds an unusual jump that has not been undone."""
    blocks = len(means)
    size, place = _largest_jump(means, blocks // 4 - 1, blocks // 2 + 1, 0.0)
    if size <= STEP * field["usual_jump"] or (resumed > 0 and abs(place - resumed) <= 1):
        return False
    if noises[max(place - 2, 0)] + noises[place + 2] > 6 * noise + size / 8:
        return False  # a burst of noise
    sign = 1.0 if means[place + 1] > means[place - 1] else -1.0
    if _largest_jump(means, 0, blocks, -sign)[0] > size / 2:
        return False
    # A cycle can carry the level back to where the step began, or to the earlier level, but not past both.
    since = _middle(ordered(means[blocks // 2 :]))
    return bool(max(sign * (since - means[place - 1]), sign * (since - field["earlier_level"])) > size / 3)


@kernel
def _noise_move(a: float, b: float) -> float:
    return abs(a - b) / (a + b) if a != b else 0.0


@kernel
def _learned(usual: float, seen: float, cap: float, windows: int) -> float:
    """A running mean that one fault cannot inflate."""
    return usual + (min(seen, cap * usual) - usual) / min(windows + 1, MEMORY) if usual else seen


@kernel
def _sway(means: Array, move: float, variance: float) -> float:
    """How far a window's parts lie apart, or its level from the last, over the `variance` of independent readings."""
    parts = np.zeros(PARTS)
    for block in range(len(means)):
        parts[block * PARTS // len(means)] += means[block] - means[0]
    total = squares = 0.0
    for part in parts:
        total += part
        squares += part**2
    seen = (squares - total**2 / PARTS) / (PARTS - 1) * (PARTS / len(means)) ** 2
    # A single move says less than several parts, so it counts a third.
    seen = max(seen / PARTS, move**2 / MOVE_VARIANCE / 3)
    return min(seen / variance, MOST_SWAY) if seen > 0 else 0.0


@kernel
def _unusual(field: np.void, means: Array, level: float, noise: float, spread: float, young: bool) -> bool:
    least = max(MOVE * field["usual_move"], spread)
    if young:
        # A level that is still on its way may be climbing a daily cycle that has not been seen yet.
        quarter = len(means) // 4
        least = max(
            least, CLIMB * abs(_middle(ordered(means[-quarter:])) - _middle(ordered(means[:quarter])))
        )
    outside = max(field["lowest"] - level, level - field["highest"])
    return bool(
        abs(level - field["earlier_level"]) > least
        or _noise_move(noise, field["earlier_noise"])
        > max(MOVE * field["usual_noise_move"], LEAST_NOISE_MOVE)
        or outside > DRIFT * max(field["highest"] - field["lowest"], 2 * noise)
    )


@kernel
def _learn(
    field: np.void, means: Array, level: float, noise: float, spread: float, windows: int, young: bool
) -> None:
    jump = _largest_jump(means, 0, len(means), 0.0)[0]
    if windows == 0:
        # Cautious guesses, which weigh as much as one window.
        field["usual_move"], field["usual_noise_move"] = spread / 2, FIRST_NOISE_MOVE
        field["usual_jump"] = min(jump, 4 * (noise + spread)) or jump
        return
    if young and windows < 4:
        # The first window may have fallen on the flat top of a cycle.
        field["usual_move"] = max(field["usual_move"], spread)
    field["usual_move"] = _learned(field["usual_move"], abs(level - field["last_level"]), 3.0, windows)
    noise_move = _noise_move(noise, field["last_noise"])
    field["usual_noise_move"] = _learned(field["usual_noise_move"], noise_move, 3.0, windows)
    field["usual_jump"] = _learned(field["usual_jump"], jump, 1.5, windows)


@kernel
def review(sensor: np.void, fields: Array, window: Array, width: int, time: int) -> bool:
    """Learn from the current window, and return whether it shows more than the sensor's usual wandering."""
    size, windows = window.shape[1], sensor["windows"]
    blocks = min(max(size // (4 * PARTS), 1) * PARTS, BLOCKS)
    means, noises = np.empty(blocks), np.empty(blocks)
    first, whole = sensor["count"] == size, sensor["count"] % size == 0
    young = time - sensor["born"] < DAY
    resumed = (sensor["resumed"] - sensor["count"] + size) * blocks // size  # as a block of this window
    learns = whole and (windows == 0 or not first)
    unusual, creeping, calm, calm_window = False, False, windows > 0, True
    for f in range(width):
        field = fields[f]
        _summarise(window[f], sensor["count"] % size, means, noises)
        ranked = ordered(means)
        level, noise = _middle(ranked), _middle(ordered(noises))
        low, high = ranked[blocks // 6], ranked[blocks - 1 - blocks // 6]
        spread = (high - low) / 2
        if first:
            field["first_level"] = field["last_level"] = level
            field["last_noise"], field["lowest"], field["highest"] = noise, low, high
        else:
            if time - sensor["began"] < FIRST_DAYS:
                field["lowest"], field["highest"] = min(field["lowest"], low), max(field["highest"], high)
            unusual = unusual or _unusual(field, means, level, noise, spread, young)
            unusual = unusual or _stepped(field, means, noises, noise, resumed)
        # For independent readings the mean absolute difference is 1.13 standard deviations.
        deviation = noises.sum() / blocks / 1.13
        moved = level - field["first_level"]
        if (
            abs(moved) > CREEP / 2 * deviation
            and (field["earlier_level"] - field["first_level"]) / moved > 0.4
        ):
            creeping = True
        if learns:
            _learn(field, means, level, noise, spread, windows, young)
            sway = _sway(means, level - field["last_level"], deviation**2 / size)
            field["sway"] += (sway - field["sway"]) / min(windows + 1, MEMORY)
        if whole:
            # The last window's move has had a whole window to be reported as a change. The second has no excuse.
            creep = abs(moved if sensor["count"] == 2 * size else field["last_level"] - field["first_level"])
            if sensor["calm_reference"] and creep > max(CREEP, 6 / math.sqrt(size)) * deviation:
                field["sway"] = MOST_SWAY
            calm = calm and field["sway"] < CALM_SWAY
            calm_window = calm_window and spread <= RESTLESS * deviation * math.sqrt(blocks / size)
            field["earlier_level"], field["earlier_noise"] = field["last_level"], field["last_noise"]
            field["last_level"], field["last_noise"] = level, noise
    sensor["windows"] += learns
    sensor["creeping"] = creeping
    if whole:
        sensor["calm"], sensor["calm_window"] = calm, calm_window
    if first:
        sensor["calm_reference"] = calm_window
    return unusual
