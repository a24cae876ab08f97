"""`detect.gam` and `detect.loess`: a curve fitted anew to the window at every reading."""

import math
from abc import abstractmethod

import numpy as np

from oddflow.methods.bands import smoothers
from oddflow.methods.bands.band import GRAIN, KEEP_OUT, MOVE, banded, fate, marks_of, note_grain, widened
from oddflow.methods.bands.smoothers import Smoother
from oddflow.methods.detector import Detector, Readings, Scores
from oddflow.node.base import Context
from oddflow.records.compiled import Array, kernel
from oddflow.specs.bands import SmootherSettings


class WindowedDetector(Detector[SmootherSettings]):
    def __init__(self, settings: SmootherSettings, context: Context) -> None:
        super().__init__(settings, context)
        self._smoother = self.smoother()
        self.units.declare("window", np.float64, settings.window)  # a ring
        self.units.declare("accepted", np.int64)
        self.units.declare("grain", GRAIN)
        self.units.declare("run", np.int64)

    @abstractmethod
    def smoother(self) -> Smoother: ...

    def score(self, readings: Readings) -> Scores:
        units = self.units
        expected, reach, fates = _follow(
            self._smoother, units["window"], units["accepted"], units["grain"], units["run"],
            readings.rows, readings.values, readings.sensitivity, readings.restart,
            self.settings.k, self.settings.readmit_after,
        )  # fmt: skip
        return banded(readings.values, expected, reach, marks_of(fates))

    def life(self, row: int) -> str:
        return "active" if self.units["accepted"][row] >= self.settings.window else "warming"


class GamDetector(WindowedDetector):
    def smoother(self) -> Smoother:
        return smoothers.gam(self.settings.window)


class LoessDetector(WindowedDetector):
    def smoother(self) -> Smoother:
        return smoothers.loess(self.settings.window)


@kernel
def _forecast(smoother: Smoother, ring: Array, oldest: int, projections: Array) -> tuple[float, float]:
    """The next value and its standard error, by the candidate that generalised cross-validation prefers."""
    basis, forecasts, explained, freedom, spread = smoother
    origin, total = ring[oldest - 1], 0.0
    projections[:] = 0
    for position in range(len(ring)):
        value = ring[oldest + position - len(ring)] - origin
        total += value * value
        for j in range(len(projections)):
            projections[j] += value * basis[position, j]
    best, least, variance = 0, np.inf, 0.0
    for candidate in range(len(freedom)):
        squares = total
        for j in range(len(projections)):
            squares -= explained[candidate, j] * projections[j] ** 2
        if squares / freedom[candidate] ** 2 < least:
            best, least, variance = candidate, squares / freedom[candidate] ** 2, squares / freedom[candidate]
    ahead = 0.0
    for j in range(len(projections)):
        ahead += forecasts[best, j] * projections[j]
    return origin + ahead, math.sqrt(max(variance, 0.0) * spread[best])


@kernel
def _follow(
    smoother: Smoother, rings: Array, accepted: Array, grains: Array, runs: Array,
    rows: Array, values: Array, sensitivity: Array, restart: Array, k: float, readmit_after: int,
) -> tuple[Array, Array, Array]:  # fmt: skip
    window, projections = rings.shape[1], np.empty(smoother.basis.shape[1])
    expected, reach = np.full(len(rows), np.nan), np.full(len(rows), np.nan)
    fates = np.zeros(len(rows), np.uint8)
    for i, row in enumerate(rows):
        if restart[i]:
            accepted[row] = runs[row] = 0
        oldest = accepted[row] % window
        if accepted[row] >= window:
            expected[i], standard_error = _forecast(smoother, rings[row], oldest, projections)
            reach[i] = widened(k * standard_error, grains[row], expected[i]) / sensitivity[i]
            fates[i] = fate(runs, row, abs(values[i] - expected[i]) / reach[i] > 1, readmit_after)
        if fates[i] == MOVE:
            for position in range(window):
                rings[row, position] = (rings[row, position] - expected[i]) + values[i]
        if fates[i] != KEEP_OUT:
            rings[row, oldest] = values[i]
            accepted[row] += 1
        note_grain(grains[row], values[i])
    return expected, reach, fates
