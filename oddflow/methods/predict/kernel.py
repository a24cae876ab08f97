"""One pass over a batch of verdicts: settle the predictions that are due, learn from them, and predict."""

import math

import numpy as np

from oddflow.methods.predict.features import RUN, describe, remember, rhythm
from oddflow.methods.predict.learning import calibrate, hedged_margin, learn, log_odds, sigmoid
from oddflow.methods.predict.skill import settle, skilled
from oddflow.records.compiled import Array, kernel
from oddflow.records.times import NEVER

PENDING = np.dtype([("margin", np.float32), ("called", np.bool_)], align=True)
# Calibration and records are kept apart for predictions made on an ordinary reading and on an outlier: to know
# that a run goes on is no skill at seeing one coming.
SITUATIONS = ("before an outlier", "during outliers")


@kernel
def predict(
    loss: int, horizons: Array, pattern: int, threshold: float,
    all_series: Array, units: Array, histories: Array, weights: Array, pending: Array, curves: Array, records: Array,
    rows: Array, times: Array, values: Array, residuals: Array, scores: Array, fields: Array, hidden: Array,
) -> tuple[Array, Array, Array, Array]:  # fmt: skip
    """For each prediction: the verdict it was made on, its target time, its probability and its warning."""
    most, count = len(rows) * len(horizons), 0
    sources, targets = np.empty(most, np.int64), np.empty(most, np.int64)
    probabilities, warnings = np.empty(most), np.empty(most, np.bool_)
    now, then = np.empty(weights.shape[2], np.float32), np.empty(weights.shape[2], np.float32)
    mask = histories.shape[2] - 1
    for i, row in enumerate(rows):
        series, history = all_series[row], histories[row]
        interval = rhythm(series, times[i])
        if math.isnan(scores[i]) or interval == 0:
            if series["streak"]:
                series["streak"] = 0
                history.fill(0)
            continue
        at, outlier, rate = series["streak"] & mask, scores[i] > 1, float(series["rate"])
        remember(series, units[row], history, at, values[i], residuals[i], scores[i], fields[i], hidden[i])
        describe(history, at, pattern, now)
        first = 0
        for h, horizon in enumerate(horizons):
            slot, model = pending[row, first + series["streak"] % horizon], weights[row, h]
            first += horizon
            if series["streak"] > horizon:
                made = (at - horizon) & mask
                situation = int(history[RUN, made] > 0)
                settle(records[row, h, situation], slot["called"], outlier, rate)
                calibrate(curves[row, h, situation], float(slot["margin"]), outlier)
                describe(history, made, pattern, then)
                learn(loss, model, then, outlier)
            margin = hedged_margin(model, now)
            probability = sigmoid(log_odds(curves[row, h, int(outlier)], margin))
            slot["margin"], slot["called"] = margin, probability >= threshold
            sources[count], probabilities[count] = i, probability
            targets[count] = times[i] + horizon * min(interval, (NEVER - times[i]) // horizon)
            warnings[count] = slot["called"] and skilled(records[row, h, int(outlier)], threshold)
            count += 1
    return sources[:count], targets[:count], probabilities[:count], warnings[:count]
