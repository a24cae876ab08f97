"""The band: made from the forecast before the reading is seen, and stretched to where the series is known to go."""

import math
from typing import Any

from oddflow.methods.auto import scaling, signals
from oddflow.methods.auto.parameters import FORECAST, MOVE
from oddflow.methods.auto.verdict import GAP, SHIFT, offer
from oddflow.methods.auto.views import extent, forecast, hours, spells
from oddflow.records.compiled import kernel_helper

STEPS = 2.0  # The band's least half width, in steps of the sensor's resolution.
GAP_RATIO = 10.0  # Usual intervals without a reading, after which the forecast starts afresh.


@kernel_helper
def _include(verdict: Any, nearest: float, low: float, high: float) -> float:
    """Stretch the band over a range, and give the point that is now the nearest to the reading."""
    verdict.lower, verdict.upper = min(verdict.lower, low), max(verdict.upper, high)
    within = min(max(verdict.x, low), high)
    return float(within if abs(verdict.x - within) < abs(verdict.x - nearest) else nearest)


@kernel_helper
def make_band(series: Any, verdict: Any, local: int, kind: int) -> float:
    """Returns what comes nearest to the reading, of the forecast and the levels that the series is known to take."""
    forecaster, scale, signal = series.forecaster, series.scale, series.signal
    nearest = verdict.expected = verdict.lower = verdict.upper = forecast.predict(forecaster)
    width = max(_limit(series, verdict), hours.allowance(series.hours, local))
    if scale.stretch > 2:
        width += min((0.5 * scale.stretch - 1) * width, max(extent.width(series.extent, 0.0), 2 * width))
    verdict.width = width
    if forecaster.away > 0:
        nearest = _include(verdict, nearest, forecaster.left, forecaster.left)
    if kind == signals.CYCLE:
        by = series.spells.by
        nearest = _include(verdict, nearest, by[spells.OFF].level, by[spells.ON].level)
    elif kind == signals.EVENTS and series.spells.by[spells.ON].count >= 2:
        off = series.spells.by[spells.OFF].level
        nearest = _include(verdict, nearest, off, off + 0.5 * (series.records.high - off))
    elif kind == signals.STATE and signal.form == signals.GAUGE:
        for slot in range(min(signal.values, len(signal.known))):
            if signal.visits[slot] >= signals.FAMILIAR:
                known = scaling.scaled(scale, signal.known[slot] - scale.origin)
                nearest = _include(verdict, nearest, known, known)
    return float(nearest)


@kernel_helper
def width_at(verdict: Any, sensitivity: float) -> float:
    """The error whose score this sensitivity makes 1. Small errors are squared, so that other views rank them."""
    return float(verdict.width / (math.sqrt(sensitivity) if sensitivity > 1 else sensitivity))


@kernel_helper
def _limit(series: Any, verdict: Any) -> float:
    limit = series.tails[FORECAST].limit
    return float(max(limit, STEPS * verdict.floor) if limit > 0 else math.inf)


@kernel_helper
def judge_error(series: Any, verdict: Any, nearest: float, learns: bool) -> float:
    """Judge the reading by the band, and move the forecast on. Gives the error, as far as the limit allows.

    A lone outlier is replaced by its forecast, so that it leaves no trace. A second one makes it a jump.
    """
    forecaster, tail, stretch = series.forecaster, series.tails[FORECAST], series.scale.stretch
    x, width, limit = verdict.x, verdict.width, _limit(series, verdict)
    miss, error = x - verdict.expected, abs(x - nearest)
    offer(verdict, FORECAST, error / width if error > width else (error / width) ** 2)
    if (
        forecaster.away == forecast.RETURN_WITHIN - 1
        and min(abs(x - forecaster.left), 2 * width - error) > width
    ):
        offer(
            verdict, MOVE, abs(x - forecaster.left) / width
        )  # A third reading shows that the jump was a shift.
    tail.value = max(error * (limit / width if width > limit else 1.0), verdict.floor)
    if learns:
        tail.peak = max(tail.peak, tail.value)
        series.hours.peak = max(series.hours.peak, error if stretch <= 2 else 0.0)

    aside, verdict.clean, guessed = forecaster.set_aside, x, True
    forecaster.set_aside = 0
    if stretch > GAP_RATIO:
        forecast.start_at(forecaster, x)
        verdict.mark, miss = GAP, 0.0
    elif aside != 0 and abs(miss - aside) < abs(miss):
        forecast.jump(forecaster, aside)
        verdict.mark, miss = SHIFT, miss - aside
    elif abs(miss) > width >= error:
        forecaster.last += nearest - verdict.expected
        forecaster.away, miss = 0, x - nearest
    elif error > (limit if stretch <= 2 else width) and aside == 0:  # also where its hour allows it
        forecaster.set_aside, verdict.clean = miss, verdict.expected
    else:
        guessed = False
    miss = min(max(miss, -limit), limit)
    forecast.learn(forecaster, verdict.clean, miss, verdict.floor, guessed, series.scale.count)
    return float(abs(miss))
