"""The one calibration: how large a view's number may be, learnt from its peak in each block of readings.

The limit lies a margin above a high expectile of the peaks' logarithms. An expectile rises quickly and falls slowly,
so it follows the largest peaks that keep coming, whatever the shape of their distribution.
"""

import math
from typing import Any

from oddflow.records.compiled import kernel_helper, record

TAIL = record(
    value="f4",  # the view's latest number
    peak="f4",  # of the current block; 0 if the view has had nothing to say in it
    limit="f4",  # 0 until the first block has ended
    base="f4",  # the usual peak, rated a little higher at first
    blocks="f4",
    strays="f4",  # recent blocks with an outlier
    # Of the peaks' logarithms: their mean, its upper deviation, their usual step, the last, and the expectile.
    usual="f4",
    spread="f4",
    step="f4",
    last="f4",
    high="f4",
)

READY = 3  # Blocks after which a view may flag.
GROWTH = 2.5  # One block counts for at most this far above the limit, so that a fault does not hide the next.
RISE = 0.13  # The share of the way to a higher peak that the expectile goes.
USUAL_RATE = 0.0015
SLACK = 0.17  # How far below its last peak the limit of a lasting view may start.
MOST_INDEPENDENT = 45.0  # Blocks; so a little caution stays for good.
YOUNG = 1.0  # The usual peak is rated higher by this, as a logarithm, after one block.
# Amid even measuring noise, whose spread is at most EVEN, an outlier is a fault and counts for only FAULT_WEIGHT.
# That ends when about STRAYS of the last hundred blocks have held one.
FAULT_WEIGHT, EVEN, STRAYS = 0.1, 0.095, 5.0


@kernel_helper
def forget(tail: Any) -> None:
    tail.value = tail.peak = tail.blocks = tail.strays = 0


@kernel_helper
def end_block(tail: Any, view: Any, lasting: bool, momentum: float, aftermath: float, pace: float) -> None:
    """Learn the block's peak. A `lasting` view changes slowly, so its limit stays near its last peak at least."""
    pace = pace if lasting else 1.0
    if not tail.peak > 0:
        return
    peak, tail.peak, weight = math.log(tail.peak), 0, 1.0
    if tail.blocks == 0:
        tail.usual = tail.high = tail.last = peak
        tail.spread, tail.step = 0.1, 0.2
    elif tail.blocks >= READY:
        over = peak - math.log(tail.limit)
        peak -= max(over - GROWTH, 0.0)
        tail.strays = 0.99 * tail.strays + (over > 0) + (over > GROWTH / 2)
        if over > 0 and not lasting:
            uneven = max(tail.spread / EVEN - 1, 0.0)
            weight = min(FAULT_WEIGHT + momentum + uneven + (tail.strays / STRAYS) ** 4, 1.0)
    tail.blocks = min(tail.blocks + 1, 1e6)
    blocks, most = tail.blocks, 5 * tail.spread + 0.2
    away = min(max(peak - tail.usual, -most), most)
    tail.usual += weight * max(USUAL_RATE, 1 / blocks) * away
    rate = weight * max(USUAL_RATE, 1 / (blocks + 3))
    tail.spread += rate * (max(away, 0.0) - tail.spread)
    tail.step += rate * (min(abs(peak - tail.last), most) - tail.step)
    tail.last = peak
    tail.high += (
        weight
        * min(0.7, max(RISE, 4 / blocks))
        * (peak - tail.high)
        * (1.0 if peak > tail.high else view.fall * pace)
    )

    # Peaks that wander have shown less of their range than as many independent ones, whose step is 2.83 spreads.
    independent = 1 + pace * blocks * min(1.0, tail.step / (2.83 * tail.spread + 1e-9)) ** 2
    high = max(tail.high, tail.last - SLACK) if lasting else tail.high
    margin = (
        view.margin + view.caution / math.sqrt(min(independent, MOST_INDEPENDENT)) + view.momentum * momentum
    )
    limit = math.exp(min(high + margin + view.aftermath * aftermath, 80.0))
    tail.limit = limit if blocks >= READY else max(limit, tail.limit)
    tail.base = math.exp(tail.usual + YOUNG / math.sqrt(blocks))
