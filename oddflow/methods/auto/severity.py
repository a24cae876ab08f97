"""Whether an outlier should disturb a person, and for how long a fault is kept from becoming normal.

An *excursion* is a stay far outside the settled range. It is flagged while it lasts and teaches the views of the level
nothing, until it has gone on for as long as the history before it.
"""

from typing import Any

from oddflow.methods.auto import scaling
from oddflow.methods.auto.parameters import WARM_UP
from oddflow.methods.auto.signals import ANGLE, COUNTER, CYCLE, EVENTS, GAUGE, STATE
from oddflow.methods.auto.views import extent as ranges
from oddflow.records.compiled import kernel_helper, record
from oddflow.records.kinds import Severity

INFO, WARNING, CRITICAL = range(Severity.INFO, Severity.CRITICAL + 1)

CONCERN = record(
    sentinel="f8",  # the last wild value, as it came
    flagged_time="i8",
    sentinel_wait="f4",  # seconds for which a series that keeps falling to it still counts as failing
    sentinel_since="f4",  # seconds since the last fall
    excursion="f4",  # seconds that the current one has lasted; 0 if there is none
    back="f4",  # seconds since it was last outside
    extreme="f4",  # of the current excursion,
    earlier="f4",  # and of the one before
    far_run="i4",
    flagged_run="i4",
    calm="i4",  # readings since the last outlier
    falls="u1",  # to the sentinel
    flagged_by="u1",
    had_excursion="?",
)

FAR = 0.6  # Spans beyond the settled range, for an old series.
YOUTH = 3 * 86_400.0  # Seconds of history at which it takes twice as many.
GROSS = 8.0  # Spans that are far for any series.
BURST = 100.0  # Times its usual size, at which an event is far.
WILD = 1.5  # Spans at which a jump may be a sentinel.
NEAR = 0.1  # Spans within which an excursion counts as back.
CONFIRM = 3  # Far readings in a row that make an excursion,
STAYING, VERY_FAR = 12, 3.0  # and those, this many times as far, that make it critical.
LASTING = 48  # Outliers in a row that make a warning in a series past its youth.
LONGEST_EXCURSION = 30 * 86_400.0
BRIEF, RECENT = (
    6 * 3600.0,
    8 * 86_400.0,
)  # An excursion this short belongs to a young series, or if it comes again this soon.
SENTINEL_WAIT = 12 * 3600.0


@kernel_helper
def far_limit(extent: Any) -> float:
    return float(min(FAR * (1 + YOUTH / (extent.settled + 1e-9)), GROSS))


@kernel_helper
def is_error_code(value: float) -> bool:
    """What common probes and converters give when they are not connected. Only a wild reading is asked."""
    size = abs(value)
    return value in (-127.0, 85.0, 127.0, 255.0, -1.0) or size in (
        *(99.0, 99.9, 999.0, 9999.0, 327.67, 327.68, 655.35),
        *(3276.7, 3276.8, 6553.5, 32767.0, 32768.0, 65535.0),
    )


@kernel_helper
def compare(series: Any, verdict: Any, value: float, kind: int) -> tuple[float, bool]:
    """The spans by which the reading lies outside the settled range, and whether that is far."""
    scale, extent = series.scale, series.extent
    verdict.beyond = 0.0
    if extent.count < WARM_UP or series.signal.form == ANGLE:
        return 0.0, False
    constant = ranges.width(extent, 0.0) == 0
    least = 4 * (scaling.assumed_resolution(scale) if constant else verdict.floor)
    (now, averaged), limit = ranges.excess(extent, verdict.x, least), far_limit(extent)
    if constant and (scale.origin == 0 or series.signal.form == COUNTER):
        # Rain or a running load moves about. A contact or an alarm code stays.
        stays = value == 1 or series.repeats.count >= max(2.0, 3600 / scale.interval)
        far = now > limit and stays and extent.settled > YOUTH / 3 and kind == STATE
        if far and (value != 1 or extent.settled > YOUTH):  # A contact may not report again for long.
            series.concern.far_run = max(series.concern.far_run, CONFIRM)
        return now, far
    verdict.beyond = now
    if kind in (EVENTS, CYCLE) or series.spells.zeros > 0.2:
        off, on = series.spells.by[0].level, series.spells.by[1].level
        far = now > GROSS and (
            kind == CYCLE or (kind == EVENTS and abs(verdict.x - off) > BURST * (on - off))
        )
        return now * (series.concern.excursion > 0), far
    if series.signal.form == COUNTER:  # Use comes and goes.
        return now, now > 2 * limit
    return max(now, averaged), max(now, averaged) > limit


