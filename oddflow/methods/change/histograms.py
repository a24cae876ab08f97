"""Histograms along the principal components of a reference window, and the IKL distance between them.

A window is a matrix with a row per field.
"""

import math

import numpy as np

from oddflow.records.compiled import Array, kernel

# Added to every count, so that an empty bin has a logarithm.
SMOOTHING = 0.5
# The share of readings at each end that spikes may take without stretching the axes or the bins.
TAIL = 0.02
# In standard deviations of a field. Narrower bins would sort rounding errors.
NARROWEST = 1e-3
# The spread given to a constant field, so that any move leaves its bin.
TINY = 1e-30
# Standard deviations by which a distance must exceed what chance gives.
SIGNIFICANCE = 5.0
# A disturbance within this share of the window is not a change.
PASSING = 0.2


@kernel
def ordered(values: Array) -> Array:
    """The one place that sorts, as each use of a sort is slow to compile."""
    return np.sort(values)


@kernel
def axis_count(width: int) -> int:
    """The principal components, and the fields themselves: a change in one is spread thin over the components."""
    return 2 * width if width > 1 else 1


@kernel
def find_axes(window: Array, width: int, axes: Array) -> None:
    """Set `axes` to the principal components of the standardised fields, then the fields, as weights of values."""
    size = window.shape[1]
    tail = int(TAIL * size)
    scaled, spreads = np.empty((width, size)), np.empty(width)
    for field in range(width):
        values = scaled[field]
        for i in range(size):
            values[i] = window[field, i]
        ranked = ordered(values)
        total = squares = 0.0
        for i in range(size):
            values[i] = min(max(values[i], ranked[tail]), ranked[size - 1 - tail]) - ranked[tail]
            total += values[i]
        for i in range(size):
            values[i] -= total / size
            squares += values[i] ** 2
        spreads[field] = max(math.sqrt(squares / size), TINY)
    correlation = np.zeros((width, width))
    for a in range(width):
        for b in range(width):
            for i in range(size):
                correlation[a, b] += scaled[a, i] * scaled[b, i]
            correlation[a, b] /= size * spreads[a] * spreads[b]
        if spreads[a] == TINY:
            correlation[a, a] = -1.0 - a  # an eigenvalue of its own keeps it out of the other components
    vectors = np.linalg.eigh(correlation)[1]
    for component in range(width):
        for field in range(width):
            alone = spreads[field] == TINY and abs(vectors[field, component]) < 0.5
            axes[component, field] = 0.0 if alone else vectors[field, component] / spreads[field]
            if width > 1:
                axes[width + component, field] = (field == component) / spreads[field]


@kernel
def find_bins(window: Array, width: int, axis: Array, component: np.void, most: int) -> None:
    """Equal bins, as many as the larger of Sturges' and Freedman-Diaconis' rules, and an open one at each end."""
    size = window.shape[1]
    projected = np.zeros(size)
    for field in range(width):
        for i in range(size):
            projected[i] += axis[field] * window[field, i]
    ranked = ordered(projected)
    tail = int(TAIL * size)
    span, quartiles = ranked[size - 1 - tail] - ranked[tail], ranked[3 * size // 4] - ranked[size // 4]
    wanted = math.log2(size) + 1
    if quartiles > 0:
        wanted = max(wanted, span * size ** (1 / 3) / (2 * quartiles))
    inner = math.ceil(min(wanted, most - 2)) if span > NARROWEST else 1
    # The margin keeps the end values of a sensor with few levels inside.
    component["low"] = ranked[tail] - NARROWEST
    component["per_bin"] = inner / (span + 2 * NARROWEST)
    component["bins"] = inner + 2


@kernel
def sort_in(
    window: Array,
    width: int,
    axes: Array,
    components: Array,
    bins: Array,
    counts: Array,
    first: int,
    end: int,
) -> None:
    """Count the readings from `first` up to `end` in place of those whose places in the window they took."""
    size = window.shape[1]
    for c in range(axis_count(width)):
        component, at = components[c], first % size
        for _ in range(end - first):
            projected = 0.0
            for field in range(width):
                projected += axes[c, field] * window[field, at]
            place = (projected - component["low"]) * component["per_bin"] + 1
            counts[c, bins[c, at]] -= 1
            bins[c, at] = int(min(max(place, 0.0), component["bins"] - 1.0))
            counts[c, bins[c, at]] += 1
            at = at + 1 if at + 1 < size else 0


def logarithms(size: int) -> Array:
    """Of every smoothed count that a window of this size can have."""
    return np.log(np.arange(size + 1) + SMOOTHING)


@kernel
def ikl(reference: Array, current: Array, components: Array, width: int, logs: Array) -> float:
    """The largest, over the components, of the sum over bins of max(p ln(p/q), q ln(q/p))."""
    largest = 0.0
    for c in range(axis_count(width)):
        total, bins = 0.0, components[c]["bins"]
        for j in range(bins):
            p, q = reference[c, j], current[c, j]
            total += (max(p, q) + SMOOTHING) * abs(logs[p] - logs[q])
        largest = max(largest, total / (len(logs) - 1 + SMOOTHING * bins))
    return largest


@kernel
def chance_distance(reference: Array, components: Array, width: int, size: int) -> float:
    """The IKL to expect from independent readings: a bin adds |p - q| + (p - q)^2 / 2p, with p - q near normal."""
    largest = 0.0
    for c in range(axis_count(width)):
        total = 0.0
        for j in range(components[c]["bins"]):
            share = (reference[c, j] + SMOOTHING) / (size + 1)
            total += math.sqrt(4 / math.pi * share * (1 - share) / size) + (1 - share) / size
        largest = max(largest, total)
    return largest


@kernel
def beyond_chance(distance: float, chance: float, size: int) -> bool:
    """The sum of |p - q| has the variance (1 - 2/pi) 2/W, whatever the bins; the second term widens it."""
    return distance > chance + SIGNIFICANCE * (1 + chance) * math.sqrt((2 - 4 / math.pi) / size)


@kernel
def lasts(reference: Array, current: Array, bins: Array, width: int, count: int, logs: Array) -> bool:
    """Whether the window, without its most unusual stretch, still fits its own histogram better than the reference.

    The component that differs most decides.
    """
    size = bins.shape[1]
    stretch, sums = int(PASSING * size), np.zeros(size + 1)
    largest = rest = 0.0
    for c in range(axis_count(width)):
        worst = 0.0
        for i in range(size):
            own = bins[c, (count + i) % size]
            sums[i + 1] = sums[i] + logs[current[c, own]] - logs[reference[c, own]]
            worst = max(worst, sums[i + 1] - sums[max(i + 1 - stretch, 0)])
        if sums[size] > largest:
            largest, rest = float(sums[size]), float(sums[size] - worst)
    return rest > 0
