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
KEEP = 1 - 1e-4  # of the certainty gained, per reading
RARE = -4.0  # the log-odds of an outlier before anything is known

WEIGHT = np.dtype([("value", np.float32), ("certainty", np.float32)])
# Log-odds = (1 + slope) * margin + shift, and the certainty gained about the two.
PLATT = np.dtype([(name, np.float32) for name in ("slope", "shift", "of_slope", "of_both", "of_shift")])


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
def margin_of(weights: Array, features: Array) -> float:
    total = 0.0
    for j in range(len(features)):
        total += weights[j]["value"] * features[j]
    return total + RARE * features[BIAS]


@kernel
def learn(loss: int, weights: Array, features: Array, label: bool) -> None:
    margin, doubt = margin_of(weights, features), 0.0
    sign = 1.0 if label else -1.0
    # On the scale of log-odds, the SVM's margin lies at 3.
    shortfall = (3.0 if loss == SVM else 0.0) - sign * margin
    if loss != LOGISTIC and shortfall < 0:
        return
    for j in range(len(features)):
        doubt += features[j] * features[j] / (PRIOR + weights[j]["certainty"])
    if loss == LOGISTIC:
        slope, curvature = logistic_step(margin, doubt, label)
    else:
        # A missed outlier costs more than a false call, or the best answer would be "never".
        cost = 1.0 if label else 0.5
        slope, curvature = sign * (min(shortfall / doubt, cost) if loss == SVM else cost), 0.05 * cost
    for j in range(len(features)):
        weight = weights[j]
        weight["value"] += slope * features[j] / (PRIOR + weight["certainty"])
        weight["certainty"] = KEEP * weight["certainty"] + curvature * features[j] * features[j]


@kernel
def log_odds(platt: np.void, margin: float) -> float:
    return float((1 + platt["slope"]) * margin + platt["shift"])


@kernel
def calibrate(platt: np.void, margin: float, label: bool) -> None:
    """Platt's scaling, by one Newton step for each margin that was given before its label was known."""
    of_slope, of_both, of_shift = platt["of_slope"] + 8.0, platt["of_both"] + 0.0, platt["of_shift"] + 1.0
    determinant = of_slope * of_shift - of_both * of_both
    to_slope = (of_shift * margin - of_both) / determinant
    to_shift = (of_slope - of_both * margin) / determinant
    slope, curvature = logistic_step(log_odds(platt, margin), to_slope * margin + to_shift, label)
    platt["slope"] = max(platt["slope"] + slope * to_slope, -1.0)
    platt["shift"] += slope * to_shift
    keep = 1 - 0.05 * curvature
    platt["of_slope"] = keep * platt["of_slope"] + curvature * margin * margin
    platt["of_both"] = keep * platt["of_both"] + curvature * margin
    platt["of_shift"] = keep * platt["of_shift"] + curvature
