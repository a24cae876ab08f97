"""Fits the model of `predict.failure`: logistic regression, tried on sensors that were left out of it."""

import numpy as np

from oddflow.records.compiled import Array

FEWEST_EVENTS, FOLDS = 3, 3
# On sensors left out, warnings must reach this F1, and be right this many times as often as blind ones.
LEAST_F1, LEAST_LIFT = 0.4, 2.0
STRENGTH = 0.1


def fit(features: Array, labels: Array, groups: Array) -> dict[str, Array]:
    """`groups` keeps together the samples that lead up to one event. A model without skill gives the base rate."""
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import GroupKFold

    known = np.maximum(np.isfinite(features).sum(axis=0), 1)
    centre = np.nansum(features, axis=0) / known
    scale = np.sqrt(np.nansum((features - centre) ** 2, axis=0) / known)
    scale = np.where(scale > 1e-9 * np.abs(centre), scale, np.inf)
    scaled, rate = standardised(features, centre, scale), (labels.sum() + 0.5) / (len(labels) + 1)
    called = np.zeros(len(labels), np.bool_)
    if len(np.unique(groups)) >= FOLDS:
        for train, test in GroupKFold(FOLDS).split(scaled, labels, groups):
            if 0 < labels[train].mean() < 1:
                model = LogisticRegression(C=STRENGTH, max_iter=500).fit(scaled[train], labels[train])
                called[test] = model.predict(scaled[test])
    hits = (called & labels).sum()
    f1, precision = 2 * hits / max(called.sum() + labels.sum(), 1), hits / max(called.sum(), 1)
    weights, bias = np.zeros(len(centre)), np.log(rate / (1 - rate))
    if f1 >= LEAST_F1 and precision >= min(LEAST_LIFT * rate, (1 + rate) / 2):
        model = LogisticRegression(C=STRENGTH, max_iter=500).fit(scaled, labels)
        weights, bias = model.coef_[0], model.intercept_[0]
    return {
        "centre": centre,
        "scale": scale,
        "weights": weights,
        "bias": np.array([bias]),
        "f1": np.array([f1]),
    }


def standardised(features: Array, centre: Array, scale: Array) -> Array:
    return np.asarray(np.nan_to_num((features - centre) / scale).clip(-20, 20))
