"""A sigmoid autoencoder with tied weights and an absolute cost.

`weights[row]` has a line per hidden unit and a column per input, both counted from 1. Line 0 holds the outputs'
biases and column 0 the hidden units'. Nothing past `units` and `width` is touched.
"""

import math

import numpy as np

from oddflow.records.compiled import Array, kernel
from oddflow.records.keys import scramble


@kernel
def _sigmoid(total: float) -> float:
    return 1 / (1 + math.exp(-total))


@kernel
def initialise(weights: Array, row: int, units: int, width: int) -> None:
    """The same for every sensor of a shape, with each unit in the middle of its range on middling inputs."""
    size = 3 * math.sqrt(6 / (width + units))
    for j in range(width + 1):
        for unit in range(units + 1):
            weights[row, unit, j] = 0
    for unit in range(units):
        for j in range(width):
            draw = float(scramble(np.uint64(1 + unit * 64 + j)) >> np.uint64(11)) * 2.0**-53
            weight = size * (2 * draw - 1)
            weights[row, unit + 1, j + 1] = weight
            weights[row, unit + 1, 0] -= weight / 2
            weights[row, 0, j + 1] -= weight / 2


@kernel
def reconstruct(
    weights: Array, row: int, units: int, width: int, inputs: Array, hidden: Array, outputs: Array
) -> float:
    """Fill `hidden` and `outputs`, and return the cost."""
    cost = 0.0
    for unit in range(units):
        total = float(weights[row, unit + 1, 0])
        for j in range(width):
            total += weights[row, unit + 1, j + 1] * inputs[j]
        hidden[unit] = _sigmoid(total)
    for j in range(width):
        total = float(weights[row, 0, j + 1])
        for unit in range(units):
            total += weights[row, unit + 1, j + 1] * hidden[unit]
        outputs[j] = _sigmoid(total)
        cost += abs(inputs[j] - outputs[j])
    return cost


@kernel
def descend(
    weights: Array,
    row: int,
    units: int,
    width: int,
    inputs: Array,
    hidden: Array,
    outputs: Array,
    rate: float,
) -> None:
    """One step against the gradient of the cost, after `reconstruct`. Uses up `outputs`."""
    for j in range(width):
        outputs[j] = math.copysign(rate, outputs[j] - inputs[j]) * outputs[j] * (1 - outputs[j])
        weights[row, 0, j + 1] -= outputs[j]
    for unit in range(units):
        back = 0.0
        for j in range(width):
            back += weights[row, unit + 1, j + 1] * outputs[j]
        back *= hidden[unit] * (1 - hidden[unit])
        weights[row, unit + 1, 0] -= back
        for j in range(width):
            weights[row, unit + 1, j + 1] -= outputs[j] * hidden[unit] + back * inputs[j]
