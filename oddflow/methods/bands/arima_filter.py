"""The Kalman filter of ARIMA(p, d, q) for p and q up to 2 and d up to 1, in units of the innovations' variance."""

import math
from typing import Any

import numpy as np

from oddflow.methods.bands.band import KEEP_OUT, MOVE, fate, note_grain, widened
from oddflow.records.compiled import Array, kernel

STATES = 3
# The model sees a readmitted error as at most this many half-widths of the band.
CLIP = 3.0
# Error variance beyond this many times the fitted one is put down to a level that has begun to move.
STALE = 2.0

FILTER = np.dtype(
    [
        ("state", np.float64, (STATES,)),
        ("covariance", np.float64, (STATES, STATES)),
        ("base", np.float64),  # the mean, or with differences the last accepted value
        ("offset", np.float64),  # the sum of the window's moves: the model sees readings less this
        ("variance", np.float64),
    ]
)


@kernel
def _accept(unit: Any, ar: Array, noise: Array, differences: int, value: float) -> None:
    state, covariance = unit["state"], unit["covariance"]
    observed = value - unit["base"]
    gain = (observed - state[0]) / covariance[0, 0]
    # The first state is now known exactly, so only the other two carry uncertainty forward.
    first, second = covariance[0, 1], covariance[0, 2]
    left_11 = covariance[1, 1] - first * first / covariance[0, 0]
    left_12 = covariance[1, 2] - first * second / covariance[0, 0]
    left_22 = covariance[2, 2] - second * second / covariance[0, 0]
    state[0] = ar[0] * observed + state[1] + first * gain
    state[1] = ar[1] * observed + state[2] + second * gain
    for i in range(STATES):
        for j in range(STATES):
            covariance[i, j] = noise[i] * noise[j]
    covariance[0, 0] += left_11
    covariance[0, 1] += left_12
    covariance[1, 0] += left_12
    covariance[1, 1] += left_22
    if differences:
        unit["base"] = value


@kernel
def replay(filters: Array, ar: Array, noise: Array, differences: Array, rows: Array, windows: Array) -> None:
    """Bring cleared filters up to date with their windows, in which outliers are NaN."""
    for i, row in enumerate(rows):
        unit, based = filters[row], differences[row] == 0
        for value in windows[i]:
            if math.isnan(value):
                continue
            if based:
                _accept(unit, ar[row], noise[row], differences[row], value)
            else:
                unit["base"], based = value, True


@kernel
def follow(
    filters: Array, grains: Array, runs: Array, has_model: Array, ar: Array, noise: Array, differences: Array,
    variances: Array, rows: Array, values: Array, sensitivity: Array, k: float, readmit_after: int, window: int,
) -> tuple[Array, Array, Array, Array]:  # fmt: skip
    """For each reading the forecast, the band's half-width, its fate, and the value for the next fit."""
    expected, reach = np.full(len(rows), np.nan), np.full(len(rows), np.nan)
    fates, learn = np.zeros(len(rows), np.uint8), values.copy()
    for i, row in enumerate(rows):
        unit = filters[row]
        if has_model[row]:
            forecast, spread = unit["base"] + unit["state"][0], unit["covariance"][0, 0]
            expected[i], half = forecast + unit["offset"], k * math.sqrt(unit["variance"] * spread)
            reach[i] = widened(half, grains[row], expected[i]) / sensitivity[i]
            error = abs(values[i] - expected[i])
            fates[i] = fate(runs, row, error / reach[i] > 1, readmit_after)
            if fates[i] == KEEP_OUT:
                learn[i] = np.nan
            else:
                # Whatever part of the error the model is not to see goes into the offset.
                edge = widened(half, grains[row], forecast) / sensitivity[i]
                seen = 0.0 if fates[i] == MOVE else min(error, CLIP * edge)
                learn[i] = values[i] - unit["offset"]
                if seen < error:
                    learn[i] = forecast + math.copysign(seen, values[i] - expected[i])
                    unit["offset"] = values[i] - learn[i]
                # A move is no sign of calm: it counts as much as a reading just inside the band.
                counted = edge if fates[i] == MOVE else seen
                unit["variance"] += (counted**2 / spread - unit["variance"]) / window
                if unit["variance"] > STALE * variances[row]:
                    # A model fitted on a calm night would cling to that level all day.
                    unit["base"] += (1 - STALE * variances[row] / unit["variance"]) * (learn[i] - forecast)
                _accept(unit, ar[row], noise[row], differences[row], learn[i])
        note_grain(grains[row], values[i])
    return expected, reach, fates, learn
