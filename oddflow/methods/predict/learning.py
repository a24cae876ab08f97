"""How the classifiers learn, and how their margins become probabilities.

Each weight has a certainty beside it and takes steps in inverse proportion, so a feature that is seldom far from 0,
as a precursor is, is learned from a few examples.
"""

import math

import numpy as np

from oddflow.methods.predict.features import BIAS
from oddflow.records.compiled import Array, kernel

LOGISTIC, SVM, PERCEPTRON = range(3)

PRIOR = 1.0  # the certainty of a weight that has seen nothing
KEEP = 1 - 1e-4  # of the certainty gained, at each step
RARE = -5.0  # the log-odds of an outlier before anything is known

WEIGHT = np.dtype([("value", np.float32), ("certainty", np.float32)])
# Log-odds are the margin plus a correction, which is a weight at each knot and a straight line between them.
KNOTS, FIRST_KNOT, KNOT_SPACING = 5, -6.0, 2.5


@kernel
def sigmoid(odds: float) -> float:
    return 1 / (1 + math.exp(-odds))


@kernel
def logistic_step(odds: float, doubt: float, label: bool) -> tuple[float, float]:
    """The loss's slope and curvature where the step ends, for log-odds that move by `doubt` times that slope.

    Taken where it starts, one surprising outlier would throw the weights far past their best.
    """
    low, high, slope = label - 1.0, label + 0.0, 0.0
    for _ in range(12):
        chance = sigmoid(odds + doubt * slope)
        excess, curvature = label - chance - slope, chance * (1 - chance)
        low, high = (slope, high) if excess > 0 else (low, slope)
        move = excess / (1 + doubt * curvature)
        if abs(move) * doubt < 0.05:
            return slope + move, curvature
        slope = slope + move if low < slope + move < high and abs(move) * doubt < 4 else (low + high) / 2
    return slope, curvature


@kernel
def _margin(weights: Array, features: Array) -> tuple[float, float]:
    """The weighted sum and its variance."""
    margin, doubt = RARE * features[BIAS], 0.0
    for j in range(len(features)):
        if features[j]:
            margin += weights[j]["value"] * features[j]
            doubt += features[j] * features[j] / (PRIOR + weights[j]["certainty"])
    return margin, doubt


@kernel
def hedged_margin(weights: Array, features: Array) -> float:
    """Nearer to 0 the less certain the weights are: MacKay's approximation of the mean probability."""
    margin, doubt = _margin(weights, features)
    return min(max(margin / math.sqrt(1 + math.pi / 8 * doubt), -12.0), 12.0)


@kernel
def _move(weight: np.void, feature: float, slope: float, curvature: float, keep: float) -> None:
    weight["value"] += slope * feature / (PRIOR + weight["certainty"])
    weight["certainty"] = keep * weight["certainty"] + curvature * feature * feature


@kernel
def learn(loss: int, weights: Array, features: Array, label: bool) -> None:
    margin, doubt = _margin(weights, features)
    sign = 1.0 if label else -1.0
    # On the scale of log-odds, the SVM's margin lies at 3.
    shortfall = (3.0 if loss == SVM else 0.0) - sign * margin
    if loss != LOGISTIC and shortfall < 0:
        return
    if loss == LOGISTIC:
        slope, curvature = logistic_step(margin, doubt, label)
    else:
        # A missed outlier costs more than a false call, or the best answer would be "never".
        cost = 1.0 if label else 0.5
        slope, curvature = sign * (min(shortfall / doubt, cost) if loss == SVM else cost), 0.05 * cost
    for j in range(len(features)):
        if features[j]:
            _move(weights[j], features[j], slope, curvature, KEEP)


@kernel
def _place(margin: float) -> tuple[int, float]:
    """The knot below a margin, and the share of the one above."""
    place = min(max((margin - FIRST_KNOT) / KNOT_SPACING, 0.0), KNOTS - 1.0)
    knot = min(int(place), KNOTS - 2)
    return knot, place - knot


@kernel
def log_odds(curve: Array, margin: float) -> float:
    knot, share = _place(margin)
    return float(margin + (1 - share) * curve[knot]["value"] + share * curve[knot + 1]["value"])


@kernel
def calibrate(curve: Array, margin: float, label: bool) -> None:
    """Learn from a margin that was given before its label was known.

    One slope for all margins, as in Platt's scaling, would be set by the many low ones and overstate the high.
    """
    knot, share = _place(margin)
    below, above = curve[knot], curve[knot + 1]
    doubt = (1 - share) ** 2 / (PRIOR + below["certainty"]) + share**2 / (PRIOR + above["certainty"])
    slope, curvature = logistic_step(log_odds(curve, margin), doubt, label)
    _move(below, 1 - share, slope, curvature, 1 - 0.05 * curvature)
    _move(above, share, slope, curvature, 1 - 0.05 * curvature)
