"""The forecast's error. The forecast is an autoregression on the last changes, learnt by normalised least squares."""

from typing import Any

import numpy as np

from oddflow.records.compiled import kernel_helper, record

ORDER = 8
LEARNING_RATE = 0.02
EAGER = 5.0  # The rate is higher at first: this over the count of readings.
RETURN_WITHIN = 512  # Readings for which going back to the level before a jump is no surprise.

FORECASTER = record(
    last="f8",  # the last value, or its forecast if it was a lone outlier
    left="f8",  # the level before the last jump
    set_aside="f4",  # the error of the last reading, if that was replaced by its forecast
    power="f4",  # the mean squared change
    away="i4",  # readings for which `left` is still remembered
    weights=("f4", ORDER),
    changes=("f4", ORDER),  # the latest first
)


@kernel_helper
def predict(forecaster: Any) -> float:
    change = np.float32(0)
    for lag in range(ORDER):
        change += forecaster.weights[lag] * forecaster.changes[lag]
    return float(forecaster.last + change)


@kernel_helper
def momentum(forecaster: Any) -> float:
    """0 if the errors are mostly measuring noise, up to 1 if the series tends to keep on moving as it did."""
    return float(min(max(forecaster.weights[0] + forecaster.weights[1] + 0.25, 0.0), 1.0))


@kernel_helper
def start_at(forecaster: Any, value: float) -> None:
    forecaster.last, forecaster.set_aside = value, 0
    for lag in range(ORDER):
        forecaster.changes[lag] = 0


@kernel_helper
def jump(forecaster: Any, size: float) -> None:
    """Take it that the series has moved to another level, and goes on there as it did."""
    if forecaster.away == 0:
        forecaster.left = forecaster.last
    forecaster.last += size
    forecaster.away, forecaster.set_aside = RETURN_WITHIN, 0


@kernel_helper
def learn(forecaster: Any, value: float, error: float, floor: float, guessed: bool, count: int) -> None:
    """Move on to `value`, correcting the weights by `error`. A `guessed` change must fade, or it could feed itself."""
    weights, changes = forecaster.weights, forecaster.changes
    energy = np.float32(forecaster.power + floor * floor + 0.1 * error * error + 1e-30)
    for lag in range(ORDER):
        energy += changes[lag] * changes[lag]
    gain = np.float32(max(LEARNING_RATE, EAGER / (count + 20)) * error) / energy
    for lag in range(ORDER):
        weights[lag] += gain * changes[lag]
    change = value - forecaster.last
    if guessed:
        most = 0.7 * max(abs(changes[0]), abs(changes[1]))
        change = min(max(change, -most), most)
    for lag in range(ORDER - 1, 0, -1):
        changes[lag] = changes[lag - 1]
    changes[0] = change
    forecaster.power += 0.02 * (error * error - forecaster.power)
    forecaster.last, forecaster.away = value, max(forecaster.away - 1, 0)
