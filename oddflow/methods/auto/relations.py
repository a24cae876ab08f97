"""Faults that show only across a sensor's fields: each field is predicted from the others' current values."""

from typing import Any

from oddflow.methods.auto import tails
from oddflow.methods.auto.parameters import BLOCK
from oddflow.records.compiled import kernel_helper, record

# `residual` is what the other fields leave unexplained. It is judged as it is, and smoothed.
FIELD = record(
    value="f8", mean="f8", residual="f8", scale="f8", drift="f8", count="i8", related="?", ready="?",
    usual_drift="f4", run="i4", errors=tails.TAIL,
)  # fmt: skip

MEMORY = 1024
DRIFT_RATE = 0.15
UNEXPLAINED = 0.5  # A field is judged this way only if the others leave less than this share of its variance.
RIDGE = 1e-6
WHITE_DRIFT = 0.32  # The usual drift, in scales, of independent errors;
DRIFT_LIMIT = 2.2  # and six of its deviations.


@kernel_helper
def _invert(covariance: Any, precision: Any, width: int) -> None:
    """Gauss-Jordan elimination in place; the ridge keeps constant and duplicate fields harmless."""
    for i in range(width):
        for j in range(width):
            precision[i, j] = covariance[i, j]
        precision[i, i] += RIDGE * covariance[i, i] + 1e-12
    for pivot in range(width):
        factor = 1 / precision[pivot, pivot]
        precision[pivot, pivot] = 1
        for j in range(width):
            precision[pivot, j] *= factor
        for i in range(width):
            if i != pivot:
                factor, precision[i, pivot] = precision[i, pivot], 0
                for j in range(width):
                    precision[i, j] -= factor * precision[pivot, j]


@kernel_helper
def judge_field(fields: Any, precision: Any, width: int, slot: int, resolution: float) -> tuple[float, float]:
    """The field's score and the half width of its band."""
    field = fields[slot]
    if precision[slot, slot] <= 0:
        return 0.0, 0.0
    total = 0.0
    for other in range(width):
        total += precision[slot, other] * (fields[other].value - fields[other].mean)
    field.residual = total / precision[slot, slot]
    if field.scale == 0:
        field.scale = 0.8 / precision[slot, slot] ** 0.5
    scale = max(field.scale, 0.5 * resolution)
    surprise = abs(field.residual) / scale
    field.drift += DRIFT_RATE * (min(max(field.residual / scale, -6), 6) - field.drift)
    field.errors.peak = max(field.errors.peak, surprise, 1.0)
    if not (field.related and field.ready):
        return 0.0, 0.0
    # Fields that merely drifted alongside each other leave a residual that wanders, and will part again.
    wander = max(field.usual_drift / WHITE_DRIFT, 1.0) ** 3
    limit = field.errors.limit * wander
    return max(surprise / limit, abs(field.drift) / (DRIFT_LIMIT * wander)), limit * scale


@kernel_helper
def forget_relations(fields: Any, width: int) -> None:
    for slot in range(width):
        field = fields[slot]
        field.count = field.errors.blocks = 0
        field.ready = False


@kernel_helper
def learn_relations(
    fields: Any, covariance: Any, precision: Any, width: int, score: float, view: Any
) -> None:
    """Outliers, by their `score`, teach little."""
    weight = 1.0 if score <= 1 else 0.25 / score**2
    count = fields[0].count = fields[0].count + 1
    rate = max(1 / MEMORY, 1 / count)
    for i in range(width):
        away = fields[i].value - fields[i].mean
        for j in range(width):
            product = (1 - rate) * away * (fields[j].value - fields[j].mean)
            covariance[i, j] += weight * rate * (product - covariance[i, j])
    for i in range(width):
        field = fields[i]
        field.mean += rate / max(score, 1.0) * (field.value - field.mean)
        if field.scale > 0:
            pace = max(2 / MEMORY, 3 / (count + 2)) * (1.0 if score <= 1 else 0.25)
            field.scale += pace * (min(abs(field.residual), 5 * field.scale) - field.scale)
            field.usual_drift += pace * (
                min(abs(field.drift), 3 * field.usual_drift + 0.3) - field.usual_drift
            )
    if count % BLOCK == 0 and count > BLOCK + 2 * width:
        _invert(covariance, precision, width)
        for i in range(width):
            field = fields[i]
            field.ready = count >= 6 * BLOCK + 4 * width
            field.related = precision[i, i] * covariance[i, i] * UNEXPLAINED > 1
            tails.end_block(field.errors, view, False, 0.0, 0.0, 1.0)
