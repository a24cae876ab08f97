"""How far the latest window is from the nearest earlier one: a left matrix profile over a bounded history.

A point of the history is the mean of a few readings. Windows are compared without their means, as other views judge
the level.
"""

import math
from typing import Any

import numpy as np

from oddflow.records.compiled import kernel_helper, record

WINDOW = 16
HISTORY = 688
POOLS = (2, 12)  # Readings to a point, for the short and for the long shape.
FEWEST = 96  # Points before the first search.
EVERY = 4  # Readings between two searches, at least.

SHAPES = record(
    total="f8", points="i8", whole_from="i8", pooled="i4", distance="f4", history=("f4", HISTORY + WINDOW)
)


@kernel_helper
def _nearest(history: Any, query: int, first: int, stop: int) -> int:
    """The least squared distance to the windows that start in a range, as the bits of a float32.

    Floats that are not negative sort as their bits do, and the compiler vectorises the minimum of integers only.
    """
    least = np.int32(0x7F000000)
    for start in range(np.uint64(first), np.uint64(max(stop, first))):
        offset = history[start] - history[np.uint64(query)]
        total = squares = np.float32(0)
        for point in range(np.uint64(1), np.uint64(WINDOW)):
            difference = history[start + point] - history[np.uint64(query) + point] - offset
            total += difference
            squares += difference * difference
        distance = abs(squares - total * total * np.float32(1 / WINDOW))
        least = np.int32(min(least, np.float32(distance).view(np.int32)))
    return int(least)


@kernel_helper
def distance(shapes: Any, value: float, pool: int, floor: float, after_gap: bool) -> float:
    """Take a reading, and give the root mean square distance as of the last search; 0 before the first."""
    if after_gap:  # A window across a silence is like no other.
        shapes.distance, shapes.whole_from = 0, shapes.points + WINDOW + 1
    shapes.total += value
    shapes.pooled += 1
    if shapes.pooled >= pool:
        place = shapes.points % HISTORY
        shapes.history[place] = shapes.total / shapes.pooled
        if (
            place < WINDOW
        ):  # The ring's start is repeated after its end, so that every window is in one piece.
            shapes.history[HISTORY + place] = shapes.history[place]
        shapes.total, shapes.pooled, shapes.points = 0, 0, shapes.points + 1
        if shapes.points >= max(FEWEST, shapes.whole_from) and shapes.points * pool % EVERY == 0:
            query = (place + 1 - WINDOW) % HISTORY
            # Left out: windows that overlap the latest one, or hold both the newest point and the oldest.
            before, after = query - WINDOW + 1, query + WINDOW
            least = _nearest(shapes.history, query, max(after - HISTORY, 0), before)
            if shapes.points > HISTORY:
                least = min(least, _nearest(shapes.history, query, after, HISTORY + min(before, 0)))
            shapes.distance = math.sqrt(np.int32(least).view(np.float32) / WINDOW) + 0.3 * floor
    return float(shapes.distance)
