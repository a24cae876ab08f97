"""What detectors with a band around a forecast share: its least width, and what becomes of an outlier."""

from typing import Any

import numpy as np

from oddflow.methods.detector import Scores
from oddflow.records.compiled import Array, kernel
from oddflow.records.kinds import Mark

# Differences below this share of a value are rounding.
DUST = 1e-9
LEAST_REACH = 1e-12
# A band reaches at least this many steps of the sensor's resolution.
STEPS = 1.5

GRAIN = np.dtype(
    [("last", np.float64), ("step", np.float64), ("resolution", np.float64), ("begun", np.int64)]
)

ACCEPT, KEEP_OUT, MOVE, READMIT = range(4)
_MARKS = np.array([Mark.NONE, Mark.SPIKE, Mark.SHIFT, Mark.NOISE], np.uint8)


@kernel
def note_grain(grain: Any, value: float) -> None:
    """The resolution is the smallest step, or change of step, that the series has made."""
    step = value - grain["last"] if grain["begun"] else 0.0
    for size in (abs(step), abs(step - grain["step"])):
        if size > DUST * abs(value) and (size < grain["resolution"] or grain["resolution"] == 0):
            grain["resolution"] = size
    grain["last"], grain["step"], grain["begun"] = value, step, 1


@kernel
def widened(reach: float, grain: Any, expected: float) -> float:
    """A window of equal readings has no error, and the last digit's next flicker must not be an outlier."""
    return max(reach, STEPS * grain["resolution"], DUST * abs(expected), LEAST_REACH)


@kernel
def fate(runs: Array, row: int, outlier: bool, readmit_after: int) -> int:
    """A run of outliers moves the window to its level. If it still goes on, the noise has grown: admit it."""
    runs[row] = runs[row] + 1 if outlier else 0
    if not outlier:
        return ACCEPT
    if runs[row] < readmit_after:
        return KEEP_OUT
    return MOVE if runs[row] == readmit_after else READMIT


def banded(values: Array, expected: Array, reach: Array, marks: Array) -> Scores:
    return Scores(np.abs(values - expected) / reach, expected, expected - reach, expected + reach, marks)


def marks_of(fates: Array) -> Array:
    return _MARKS[fates]
