"""The range that a series has covered over its settled history, as it is and averaged over about two hours.

Values join the range only after a delay, so that a fault which builds up slowly does not carry the range with it.
"""

import math
from typing import Any

from oddflow.records.compiled import kernel_helper, record

NOW, AVERAGED = 0, 1

_RANGE = record(low="f4", high="f4", older_low="f4", older_high="f4", newer_low="f4", newer_high="f4")
EXTENT = record(average="f8", settled="f4", period="f4", readings="i4", count="i4", ranges=(_RANGE, 2))

AVERAGE_OVER = 7200.0  # Seconds.
LEAST_AVERAGED_SPAN = 0.4  # Of the plain span. Noise hardly moves an average, but that makes no shift large.
PERIODS = 16  # Values wait for one or two periods, each this many times shorter than the history,
LONGEST_PERIOD = 86_400.0  # and at most this many seconds.
FADE = 90 * 86_400.0  # Seconds in which an old extreme is forgotten.


@kernel_helper
def drop_waiting(extent: Any) -> None:
    for which in range(2):
        span = extent.ranges[which]
        span.older_low = span.newer_low = math.inf
        span.older_high = span.newer_high = -math.inf


@kernel_helper
def start_at(extent: Any, value: float) -> None:
    extent.average, extent.settled, extent.period, extent.readings = value, 0, 0, 0
    extent.count = 0
    drop_waiting(extent)
    for which in range(2):
        extent.ranges[which].low = extent.ranges[which].high = value


@kernel_helper
def widen(extent: Any, which: int, value: float) -> None:
    span = extent.ranges[which]
    span.low, span.high = min(span.low, value), max(span.high, value)


@kernel_helper
def width(extent: Any, floor: float) -> float:
    return float(max(extent.ranges[NOW].high - extent.ranges[NOW].low, floor))


@kernel_helper
def excess(extent: Any, value: float, floor: float) -> tuple[float, float]:
    """How many spans the value lies outside the plain range; and both it and its average outside the averaged one."""
    now, averaged, span = extent.ranges[NOW], extent.ranges[AVERAGED], width(extent, floor)
    above, below = min(value, extent.average) - averaged.high, averaged.low - max(value, extent.average)
    return (
        float(max(value - now.high, now.low - value, 0.0) / span),
        float(max(above, below, 0.0) / max(averaged.high - averaged.low, LEAST_AVERAGED_SPAN * span, floor)),
    )


@kernel_helper
def average(extent: Any, value: float, elapsed: float) -> None:
    over = min(AVERAGE_OVER, (extent.settled + extent.period) / PERIODS)
    extent.average += min(elapsed / (over + elapsed), 0.25) * (value - extent.average)


@kernel_helper
def settle(extent: Any, value: float, elapsed: float) -> None:
    """Take an ordinary value."""
    for which in range(2):
        span, latest = extent.ranges[which], value if which == NOW else extent.average
        span.newer_low, span.newer_high = min(span.newer_low, latest), max(span.newer_high, latest)
    extent.period += elapsed
    extent.readings, extent.count = extent.readings + 1, min(extent.count + 1, 2**30)
    if extent.readings < 8 or extent.period < min(extent.settled / PERIODS, LONGEST_PERIOD):
        return
    fade = min(extent.period / FADE, 0.1)
    for which in range(2):
        span = extent.ranges[which]
        if span.older_low <= span.older_high:
            span.low = min(span.older_low, span.low + fade * (span.older_low - span.low))
            span.high = max(span.older_high, span.high + fade * (span.older_high - span.high))
        span.older_low, span.older_high = span.newer_low, span.newer_high
        span.newer_low, span.newer_high = math.inf, -math.inf
    extent.settled, extent.period, extent.readings = extent.settled + extent.period, 0, 0
