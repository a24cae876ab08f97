"""The views that take more than one reading to change, and the rule that joins them."""

import math
from typing import Any

from oddflow.methods.auto import scaling, tails
from oddflow.methods.auto.parameters import MOVE, NOISE, RECORD, RHYTHM, SHAPE
from oddflow.methods.auto.verdict import GAP, NOISY, SPIKE, offer
from oddflow.methods.auto.views import levels, profiles, records, shape
from oddflow.records.compiled import Array, kernel_helper
from oddflow.records.times import DAY, WEEK

NOISIER = 1.5  # Amid noise this many times the usual, a spike is just more of it.
RAISED = 3.5  # An incident stays open while a view is at this many times its usual peak.
HALF = 1.3  # Views at this many times their usual peaks, on average, score one half.


@kernel_helper
def _judge(tail: Any, views: Array, view: int, verdict: Any, value: float) -> float:
    """Let one view flag the reading. Gives its weighted number, as a multiple of its usual peak."""
    tail.value, tail.peak = value, max(tail.peak, value)
    if tail.blocks < tails.READY:
        return 0.0
    ratio = value / tail.limit
    # A limit follows a slow view closely, so being near it says little.
    offer(verdict, view, ratio if ratio > 1 else ratio**6)
    verdict.holds |= view < SHAPE and value > RAISED * tail.base
    return float(views[view].weight * value / tail.base)


@kernel_helper
def judge_lasting(
    series: Any, costly: Array, views: Array, verdict: Any, error: float, local: int, frozen: bool
) -> None:
    """Any view can flag a reading alone. Below that, readings are ranked by a weighted mean of the views.

    `frozen` profiles are used but learn nothing.
    """
    means, own, clean, floor = series.levels, series.tails, verdict.clean, verdict.floor
    means.count = min(means.count + 1, 2**30)
    if verdict.mark == SPIKE and own[NOISE].blocks >= tails.READY and means.noise > NOISIER * own[NOISE].base:
        verdict.mark = NOISY
    oddness = _judge(own[NOISE], views, NOISE, verdict, levels.noise(means, error, floor))
    oddness += _judge(own[MOVE], views, MOVE, verdict, levels.move(means, clean, floor))
    offer(
        verdict,
        RECORD,
        records.judge(
            series.records,
            views[RECORD],
            verdict.x,
            means.slow,
            means.count,
            floor,
            scaling.history_weight(series.scale),
        ),
    )

    place = profiles.position(series.day, local, DAY)
    verdict.daily = profiles.value_at(series.day, place)
    rhythm = levels.daily_rhythm(means, clean - verdict.daily, floor)
    if not frozen:
        profiles.correct(series.day, place, clean, clean - verdict.daily, profiles.DAY_RATE)
    for more in costly:
        if not more.started:
            profiles.clear(more.week)
            more.started = True
        place = profiles.position(more.week, local, WEEK)
        miss = clean - profiles.value_at(more.week, place)
        rhythm = levels.best_rhythm(means, series.day, more.week, rhythm, miss, floor)
        if not frozen:
            profiles.correct(more.week, place, clean, miss, profiles.WEEK_RATE)
        for which in range(2):
            distance = shape.distance(
                more.shapes[which], clean, shape.POOLS[which], floor, verdict.mark == GAP
            )
            oddness += _judge(more.tails[which], views, SHAPE + which, verdict, distance)
    oddness += _judge(own[RHYTHM], views, RHYTHM, verdict, rhythm)
    if math.isfinite(oddness):
        verdict.score = max(verdict.score, oddness / (oddness + HALF))
