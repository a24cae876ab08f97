"""With `learn_for`: a baseline taken from a known good start and then held, so that drift never becomes normal."""

import math
from typing import Any

import numpy as np

from oddflow.methods.auto.parameters import SEED
from oddflow.records.compiled import Array, kernel, kernel_helper, record

# The value, its distance from the daily profile, and the size of its steps.
CHANNELS = 3
VALUE, OFF_PROFILE, STEP = range(CHANNELS)

_CHANNEL = record(
    count="f8", last="f8", smooth="f8", mean="f8", squares="f8", smooth_mean="f8", smooth_squares="f8",
    step_squares="f8", limit="f8",
)  # fmt: skip
BASELINE = record(held="?", run="i4", channels=(_CHANNEL, CHANNELS))
PHASE = record(since="i8", count="i8", over="?")

SMOOTHING = 0.15
DEVIATIONS = 5.3
STEP_DEVIATIONS = 9.0  # The sizes of steps are skewed.
# A series that wanders has shown little of its range, unless it was watched for many independent readings.
WANDER = 6.0
INDEPENDENT = 60.0
FEWEST = 20


@kernel
def find_learning(
    phases: Array, rows: Array, times: Array, restarts: Array, count: int, duration: int
) -> Array:
    """Which readings belong to the start."""
    learning = np.empty(len(rows), np.bool_)
    for i in range(len(rows)):
        phase = phases[rows[i]]
        # Time steps back only after a timestamp far in the future, which must not count as time spent.
        if restarts[i] or phase.count == 0 or times[i] < phase.since:
            phase.since, phase.count, phase.over = times[i], 0, False
        phase.count += 1
        if phase.count > max(count, SEED + FEWEST) and times[i] - phase.since >= duration:
            phase.over = True
        learning[i] = not phase.over
    return learning


@kernel_helper
def _learn(channel: Any, value: float) -> None:
    channel.count += 1
    if channel.count > 1:
        channel.step_squares += (value - channel.last) ** 2
    channel.last = value
    away = value - channel.mean
    channel.mean += away / channel.count
    channel.squares += away * (value - channel.mean)
    away = channel.smooth - channel.smooth_mean
    channel.smooth_mean += away / channel.count
    channel.smooth_squares += away * (channel.smooth - channel.smooth_mean)


@kernel_helper
def _limit(channel: Any, deviations: float, floor: float) -> float:
    if channel.count < FEWEST:
        return math.inf
    memory = max(1 - 0.5 * channel.step_squares / channel.squares, 0.0) if channel.squares > 0 else 0.0
    independent = channel.count * (1 - memory) / (1 + memory)
    caution = 1 + WANDER * memory**3 * min(1.0, INDEPENDENT / (independent + 1))
    squares = max(channel.smooth_squares, channel.squares * SMOOTHING / (2 - SMOOTHING))
    return max(deviations * caution * math.sqrt(squares / channel.count), floor)


@kernel_helper
def holds_profile(baseline: Any) -> bool:
    return baseline.held and baseline.channels[OFF_PROFILE].limit < math.inf


@kernel_helper
def judge(baseline: Any, series: Any, verdict: Any, learning: bool) -> tuple[float, float, float, bool]:
    """After `step`: the score, the expected value and its limit in the series' units, and whether it is noise."""
    values = (verdict.clean, verdict.clean - verdict.daily, abs(series.forecaster.changes[0]) + 0.0)
    if baseline.held == learning:
        baseline.held = not learning
        for index in range(CHANNELS):
            channel = baseline.channels[index]
            deviations = STEP_DEVIATIONS if index == STEP else DEVIATIONS
            unproven = index == OFF_PROFILE and series.day.laps < 2
            channel.limit = (
                math.inf if unproven else _limit(channel, deviations, 0.5 * series.scale.resolution + 1e-6)
            )
            if learning:
                channel.count = channel.squares = channel.smooth_squares = channel.step_squares = 0
                channel.mean = channel.smooth_mean = 0
    score, expected, limit, noisy = 0.0, 0.0, 0.0, False
    for index in range(CHANNELS):
        channel, value = baseline.channels[index], values[index]
        if math.isnan(value):
            continue
        channel.smooth += (max(SMOOTHING, 1 / (channel.count + 1)) if learning else SMOOTHING) * (
            value - channel.smooth
        )
        if learning:
            _learn(channel, value)
            continue
        away = channel.smooth - channel.mean
        away = (away if index == STEP else abs(away)) / channel.limit
        if away > score and not (index == STEP and score > 1):
            score, expected, limit, noisy = (
                away,
                verdict.clean - value + channel.mean,
                channel.limit,
                index == STEP,
            )
    baseline.run = baseline.run + 1 if score > 1 else 0
    return score, expected, limit, noisy
