"""The network as one flat array of weights, and the kernel that runs it without PyTorch.

Every layer is a matrix with a row per input and a last row of biases. An LSTM layer's inputs are followed by its
own last outputs, and its columns are the input, forget, cell and output gates.
"""

import math
from typing import Any

import numpy as np

from oddflow.records.compiled import Array, kernel

# Scaled inputs are clipped here, so that float32 sums stay finite.
FARTHEST = 1e4
# A reading this many deviations beyond both of its neighbours is not shown to the network.
SPIKE = 6.0

PROGRESS = np.dtype(
    [
        ("taken", np.int64),  # readings since the network's state was cleared
        ("errors", np.int64),  # of those, how many had candidates
        ("origin", np.float64),  # what the present candidates are relative to
    ]
)


@kernel
def sizes(window: int) -> tuple[int, int, int, int]:
    """The widths of the layers, from the outside in."""
    return 3 * window // 4, 2 * window // 3, window // 2, window // 3


def weight_count(window: int, predictors: int) -> int:
    a, b, c, d = sizes(window)
    trunk = [(window, a), (a, b), (2 * b, 4 * b), (b, c), (2 * c, 4 * c), (c, d), (d, c), (c, b)]
    return sum((inputs + 1) * outputs for inputs, outputs in trunk + [(b, a), (a, window)] * predictors)


def memory_size(window: int) -> int:
    _, b, c, _ = sizes(window)
    return 2 * (b + c)


@kernel
def _dense(weights: Array, at: Any, inputs: Array, width: int, rectified: Any) -> tuple[Array, int]:
    """Gives the outputs and where the next layer starts. Not BLAS, whose rounding depends on alignment."""
    end = at + (len(inputs) + 1) * width
    outputs = weights[end - width : end].copy()
    for i in range(len(inputs)):
        factor, row = inputs[i], weights[at + i * width : at + (i + 1) * width]
        for j in range(width):
            outputs[j] += factor * row[j]
    if rectified:
        for j in range(width):
            outputs[j] = max(outputs[j], 0)
    return outputs, end


@kernel
def _lstm(weights: Array, at: int, inputs: Array, memory: Array) -> tuple[Array, int]:
    """`memory` holds the outputs and then the cells."""
    width = len(inputs)
    both = np.empty(2 * width, np.float32)
    for j in range(width):
        both[j], both[width + j] = inputs[j], memory[j]
    gates, end = _dense(weights, at, both, 4 * width, np.bool_(False))
    for j in range(width):
        kept = memory[width + j] / (1 + math.exp(-gates[width + j]))
        memory[width + j] = kept + math.tanh(gates[2 * width + j]) / (1 + math.exp(-gates[j]))
        memory[j] = math.tanh(memory[width + j]) / (1 + math.exp(-gates[3 * width + j]))
    return memory[:width], end


@kernel
def propose(weights: Array, inputs: Array, memory: Array, candidates: Array) -> None:
    """Take a window, and fill `candidates` (reading, predictor) for the next."""
    window = len(inputs)
    a, b, c, d = sizes(window)
    # Not literals, each of which would compile `_dense` anew.
    linear, rectified = np.bool_(False), np.bool_(True)
    x, at = _dense(weights, np.int64(0), inputs, a, linear)
    x, at = _dense(weights, at, x, b, rectified)
    x, at = _lstm(weights, at, x, memory[: 2 * b])
    x, at = _dense(weights, at, x, c, rectified)
    x, at = _lstm(weights, at, x, memory[2 * b :])
    x, at = _dense(weights, at, x, d, linear)
    x, at = _dense(weights, at, x, c, linear)
    trunk, at = _dense(weights, at, x, b, rectified)
    for predictor in range(candidates.shape[1]):
        x, at = _dense(weights, at, trunk, a, rectified)
        x, at = _dense(weights, at, x, window, linear)
        for j in range(window):
            candidates[j, predictor] = x[j]


@kernel
def without_spikes(values: Array, deviation: float) -> Array:
    """A spike would throw the LSTMs off for several windows, which is enough to move the median."""
    calm = values.copy()
    for i in range(len(values)):
        at = min(max(i, 1), len(values) - 2)
        before, after = values[at - 1], values[at + 1]
        median = min(max(values[at], min(before, after)), max(before, after))
        if abs(values[i] - median) > SPIKE * deviation:
            calm[i] = median
    return calm


@kernel
def _running_median(ring: Array, ordered: Array, count: int, error: np.float32) -> float:
    """Add the error that follows `count` others. NaN until the filter is full."""
    length = len(ring)
    filled, at = min(count + 1, length), count
    if count >= length:
        at, high = 0, length - 1
        while at < high:
            middle = (at + high) // 2
            at, high = (middle + 1, high) if ordered[middle] < ring[count % length] else (at, middle)
    ring[count % length] = error
    while at + 1 < filled and ordered[at + 1] < error:
        ordered[at] = ordered[at + 1]
        at += 1
    while at > 0 and ordered[at - 1] > error:
        ordered[at] = ordered[at - 1]
        at -= 1
    ordered[at] = error
    return (
        (float(ordered[(length - 1) // 2]) + float(ordered[length // 2])) / 2 if filled == length else np.nan
    )


@kernel
def follow(
    weights: Array, scaling: Array, relative: bool, settling: int,
    progress: Array, windows: Array, memories: Array, candidates: Array, rings: Array, ordered: Array,
    rows: Array, models: Array, values: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """For each reading the nearest candidate, and the running median of the scaled squared error.

    `models` gives each reading's row in `weights` and `scaling` (mean, deviation), or -1 for none. There is no
    median until the first `settling` errors have left the filter.
    """
    window = windows.shape[1]
    expected, medians = np.full(len(rows), np.nan), np.full(len(rows), np.nan)
    inputs = np.empty(window, np.float32)
    for i, row in enumerate(rows):
        model, unit = models[i], progress[row]
        if model < 0:
            continue
        at, scale = unit["taken"] % window, scaling[model, 1]
        if unit["taken"] >= window:
            scaled = min(max((values[i] - unit["origin"]) / scale, -FARTHEST), FARTHEST)
            nearest = candidates[row, at, 0]
            for predictor in range(1, candidates.shape[2]):
                if abs(candidates[row, at, predictor] - scaled) < abs(nearest - scaled):
                    nearest = candidates[row, at, predictor]
            expected[i] = unit["origin"] + nearest * scale
            error = np.float32((scaled - nearest) ** 2)
            median = _running_median(rings[row], ordered[row], unit["errors"], error)
            unit["errors"] += 1
            if unit["errors"] >= settling + rings.shape[1]:
                medians[i] = median
        windows[row, at] = values[i]
        unit["taken"] += 1
        if at == window - 1:
            calm = without_spikes(windows[row], scale)
            unit["origin"] = calm.mean() if relative else scaling[model, 0]
            for j in range(window):
                inputs[j] = min(max((calm[j] - unit["origin"]) / scale, -FARTHEST), FARTHEST)
            propose(weights[model], inputs, memories[row], candidates[row])
    return expected, medians