@kernel_helper
def is_sentinel(series: Any, verdict: Any, value: float, kind: int, elapsed: float) -> bool:
    """Whether the series has jumped to an error code, or to the very value that it jumped to before."""
    concern = series.concern
    concern.sentinel_since += elapsed
    if verdict.beyond <= WILD or value == 100 or not (kind == GAUGE or is_error_code(value)):
        return False
    if value != concern.sentinel or concern.falls == 0:
        if abs(verdict.x - series.forecaster.last) < WILD * ranges.width(series.extent, verdict.floor):
            return False
        concern.sentinel, concern.falls, concern.sentinel_wait = value, 1, 0
    elif abs(value - series.scale.previous) > series.scale.unit * ranges.width(series.extent, verdict.floor):
        # Only from afar: a coarse sensor at a new level meets the same value again by chance.
        concern.falls = min(concern.falls + 1, 255)
    gap, concern.sentinel_since = concern.sentinel_since * (concern.falls > 1), 0
    if concern.falls == 1 and not is_error_code(value):
        return False
    concern.sentinel_wait = min(max(concern.sentinel_wait, SENTINEL_WAIT, 4 * gap), 6 * SENTINEL_WAIT)
    return True


@kernel_helper
def follow_excursion(
    concern: Any, extent: Any, verdict: Any, excess: float, far: bool, elapsed: float
) -> bool:
    """Let an ordinary reading settle, or else begin, continue or end an excursion.

    Returns whether the level of an excursion has just been accepted as normal.
    """
    if verdict.beyond <= far_limit(extent):  # The average must not remember a jump once that is over.
        ranges.average(extent, verdict.clean, elapsed)
    if not far and (concern.excursion == 0 or excess <= NEAR):
        ranges.settle(extent, verdict.clean, elapsed)
    concern.far_run, value = concern.far_run + 1 if far else 0, verdict.x
    if concern.excursion == 0:
        concern.back += elapsed
        if concern.far_run < CONFIRM:
            return False
        concern.had_excursion = concern.had_excursion and concern.back < RECENT
        concern.extreme, concern.back = value, 0
        ranges.drop_waiting(extent)
    concern.excursion += elapsed
    low = extent.ranges[ranges.NOW].low
    if abs(value - low) > abs(concern.extreme - low):
        concern.extreme = value
    concern.back = 0 if excess > NEAR else concern.back + elapsed
    if concern.back > max(0.25 * (concern.excursion - concern.back), 4 * elapsed):
        _end_excursion(concern, extent)
    elif concern.back == 0 and concern.excursion > min(extent.settled, LONGEST_EXCURSION):
        ranges.widen(extent, ranges.NOW, concern.extreme)
        ranges.widen(extent, ranges.NOW, value)
        ranges.widen(extent, ranges.AVERAGED, value)
        extent.settled += concern.excursion
        extent.average, concern.excursion, concern.far_run = value, 0, 0
        return True
    return False


@kernel_helper
def _end_excursion(concern: Any, extent: Any) -> None:
    low = extent.ranges[ranges.NOW].low
    extreme, earlier = concern.extreme - low, concern.earlier - low
    again = concern.had_excursion and extreme * earlier > 0
    if (again or extent.settled < YOUTH) and concern.excursion < BRIEF and concern.sentinel_wait == 0:
        ranges.widen(
            extent, ranges.NOW, low + (earlier if again and abs(earlier) < abs(extreme) else extreme)
        )
        ranges.widen(extent, ranges.AVERAGED, extent.average)
    concern.earlier, concern.had_excursion, concern.excursion = concern.extreme, True, 0


@kernel_helper
def grade(concern: Any, extent: Any, excess: float, kind: int) -> int:
    """The severity of an outlier that is `excess` spans outside the settled range."""
    if concern.excursion > 0 and excess > NEAR:
        staying = concern.far_run >= STAYING and excess > VERY_FAR * far_limit(extent)
        return CRITICAL if staying else WARNING
    return WARNING if concern.flagged_run >= LASTING and extent.settled > YOUTH and kind == GAUGE else INFO


@kernel_helper
def goes_on(concern: Any, extent: Any, excess: float) -> bool:
    """Whether an open incident should stay open, though this reading is no outlier."""
    return bool(concern.sentinel_since < concern.sentinel_wait or excess > 0.25 * far_limit(extent))


@kernel_helper
def note_verdict(concern: Any, flagged: bool, source: int, time: int) -> None:
    concern.flagged_run = min(concern.flagged_run + 1, 2**30) if flagged else 0
    concern.calm = 0 if flagged else min(concern.calm + 1, 2**30)
    if concern.flagged_run == 1:
        concern.flagged_by, concern.flagged_time = source, time
