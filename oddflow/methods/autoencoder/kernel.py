"""Calibration and the threshold around the network, for a batch of readings."""

import math

import numpy as np

from oddflow.methods.autoencoder.limits import scale, stretch
from oddflow.methods.autoencoder.network import descend, initialise, reconstruct
from oddflow.records.compiled import Array, kernel
from oddflow.records.kinds import Mark

# The paper's M and decmin.
MOST_READINGS = 10_000
LEAST_DECREASE = 0.01

# With `robust`:
REACH = 0.7  # of the sigmoid's range, between the limits; it cannot reach its own ends
LASTING = 8  # outliers in a row after which their values widen the limits
LEAST_DEVIATION = 0.005  # of the cost; finer differences are the jitter of gradient descent
MOST_DEVIATIONS = 4.0  # above the mean, that a cost counts for in the mean and variance
# With this many separate runs of outliers in about the last 128 readings they are the sensor's habit, and count more.
CROWDED, CROWD_KEEP = 6.5, 1 - 1 / 128

SPIKE, SHIFT, PATTERN = int(Mark.SPIKE), int(Mark.SHIFT), int(Mark.PATTERN)

OPTIONS = np.dtype(
    [
        *((name, np.float64) for name in ("learning_rate", "smoothing", "deviations")),
        *((name, np.int64) for name in ("hidden", "lags", "warm_up", "robust")),
    ]
)
MODEL = np.dtype(
    [
        *((name, np.float64) for name in ("mean", "variance")),
        ("count", np.int64),
        *((name, np.float32) for name in ("least_cost", "crowd")),
        ("patience", np.int16),
        ("run", np.uint8),
        ("calibrated", np.bool_),
    ],
    align=True,
)


@kernel
def _calibrate(model: np.void, cost: float, width: int, warm_up: int) -> None:
    """Calibration is over when the cost has not fallen for as long as the patience lasts."""
    model["patience"] = max(model["patience"] - 1, 0)
    if model["least_cost"] - cost > LEAST_DECREASE:
        model["least_cost"] = cost
        model["patience"] = max(int(MOST_READINGS * LEAST_DECREASE / width), 1)
    model["calibrated"] = model["patience"] == 0 and model["count"] >= warm_up


@kernel
def _track(model: np.void, cost: float, options: np.void) -> None:
    # The costs of the untrained network are soon forgotten; later ones count alike until `smoothing` takes over.
    weight = max(options["smoothing"], 1 / max(model["count"] - options["warm_up"] // 2, 10))
    away = cost - model["mean"]
    model["mean"] += weight * away
    model["variance"] = (1 - weight) * (model["variance"] + weight * away * away)


@kernel
def judge(
    all_options: Array, models: Array, known: Array, weights: Array,
    rows: Array, values: Array, widths: Array, sensitivity: Array, restart: Array,
    score: Array, expected: Array, lower: Array, upper: Array, marks: Array, slots: Array, features: Array,
) -> None:  # fmt: skip
    """`known` has an `INPUT` per input. With lags, the limits of the first serve all."""
    options = all_options[0]
    robust = options["robust"] != 0
    reach = REACH if robust else 1.0
    raw, inputs, outputs = np.empty(known.shape[1]), np.empty(known.shape[1]), np.empty(known.shape[1])
    hidden = np.empty(options["hidden"])
    for i in range(len(rows)):
        row, fields = rows[i], widths[i]
        model, lagged = models[row], fields == 1
        width = options["lags"] if lagged else fields
        # With as many units as inputs the network learns to copy, faults included.
        units = min(options["hidden"], max(width - 1, 1)) if robust else options["hidden"]
        if restart[i] or model["count"] == 0:
            initialise(weights, row, units, width)
            model["count"], model["run"], model["calibrated"] = 1, 0, False
            model["mean"], model["variance"], model["crowd"], model["least_cost"] = 0, 0, 0, np.inf
            for j in range(width):
                field = known[row, j]
                field["low"] = field["high"] = field["last"] = values[i, 0 if lagged else j]
            continue

        calibrated = model["calibrated"]
        repeated = not robust or (calibrated and model["run"] == 0)
        for j in range(width):
            raw[j] = known[row, j - 1]["last"] if lagged and j else values[i, j]
            repeated &= raw[j] == known[row, j]["last"]
        model["count"] += not repeated
        if not calibrated:
            if repeated:
                continue
            for j in range(fields):
                stretch(known[row, j], raw[j], model["count"], robust)
        furthest = 0.0
        for j in range(width):
            away = scale(known[row, 0 if lagged else j], raw[j])
            furthest = max(furthest, abs(away))
            inputs[j] = 0.5 + reach * (away if calibrated else min(max(away, -1.0), 1.0))
        cost = reconstruct(weights, row, units, width, inputs, hidden, outputs)
        for unit in range(units):
            features[i, unit] = hidden[unit]

        if calibrated:
            deviation = max(math.sqrt(model["variance"]), LEAST_DEVIATION if robust else 1e-12)
            threshold = model["mean"] + options["deviations"] * deviation
            allowed, slot = max(threshold / sensitivity[i], cost * repeated), 0
            for j in range(1, fields):
                if abs(inputs[j] - outputs[j]) > abs(inputs[slot] - outputs[slot]):
                    slot = j
            # The band is what the other inputs leave of the allowed cost, so a value leaves it when it is flagged.
            own = abs(inputs[slot] - outputs[slot])
            room = allowed - (cost - own) if cost <= allowed else allowed * own / cost
            low, high = known[row, slot]["low"], known[row, slot]["high"]
            span = (high - low) / reach
            score[i], slots[i] = cost / allowed, slot
            expected[i] = (low + high) / 2 + (outputs[slot] - 0.5) * span
            lower[i], upper[i] = expected[i] - room * span, expected[i] + room * span
            marks[i] = PATTERN if furthest <= 0.5 else SHIFT if model["run"] >= LASTING // 2 else SPIKE
            if repeated:
                continue
            model["run"] = min(model["run"] + 1, LASTING) if cost > threshold else 0
            lasting = robust and model["run"] == LASTING
            model["crowd"] = CROWD_KEEP * model["crowd"] + (model["run"] == 1)
            if robust and model["crowd"] > CROWDED:
                cost = min(cost, 4 * threshold)
            elif robust:
                cost = threshold if lasting else min(cost, model["mean"] + MOST_DEVIATIONS * deviation)
            if model["run"] == 0 or lasting:
                for j in range(fields):
                    stretch(known[row, j], raw[j], model["count"], robust)
            elif robust and lagged and width > 1:
                raw[0] = raw[1]  # or the outlier would be flagged again at every lag
        else:
            _calibrate(model, cost, width, options["warm_up"])

        for j in range(width):
            known[row, j]["last"] = raw[j]
            if robust:
                inputs[j] = min(max(inputs[j], -0.5), 1.5)
        _track(model, cost, options)
        descend(weights, row, units, width, inputs, hidden, outputs, options["learning_rate"])
