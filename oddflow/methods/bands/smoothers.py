"""GAM and LOESS on a window of evenly spaced readings, worked out once for all windows of that size.

Both are linear in the readings y. With the projections c = y @ basis, each candidate fit has the forecast
`forecasts[m] @ c` and the residual sum of squares `y @ y - explained[m] @ c**2`.
"""

from typing import NamedTuple

import numpy as np

from oddflow.records.compiled import Array

SPLINES = 10
# The weights of the spline's penalty that cross-validation chooses among.
PENALTIES = 10.0 ** np.arange(-2, 4.5, 0.5)
SPAN, DEGREE = 0.75, 2


class Smoother(NamedTuple):
    basis: Array
    forecasts: Array
    explained: Array
    freedom: Array  # of each candidate's residuals
    spread: Array  # the variance of its forecast's error, in residual variances


def gam(window: int) -> Smoother:
    """Cubic B-splines on even knots, with a penalty on the second differences of their coefficients."""
    count = min(SPLINES, window // 2)
    distance = np.abs(np.linspace(1, count - 2, window + 1)[:, None] - np.arange(count))
    splines = (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
    # In these coordinates the splines are orthonormal and the penalty is diagonal (Demmler and Reinsch).
    whitening = np.linalg.inv(np.linalg.qr(splines[:-1], mode="r"))
    bends = np.diff(whitening, 2, axis=0)
    roughness, rotation = np.linalg.eigh(bends.T @ bends)
    roughness[:2] = 0  # straight lines
    basis = splines @ whitening @ rotation
    kept = 1 / (1 + PENALTIES[:, None] * roughness)
    return Smoother(
        np.ascontiguousarray(basis[:-1]),
        kept * basis[-1],
        kept * (2 - kept),
        window - kept.sum(axis=1),
        1 + kept @ basis[-1] ** 2,
    )


def loess(window: int) -> Smoother:
    """Local quadratics with tricube weights, as R's `loess` with `surface = "direct"`."""
    weights = np.array([_local_weights(window, at) for at in range(window + 1)])
    residuals, ahead = np.eye(window) - weights[:-1], weights[-1]
    left, basis = np.linalg.eigh(residuals.T @ residuals)
    return Smoother(
        np.ascontiguousarray(basis),
        (ahead @ basis)[None],
        (1 - left)[None],
        np.array([left.sum()]),
        np.array([1 + ahead @ ahead]),
    )


def _local_weights(window: int, at: int) -> Array:
    """What each reading contributes to the curve's value at one position."""
    offsets = np.arange(window) - at
    scaled = offsets / np.sort(np.abs(offsets))[int(SPAN * window) - 1]
    weighted = (design := np.vander(scaled, DEGREE + 1, increasing=True)).T * np.maximum(
        1 - np.abs(scaled) ** 3, 0
    ) ** 3
    return np.linalg.solve(weighted @ design, weighted)[0]
