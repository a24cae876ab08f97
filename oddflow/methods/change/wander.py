"""Tells a change from a sensor's own cycles and wandering.

The distance tests assume independent readings. Real ones follow the time of day and the weather, so that any two
windows differ. For such a sensor a change must also be something it does not usually do: a step that stays, an
unusual move of its level or its noise, or a drift far out of its first range.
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
STEP = 2.5
# A move is this many times the usual one between two windows.
MOVE = 8.0
# Noise moves are |a - b| / (a + b), so this is a doubling.
LEAST_NOISE_MOVE = 1 / 3
# A drift leaves the range of a regime's first days by this many times its width.
DRIFT = 1.0
FIRST_DAYS = 3 * DAY
# Block means of independent readings spread by less than this many times their standard error.
RESTLESS = 1.7
# Windows that the usual moves are averaged over.
MEMORY = 16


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
def _stepped(field: np.void, means: Array) -> bool:
    """Whether the window's second quarter holds an unusual jump that has not been undone."""
    blocks = len(means)
    size, place = _largest_jump(means, blocks // 4 - 1, blocks // 2 + 1, 0.0)
    if size <= STEP * field["usual_jump"]:
        return False
    sign = 1.0 if means[place + 1] > means[place - 1] else -1.0
    if _largest_jump(means, blocks - blocks, blocks, -sign)[0] > size / 2:
        return False
    # A cycle can carry the level back to where the step began, or to the earlier level, but not past both.
    since = _middle(ordered(means[blocks // 2 :]))
    return bool(max(sign * (since - means[place - 1]), sign * (since - field["earlier_level"])) > size / 3)


@kernel
def _noise_move(a: float, b: float) -> float:
    return abs(a - b) / (a + b) if a != b else 0.0


@kernel
def _learned(usual: float, seen: float, windows: int) -> float:
    """A running mean that one fault cannot inflate."""
    return usual + (min(seen, 3 * usual) - usual) / min(windows + 1, MEMORY) if usual else seen


@kernel
def review(sensor: np.void, fields: Array, window: Array, width: int, time: int) -> bool:
    """Learn from the current window, and return whether it shows more than the sensor's usual wandering."""
    size = window.shape[1]
    blocks = min(max(size // 4, 8), BLOCKS)
    means, noises = np.empty(blocks), np.empty(blocks)
    first, whole = sensor["count"] == size, sensor["count"] % size == 0
    unusual = restless = False
    for f in range(width):
        field = fields[f]
        _summarise(window[f], sensor["count"] % size, means, noises)
        ranked = ordered(means)
        level, noise = _middle(ranked), _middle(ordered(noises))
        low, high = ranked[blocks // 6], ranked[blocks - 1 - blocks // 6]
        spread = (high - low) / 2
        if first:
            field["first_level"] = field["last_level"] = field["earlier_level"] = level
            field["last_noise"] = field["earlier_noise"] = noise
            field["lowest"], field["highest"] = low, high
        elif time - sensor["began"] < FIRST_DAYS:
            field["lowest"], field["highest"] = min(field["lowest"], low), max(field["highest"], high)
        if not first:
            moved = abs(level - field["earlier_level"]) > max(MOVE * field["usual_move"], spread)
            louder = _noise_move(noise, field["earlier_noise"]) > max(
                MOVE * field["usual_noise_move"], LEAST_NOISE_MOVE
            )
            outside = max(field["lowest"] - level, level - field["highest"])
            drifted = outside > DRIFT * max(field["highest"] - field["lowest"], 2 * noise)
            unusual = unusual or moved or louder or drifted or _stepped(field, means)
        if whole:
            # For independent readings the mean absolute difference is 1.13 standard deviations.
            deviation = noises.sum() / blocks / 1.13
            restless = restless or spread > RESTLESS * deviation * math.sqrt(blocks / size)
            # The last window's move has had a whole window to be reported as a change.
            if abs(field["last_level"] - field["first_level"]) > max(0.4, 6 / math.sqrt(size)) * deviation:
                sensor["crept"] = True
            _learn(field, means, level, noise, spread, sensor["windows"], first)
    if whole:
        sensor["windows"] += sensor["windows"] == 0 or not first
        sensor["calm_windows"] = 0 if restless else sensor["calm_windows"] + 1
    if first:
        sensor["restless"], sensor["crept"], sensor["calm_windows"] = restless, False, 0
    return unusual


@kernel
def _learn(
    field: np.void, means: Array, level: float, noise: float, spread: float, windows: int, first: bool
) -> None:
    jump = _largest_jump(means, len(means) - len(means), len(means), 0.0)[0]
    if windows == 0:
        # Cautious guesses, which weigh as much as one window.
        field["usual_move"], field["usual_noise_move"] = spread / 2, 0.06
        field["usual_jump"] = min(jump, 4 * (noise + spread)) or jump
    elif not first:
        field["usual_move"] = _learned(field["usual_move"], abs(level - field["last_level"]), windows)
        noise_move = _noise_move(noise, field["last_noise"])
        field["usual_noise_move"] = _learned(field["usual_noise_move"], noise_move, windows)
        field["usual_jump"] = _learned(
            field["usual_jump"], min(jump, 1.5 * field["usual_jump"]) or jump, windows
        )
    field["earlier_level"], field["earlier_noise"] = field["last_level"], field["last_noise"]
    field["last_level"], field["last_noise"] = level, noise
