"""The sentence of an incident."""

import functools
import math
from collections.abc import Sequence
from datetime import datetime
from zoneinfo import ZoneInfo

from oddflow.methods.incidents.events import (
    ALL,
    CHANGES,
    DRIFTS,
    FAILURES,
    OUTLIERS,
    RULES,
    SILENCE,
    WARNINGS,
    Event,
)
from oddflow.methods.incidents.storms import Storm
from oddflow.records.kinds import Cause, Mark, Severity
from oddflow.records.times import MINUTE, SECOND, rough_duration

_STORMS = {
    FAILURES: ("failed", "Look for what they share."),
    OUTLIERS: ("alarmed", "Look for what they share."),
    SILENCE: ("went silent", "Check the network, the gateway and their power."),
    CHANGES: ("changed their normal behaviour", "Look for what they share."),
    WARNINGS: ("warned of outliers", "Look for what they share."),
    DRIFTS: ("drifted from their peers", "Look for what they share."),
    RULES: ("broke a rule", "Look for what they share."),
}
_COURSES: dict[int, str] = {
    Mark.NOISE: "noisy",
    Mark.PATTERN: "out of pattern",
    Mark.SHIFT: "shifted",
    Mark.DRIFT: "drifted",
    Mark.RULE: "broke a rule",
}
CAUSE_NAMES = [cause.name.lower() for cause in Cause]


def number(value: float, digits: int = 6) -> str:
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e12 else f"{value + 0.0:.{digits}g}"


def _band(event: Event) -> str:
    """With the digits that tell its ends apart. Nothing if the value lies within it."""
    lower, upper = event.lower, event.upper
    if not math.isfinite(upper - lower) or lower <= event.value <= upper:
        return ""
    if lower >= upper:
        return f", expected {number(lower)}"
    digits = min(2 + int(math.log10(max(abs(lower), abs(upper)) / (upper - lower)) + 0.7), 15)
    digits = max(digits, min(len(f"{max(abs(lower), abs(upper)):.0f}"), 6))
    return f", expected {number(lower, digits)}{' to ' if lower < 0 else '-'}{number(upper, digits)}"


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def _also(names: Sequence[str]) -> str:
    return f"; also {_listed(names)}" if names else ""


