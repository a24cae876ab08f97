"""The running limits by which a field is scaled for the network."""

import numpy as np

from oddflow.records.compiled import kernel

INPUT = np.dtype([(name, np.float64) for name in ("low", "high", "last")])

FAR = 1e9  # scaled values end here
RELAX = 1 / 4096  # of the way to each ordinary value, by which robust limits close in


@kernel
def scale(field: np.void, value: float) -> float:
    """From -0.5 at the lower limit to 0.5 at the upper."""
    low, high = field["low"], field["high"]
    if high > low:
        return float(min(max((value - low) / (high - low) - 0.5, -FAR), FAR))
    # A field that has been constant sits in the middle, and any other value lies beyond its limits.
    return 0.0 if value == low else 1.0 if value > low else -1.0


@kernel
def stretch(field: np.void, value: float, count: int, robust: bool) -> None:
    """Take in the `count`th value. For robust limits it takes two in a row, so one wild value sets no scale."""
    low, high, last = field["low"], field["high"], field["last"]
    if not robust:
        field["low"], field["high"] = min(low, value), max(high, value)
    elif count == 3:
        field["low"] = field["high"] = min(max(value, min(low, last)), max(low, last))  # the median
    elif count > 3:
        within = min(max(value, low), high)
        field["low"] = min(low + RELAX * (within - low), max(value, last))
        field["high"] = max(high + RELAX * (within - high), min(value, last))
