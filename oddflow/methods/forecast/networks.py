"""The two forecasters, trained for all slots of a day at once.

Each predicts the step from the last reading as a linear term plus its units. A unit is a row of weights or a
centre over the inputs, followed by its output. Arrays run over (slot, example, ...), oldest example first.
"""

import math

import numpy as np

from oddflow.records.compiled import Array, kernel

# A constant, the last reading, the recent mean less the last reading, and whether it is the weekend.
INPUTS = 4
UNITS = 4
CANDIDATES = 12
# Every so many examples are held out, and a new hidden unit must leave at most this share of their error.
HOLD_OUT, GAIN = 4, 0.9
FEWEST_HELD = 4
# An evolving node answers for inputs within about this distance.
RADIUS = 0.5
# Errors of this many typical errors have half the weight in a fit.
HALF_WEIGHT = 3.0


@kernel
def predict(linear: Array, units: Array, evolving: bool, inputs: Array) -> float:
    """One slot's forecast."""
    step, added, activity = 0.0, 0.0, 0.0
    for j in range(INPUTS):
        step += linear[j] * inputs[j]
    for unit in units:
        if unit[INPUTS] == 0:
            continue
        total = 0.0
        for j in range(INPUTS):
            total += (inputs[j] - unit[j]) ** 2 if evolving else inputs[j] * unit[j]
        activation = math.exp(-total / RADIUS**2) if evolving else math.tanh(total)
        added += activation * unit[INPUTS]
        activity += activation
    return step + (added / max(activity, 1.0) if evolving else added)


def _ridge(design: Array, targets: Array, weights: Array, penalty: float) -> tuple[Array, Array]:
    """Coefficients and residuals."""
    weighted = (design * weights[..., None]).swapaxes(-1, -2)
    gram = weighted @ design + penalty * np.eye(design.shape[-1])
    coefficients = np.linalg.solve(gram, weighted @ targets[..., None])
    return coefficients[..., 0], targets - (design @ coefficients)[..., 0]


def robust_weights(inputs: Array, targets: Array, guesses: Array, present: Array, penalty: float) -> Array:
    """Small for the faults that a training window holds. `guesses` at the targets must not be swayed by them."""
    residuals = targets - guesses
    for _ in range(4):
        size = np.abs(residuals)
        typical = 1.5 * np.maximum(masked_median(size, present), np.median(size[present]))
        weights = present / (1 + (size / (HALF_WEIGHT * typical[:, None] + 1e-3)) ** 4)
        residuals = _ridge(inputs, targets, weights, penalty)[1]
    return weights


def masked_median(values: Array, present: Array) -> Array:
    """Of each slot; 0 for an empty one."""
    ordered, count = np.sort(np.where(present, values, np.inf)), present.sum(axis=1)
    return np.where(count > 0, ordered[np.arange(len(values)), np.maximum(count - 1, 0) // 2], 0.0)


def constructive(
    inputs: Array, targets: Array, weights: Array, penalty: float, random: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Add the best of some random tanh units while the held-out error falls. Gives linear, units, residuals."""
    slots, examples = targets.shape
    held = weights * (np.arange(examples) % HOLD_OUT == HOLD_OUT - 1)
    training, every_slot = weights - held, np.arange(slots)
    units, design = np.zeros((slots, UNITS, INPUTS + 1)), inputs
    error = (held * _ridge(design, targets, training, penalty)[1] ** 2).sum(axis=-1)
    growing = (held > 0).sum(axis=1) >= FEWEST_HELD
    for unit in range(UNITS):
        pool = random.normal(0, 1.5, (CANDIDATES, INPUTS))
        outputs = np.tanh(np.einsum("sei,ci->cse", inputs, pool))[..., None]
        wider = np.concatenate([np.broadcast_to(design, (CANDIDATES, *design.shape)), outputs], axis=-1)
        squares = _ridge(wider, targets, training, penalty)[1] ** 2
        best = (training * squares).sum(axis=-1).argmin(axis=0)
        new_error = (held * squares[best, every_slot]).sum(axis=-1)
        growing &= new_error < GAIN * error
        error, units[:, unit, :INPUTS] = new_error, pool[best]
        design = np.concatenate([design, outputs[best, every_slot] * growing[:, None, None]], axis=-1)
    coefficients, residuals = _ridge(design, targets, weights, penalty)
    units[:, :, INPUTS] = coefficients[:, INPUTS:]
    return coefficients[:, :INPUTS], units, residuals


def evolving(inputs: Array, targets: Array, weights: Array, penalty: float) -> tuple[Array, Array, Array]:
    """One pass: an example far from all nodes becomes one, and any other draws its nearest node to it."""
    linear, remainders = _ridge(inputs, targets, weights, penalty)
    slots, examples = targets.shape
    units, masses = np.zeros((slots, UNITS, INPUTS + 1)), np.zeros((slots, UNITS))
    every_slot, residuals = np.arange(slots), np.empty_like(targets)
    for at in range(examples):
        example, weight = np.column_stack([inputs[:, at], remainders[:, at]]), weights[:, at]
        squares = ((units - example[:, None])[:, :, :INPUTS] ** 2).sum(axis=-1)
        squares[masses == 0] = np.inf
        activations = np.exp(-squares / RADIUS**2)
        added = (activations * units[:, :, INPUTS]).sum(axis=1) / np.maximum(activations.sum(axis=1), 1)
        residuals[:, at] = remainders[:, at] - added
        new = (squares.min(axis=1) > RADIUS**2) & (masses.min(axis=1) == 0) & (weight > 0.5)
        node = (every_slot, np.where(new, masses.argmin(axis=1), squares.argmin(axis=1)))
        masses[node] += weight
        # The output starts as if from two examples of no error, so that one odd example does not become a rule.
        inertia = masses[node][:, None] + np.array([1e-12] * INPUTS + [2])
        units[node] += (example - units[node]) * weight[:, None] / inertia
    return linear, units, residuals
