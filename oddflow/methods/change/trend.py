"""The two tests on a sensor's last M distances: Dynamic LIS and AVG."""

import math

import numpy as np

from oddflow.records.compiled import Array, kernel


def rise_threshold(slides: int) -> int:
    """Successive windows share all but a slide, so their distances are a random walk, not a permutation.

    Its longest rise grows as sqrt(M) ln(M), where a permutation's grows as 2 sqrt(M).
    """
    return int(0.9 * math.sqrt(slides) * math.log(slides))


@kernel
def longest_rise(ring: Array, oldest: int) -> int:
    """The length of the longest strictly increasing subsequence."""
    tails, length = np.empty(len(ring)), 0
    for i in range(oldest, oldest + len(ring)):
        value = ring[i if i < len(ring) else i - len(ring)]
        low, high = 0, length
        while low < high:
            middle = (low + high) // 2
            if tails[middle] < value:
                low = middle + 1
            else:
                high = middle
        tails[low] = value
        length = max(length, low + 1)
    return length


@kernel
def start(sensor: np.void, distances: Array) -> None:
    """Begin as if a window's worth of distances had been just what chance gives."""
    for i in range(len(distances)):
        distances[i] = sensor["chance"]
    sensor["slides"], sensor["usual_distance"] = 0, distances[0]
    sensor["buffer_sum"] = sensor["usual_distance"] * len(distances)


@kernel
def record(sensor: np.void, distances: Array, distance: float) -> None:
    slides = len(distances)
    at = sensor["slides"] % slides
    sensor["distance"] = distance
    sensor["buffer_sum"] -= distances[at]
    # While the windows overlap, the distance climbs from zero by construction.
    distances[at] = max(distance, sensor["chance"]) if sensor["slides"] < slides else distance
    sensor["buffer_sum"] += distances[at]
    sensor["slides"] += 1
    mean = sensor["buffer_sum"] / slides
    sensor["usual_distance"] += (mean - sensor["usual_distance"]) / (slides + sensor["slides"])


@kernel
def fires(rules: np.void, sensor: np.void, distances: Array) -> bool:
    if rules["longest_rise"]:
        return bool(longest_rise(distances, sensor["slides"] % len(distances)) > rules["longest_rise"])
    return bool(sensor["buffer_sum"] / len(distances) > rules["ratio"] * sensor["usual_distance"])