class Writer:
    def __init__(self, timezone: str) -> None:
        self._zone = ZoneInfo(timezone)
        # By sensor: what people call it and its unit, where a source knows either.
        self.captions: dict[str, tuple[str | None, str | None]] = {}

    def opening(self, event: Event, now: int, others: Sequence[str] = ()) -> str:
        if event.text is not None:
            return event.text
        since = self._clock(event.start, now, event.pace)
        if event.lane == SILENCE:
            rhythm = f", usually one every {rough_duration(event.pace)}" if event.pace else ""
            if event.field != ALL:
                return f"no reading of {event.field} since {since}{rhythm}, but of other fields. Check that probe."
            return f"no reading since {since}{rhythm}. Check the sensor's power and link."
        if event.lane == CHANGES:
            distance = f" (distance {event.score:.3g})" if math.isfinite(event.score) else ""
            return f"normal behaviour changed at {since}{distance}. Check that this was intended."
        if event.lane == WARNINGS:
            chance = f" ({event.score:.0%})" if event.score else ""
            by = self._clock(event.end, now, event.pace)
            doubt = " Only a hint: too few such warnings have come true." * (
                event.severity < Severity.WARNING
            )
            return f"{event.field} is likely{chance} to leave its band by {by}.{doubt}"
        name, value = self._captioned(event.sensor, event.field, event.value)
        if event.lane in (DRIFTS, RULES):
            what = f"{'drifting' if event.lane == DRIFTS else 'breaking a rule'} since {since}, now {value}"
        elif event.kind == Mark.STUCK:
            what = f"stuck at {value} since {since}"
        elif event.kind == Mark.INVALID:
            what = f"invalid ({_invalid(event)}) since {since}"
        elif event.kind in (Mark.NOISE, Mark.PATTERN) and not event.broken:
            what = f"{'noisy' if event.kind == Mark.NOISE else 'out of pattern'} since {since}, now {value}"
        else:
            what = f"{_move(event)} {value} at {since}"
        advice = f" Check the {CAUSE_NAMES[event.cause]}." if event.broken or event.told else ""
        return f"{name} {what}{_band(event)}{_also(others)}.{advice}"

    def escalation(self, event: Event) -> str:
        if event.text is not None or event.lane != OUTLIERS or event.kind in (Mark.STUCK, Mark.INVALID):
            return self.opening(event, event.time)
        since = self._clock(event.start, event.time, event.pace)
        advice = f" Check the {CAUSE_NAMES[event.cause]}." if event.broken or event.told else ""
        name, value = self._captioned(event.sensor, event.field, event.value)
        return f"{name} unusual since {since}, reaching {value}{_band(event)}.{advice}"

    def closing(self, event: Event, first: Event, fields: Sequence[str], now: int) -> str:
        """`first` is the opening, and `fields` are those that took part, the event's own first."""
        if event.text is not None:
            return event.text
        start, end = (
            self._clock(event.start, now, event.pace),
            self._clock(event.end, event.start, event.pace),
        )
        when = f"from {start} to {end}" if event.end > event.start else f"at {start}"
        gone = " No longer followed: it has stopped reporting." if event.evicted else ""
        if first.text is not None:
            over = f" Over at {self._clock(now, event.start, event.pace)}, after {rough_duration(now - event.start)}."
            return first.text + (gone or over)
        if event.lane == SILENCE:
            of = "" if event.field == ALL else f"of {event.field} "
            return f"no reading {of}{when} ({rough_duration(event.end - event.start)}).{gone or ' Reporting again.'}"
        if event.lane == WARNINGS:
            return f"{_listed(fields)} was likely to leave its band {when}.{gone}"
        name, value = self._captioned(first.sensor, fields[0], event.value)
        if event.kind == Mark.STUCK:
            what = f"stuck at {value} {when}"
        elif event.kind == Mark.INVALID:
            what = f"invalid ({_invalid(event)}) {when}"
        elif event.kind in _COURSES:
            what = f"{_COURSES[event.kind]} {when}, reaching {value}"
        else:
            what = f"spiked to {value} {when}"
        if event.lasting and event.kind == Mark.SHIFT:
            what, gone = f"shifted at {start} and stayed, reaching {value}", gone or " Now taken as normal."
        cause = CAUSE_NAMES[event.cause]
        return f"{name} {what}{_band(event)}{_also(fields[1:])}. Likely the {cause}.{gone}"

    def storm_opening(self, storm: Storm, sensors: int, fleet: int, examples: Sequence[str]) -> str:
        what, advice = _STORMS[storm.lane]
        share = f"{sensors:,} of {fleet:,}" if fleet >= sensors else f"{sensors:,}"
        since = self._clock(storm.start, storm.opened, storm.window)
        return f"{share} sensors {what} together at {since}, such as {', '.join(examples)}. {advice}"

    def storm_escalation(self, storm: Storm, now: int) -> str:
        what, advice = _STORMS[storm.lane]
        since = self._clock(storm.start, now, storm.window)
        return f"{storm.members:,} sensors {what} together at {since}, and it has grown graver. {advice}"

    def storm_closing(self, storm: Storm, now: int) -> str:
        start, end = (
            self._clock(storm.start, now, storm.window),
            self._clock(storm.end, storm.start, storm.window),
        )
        rest = f" {storm.remaining} still going on, now as incidents of their own." if storm.remaining else ""
        return f"{storm.members:,} sensors {_STORMS[storm.lane][0]} together from {start} to {end}.{rest}"

    def _captioned(self, sensor: str, field: str, value: float) -> tuple[str, str]:
        """What to call the series, and its value. A sensor's unit is that of its plain value."""
        name, unit = self.captions.get(sensor, (None, None))
        if field not in ("value", "state"):
            return f"{name} {field}" if name else field, number(value)
        return name or field, f"{number(value)} {unit}" if unit else number(value)

    def _clock(self, time: int, now: int, pace: int) -> str:
        """The time of day, after the date unless that is the date of `now`."""
        local, today = _wall_clock(time // SECOND, self._zone), _wall_clock(now // SECOND, self._zone)
        return local[11 if local[:10] == today[:10] else 0 : 19 if 0 < pace < MINUTE * 0.9 else 16]


@functools.lru_cache(4096)
def _wall_clock(second: int, zone: ZoneInfo) -> str:
    return datetime.fromtimestamp(second, zone).isoformat(" ")


def _invalid(event: Event) -> str:
    return "no value" if math.isnan(event.value) else number(event.value)


def _move(event: Event) -> str:
    if event.broken:
        return "jumped to"
    return (
        "rose to" if event.value > event.upper else "fell to" if event.value < event.lower else "unusual at"
    )
