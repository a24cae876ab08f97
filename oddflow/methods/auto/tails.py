"""Limits for views of the forecast's error, learnt from their peak in each block of readings."""

import math
from typing import Any

from oddflow.methods.auto.state import part

TAIL_RATE = 0.004
TAIL_CLIP = 4.5  # In widths: how far one peak can pull the model of the tail.
TAIL_PRIOR = 26.0  # The weight, in blocks, of the shape that is assumed at first.
RECORD_MARGIN = 1.7
RECORD_FADE = 0.0023
TAIL_CURVE = 0.43  # Long tails are widened by this share more.
STRAY_FADE = 0.01
STRAYS = 7.0  # Recent lone peaks above the range, from which they count as normal.


@part
def update_tail(tail: Any, peak: float, weight: float, shape: tuple[float, float, float, float]) -> float:
    """The new limit: somewhat above the record, but within a range set by the usual block's peak.

    The range's lower end keeps chance records from alarming; its upper end keeps one fault from hiding the
    next. `shape` holds the centre and width of the peaks' logarithm for normal noise, then the two ends in
    widths above the centre.
    """
    centre, prior, least, most = shape
    if tail.blocks == 0:
        tail.centre, tail.width = centre, prior
    if peak > 0:
        tail.blocks += weight
        rate = weight * max(TAIL_RATE, 1 / (tail.blocks + TAIL_PRIOR))
        pull = TAIL_CLIP * max(tail.width, 0.5 * prior)
        excess = min(max(math.log(peak) - tail.centre, -pull), pull)
        tail.centre += rate * excess
        # Only peaks above the centre tell how long the tail is; 2.5 makes this a normal's deviation.
        tail.width += rate * (2.5 * max(excess, 0.0) - tail.width)
        tail.record = max(tail.record * (1 - RECORD_FADE), peak)
    width = 0.5 * (tail.width + max(tail.width, prior))
    width += TAIL_CURVE * max(width - prior, 0.0)
    low, high = math.exp(tail.centre + width * least), math.exp(tail.centre + width * most)

    # Lone peaks that keep coming, every few hundred readings or faster, belong to the series.
    tail.strays *= 1 - STRAY_FADE
    if peak > high and not tail.straying:
        tail.strays += 1
        tail.stray_size += max(0.25, 1 / tail.strays) * (math.log(peak) - tail.stray_size)
    tail.straying = peak > high
    if tail.strays > STRAYS:
        high = max(high, 1.5 * math.exp(tail.stray_size))
    return max(min(RECORD_MARGIN * tail.record, high), low)
