"""The open incidents: joins the tracks of a sensor, and writes the records."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from hashlib import blake2b
from typing import Any

import polars as pl

from oddflow.methods.incidents.events import (
    ALL,
    CHANGES,
    DRIFTS,
    NO_EVENTS,
    OUTLIERS,
    RULES,
    SILENCE,
    WARNINGS,
    Event,
    upgraded,
)
from oddflow.methods.incidents.outages import SilentMembers
from oddflow.methods.incidents.storms import Storm
from oddflow.methods.incidents.text import CAUSE_NAMES, Writer
from oddflow.node.state import State
from oddflow.records import frames
from oddflow.records.keys import text_id
from oddflow.records.kinds import Cause, Kind, Mark, Severity
from oddflow.records.times import NEVER

# Tracks of different fields are one event if they start within this many readings.
NEAR = 8

_KINDS = {CHANGES: "change", WARNINGS: "warning"}
_MARKS = [mark.name.lower() for mark in Mark]
_SEVERITIES = [severity.name.lower() for severity in Severity]


@dataclass(slots=True, eq=False)
class Incident:
    opening: Event  # with the current severity and text
    tracks: dict[int, str]  # the open ones, and their fields
    fields: list[str]
    storm: str | None = None
    summary: Event | None = None  # of the tracks that have closed
    shared: int = 0  # above 0 while the neighbours do the same, below if the sensor is alone
    withheld: int = 0  # the severity that it would have without them

    def takes(self, event: Event) -> bool:
        first = self.opening
        if _stands_alone(event) or _stands_alone(first):
            return False
        if event.lane == SILENCE:
            return event.field == first.field
        if event.lane != OUTLIERS:
            return event.lane != DRIFTS or event.field == first.field
        near = abs(event.start - first.start) <= NEAR * max(event.pace, first.pace)
        same = event.field in self.tracks.values()
        if not event.broken:
            return near or same
        # A broken sensor must not hide in a lesser incident.
        repeated = same and (event.start <= first.time or event.kind == first.kind)
        return repeated or (near and first.broken)


class OpenIncidents:
    def __init__(self, timezone: str, escalate: bool) -> None:
        self._escalate = escalate
        self.storms: list[Storm] = []
        self.silent = SilentMembers()
        self.writer = Writer(timezone)
        self._by_sensor: dict[tuple[int, int], list[Incident]] = {}
        self._records: list[tuple[Any, ...]] = []
        # Incidents that have reached `warning` since this was last taken.
        self.grave = 0

    def absorb(self, event: Event) -> bool:
        """Whether this opening is part of an incident that is open already."""
        for incident in self._by_sensor.get((event.sid, event.lane), ()):
            if incident.takes(event):
                incident.tracks[event.track] = event.field
                if event.field not in incident.fields:
                    incident.fields.append(event.field)
                self._raise(incident, event)
                return True
        if event.lane == SILENCE:  # A field is not missed while its whole sensor is.
            return any(other.opening.field == ALL for other in self._by_sensor.get((event.sid, SILENCE), ()))
        # A warning is no news while the outliers are there.
        return (
            event.lane == WARNINGS
            and not _stands_alone(event)
            and any(
                event.field in incident.fields for incident in self._by_sensor.get((event.sid, OUTLIERS), ())
            )
        )

    def open(self, event: Event, storm: Storm | None, others: Sequence[str]) -> None:
        """`others` are the fields of the sensor that open at the same time."""
        if storm:
            storm.members += 1
            storm.remaining += event.lane != CHANGES
            storm.end = max(storm.end, event.time)
            storm.peak = max(storm.peak, _peak(event) or 0.0)
            self._raise_storm(storm, event)
        else:
            self._write_opening(event, event.time, others)
        if event.lane != CHANGES:
            incident = Incident(event, {event.track: event.field}, [event.field], storm.id if storm else None)
            self._by_sensor.setdefault((event.sid, event.lane), []).append(incident)
        elif not storm:  # A change is over as it comes.
            self._write(event, event, event.time, event.end, self.writer.opening(event, event.time))

    def update(self, event: Event) -> None:
        if incident := self._holding(event):
            if event.text is not None:
                incident.opening = incident.opening._replace(text=event.text)
            if event.severity > incident.opening.severity:
                self._raise(incident, event._replace(field=incident.tracks[event.track]))

    def compare(self, event: Event) -> None:
        """Take what the neighbours did. After they have shared an excursion, one bucket alone is not enough."""
        for incident in self._by_sensor.get((event.sid, OUTLIERS), ()):
            first = incident.opening
            if first.field == event.field and not first.broken and incident.shared >= 0:
                incident.shared = (
                    3 if event.outliers > 0 else (incident.shared - 2 if incident.shared else -1)
                )
                self._raise(incident, first._replace(time=event.time, severity=incident.withheld))

    def sensors(self, lane: int) -> list[int]:
        """Those with an `Incident` in this lane."""
        return [sid for sid, own in self._by_sensor if own == lane]

    def follow_singly(self, chosen: pl.Expr) -> None:
        """Give some of the silent members an `Incident`."""
        for *opening, storm in self.silent.take(chosen).iter_rows() if self.silent.openings.height else ():
            event = Event._make(opening)
            self._by_sensor[event.sid, SILENCE] = [Incident(event, {event.track: ALL}, [ALL], storm)]

    def close(self, event: Event) -> None:
        if not (incident := self._holding(event)):
            return
        incidents = self._by_sensor[event.sid, event.lane]
        summary = incident.summary = _summarise(incident, event, incident.tracks.pop(event.track))
        if incident.tracks:
            return
        incidents.remove(incident)
        if not incidents:
            del self._by_sensor[event.sid, event.lane]
        if incident.storm:
            storm = next(storm for storm in self.storms if storm.id == incident.storm)
            storm.remaining -= 1
            storm.recovered_at, storm.end = max(storm.recovered_at, event.time), max(storm.end, summary.end)
            storm.peak = max(storm.peak, _peak(summary) or 0.0)
            return
        # Fields that stray together for more than a reading have a common cause outside the sensor.
        if (
            len(incident.fields) > 1
            and summary.kind in (Mark.SHIFT, Mark.NOISE, Mark.PATTERN)
            and not summary.told
        ):
            summary = summary._replace(cause=Cause.PROCESS)
        summary = _by_neighbours(incident, summary)
        text = self.writer.closing(summary, incident.opening, incident.fields, event.time)
        text += " Its neighbours did the same." * (incident.shared > 0 and not summary.broken)
        self._write(incident.opening, summary, event.time, summary.end, text)

    def open_storm(self, openings: Sequence[Event], sensors: int, fleet: int, window: int) -> Storm:
        """`openings` are the storm's first, from which it takes its kind."""
        first = openings[0]
        kind = Counter(_kind(event) for event in openings).most_common(1)[0][0]
        lane, cause = (
            first.storm_lane,
            CAUSE_NAMES[Cause.SENSOR if first.broken or first.lane == SILENCE else Cause.PROCESS],
        )
        time, start = first.time, min(event.start for event in openings)
        storm = Storm(_id(ALL, lane, time), lane, kind, cause, time, start, window, time, time, time)
        storm.peak = max(_peak(event) or 0.0 for event in openings)
        storm.severity = max(event.severity for event in openings if event.time == time)
        self.storms.append(storm)
        self.grave += storm.severity >= Severity.WARNING
        examples = sorted({event.sensor for event in openings})[:3]
        self._write_storm(storm, time, None, self.writer.storm_opening(storm, sensors, fleet, examples))
        return storm

    def close_storms(self, until: int) -> None:
        """Close those that are over by this time, the earliest first."""
        while self.storms:
            storm = min(self.storms, key=Storm.closes_at)
            time = storm.closes_at()
            if time > until or time >= NEVER:
                return
            self.storms.remove(storm)
            self.follow_singly(pl.col("storm") == storm.id)
            self._write_storm(storm, time, min(storm.end, time), self.writer.storm_closing(storm, time))
            members = [incident for incident in self._incidents() if incident.storm == storm.id]
            for incident in sorted(members, key=lambda incident: incident.opening[:5]):
                incident.storm = None
                self._write_opening(incident.opening, time, incident.fields[1:])

    def take_records(self) -> pl.DataFrame:
        records, self._records = self._records, []
        if not records:
            return frames.empty(Kind.INCIDENT)
        return pl.DataFrame(records, schema=frames.SCHEMAS[Kind.INCIDENT], orient="row")

    def open_records(self) -> pl.DataFrame:
        """A record for each open incident, written anew. Call it only when all others have been taken."""
        for storm in self.storms:
            self._write_storm(storm, storm.opened, None, self.writer.storm_escalation(storm, storm.opened))
        for incident in self._incidents():
            if not incident.storm:
                self._write_opening(incident.opening, incident.opening.time, incident.fields[1:])
        return self.take_records()

    def save(self, state: State) -> None:
        incidents = self._incidents()
        state.memory["storms"] = [asdict(storm) for storm in self.storms]
        state.frames["openings"] = _as_frame([incident.opening for incident in incidents])
        state.frames["summaries"] = _as_frame(
            [incident.summary for incident in incidents if incident.summary]
        )
        state.frames["silent"] = self.silent.openings
        state.frames["incidents"] = pl.DataFrame(
            {
                "storm": pl.Series([incident.storm for incident in incidents], dtype=pl.String),
                "summarised": pl.Series([bool(incident.summary) for incident in incidents], dtype=pl.Boolean),
                "company": pl.Series([incident.shared for incident in incidents], dtype=pl.Int8),
                "withheld": pl.Series([incident.withheld for incident in incidents], dtype=pl.Int8),
            }
        )
        # A field whose tracks have closed is stored with none.
        parts = [
            (number, track, field)
            for number, incident in enumerate(incidents)
            for track, field in (*((None, field) for field in incident.fields), *incident.tracks.items())
        ]
        schema = {"incident": pl.Int64, "track": pl.UInt64, "field": pl.String}
        state.frames["parts"] = pl.DataFrame(parts, schema=schema, orient="row")

    def load(self, state: State) -> None:
        self.storms = [Storm(**storm) for storm in state.memory["storms"]]
        self.silent.openings = state.frames.get("silent", self.silent.openings)
        summaries = map(Event._make, upgraded(state.frames["summaries"]).iter_rows())
        rows = zip(
            upgraded(state.frames["openings"]).iter_rows(), state.frames["incidents"].iter_rows(), strict=True
        )
        incidents = [
            Incident(Event._make(opening), {}, [], storm, next(summaries) if summarised else None, *later)
            for opening, (storm, summarised, *later) in rows
        ]
        for number, track, field in state.frames["parts"].iter_rows():
            if track is None:
                incidents[number].fields.append(field)
            else:
                incidents[number].tracks[track] = field
        self._by_sensor = {}
        for incident in incidents:
            self._by_sensor.setdefault((incident.opening.sid, incident.opening.lane), []).append(incident)

    def _incidents(self) -> list[Incident]:
        return [incident for incidents in self._by_sensor.values() for incident in incidents]

    def _holding(self, event: Event) -> Incident | None:
        incidents = self._by_sensor.get((event.sid, event.lane), ())
        return next((incident for incident in incidents if event.track in incident.tracks), None)

    def _raise(self, incident: Incident, event: Event) -> None:
        """Give the incident the event's severity, if that is graver."""
        if event.severity <= incident.opening.severity:
            return
        if incident.shared > 0 and not event.broken:
            incident.withheld = max(incident.withheld, event.severity)
            return
        self.grave += incident.opening.severity < Severity.WARNING and not incident.storm
        first = incident.opening = incident.opening._replace(severity=event.severity)
        event = _by_neighbours(incident, event)
        if incident.storm:
            self._raise_storm(next(storm for storm in self.storms if storm.id == incident.storm), event)
        else:
            text = self.writer.escalation(event._replace(start=first.start, text=first.text))
            self._write(first, event, event.time, None, text, escalation=True)

    def _raise_storm(self, storm: Storm, event: Event) -> None:
        if event.severity > storm.severity:
            self.grave += storm.severity < Severity.WARNING
            storm.severity = event.severity
            text = self.writer.storm_escalation(storm, event.time)
            self._write_storm(storm, event.time, None, text, escalation=True)

    def _write_opening(self, event: Event, time: int, others: Sequence[str]) -> None:
        self.grave += event.severity >= Severity.WARNING
        self._write(event, event, time, None, self.writer.opening(event, time, others))

    def _write(
        self, first: Event, about: Event, time: int, end: int | None, text: str, escalation: bool = False
    ) -> None:
        own = [first.track] if _stands_alone(first) else []
        identity = _id(first.sensor, first.field, first.lane, first.time, first.kind, *own)
        self._records.append(
            (
                time, identity, "open" if end is None else "closed", first.sensor, first.field, first.start, end,
                _kind(about), CAUSE_NAMES[about.cause], _peak(about), text, _SEVERITIES[first.severity],
                first.tag_names, first.sid, first.sid, escalation, escalation and not self._escalate,
            )
        )  # fmt: skip

    def _write_storm(
        self, storm: Storm, time: int, end: int | None, text: str, escalation: bool = False
    ) -> None:
        sid = text_id(ALL)
        self._records.append(
            (
                time, storm.id, "open" if end is None else "closed", ALL, ALL, storm.start, end,
                storm.kind, storm.cause, storm.peak or None, text, _SEVERITIES[storm.severity],
                "sensor", sid, sid, escalation, escalation and not self._escalate,
            )
        )  # fmt: skip


def _stands_alone(event: Event) -> bool:
    """Each rule, and each warning in its predictor's own words, is an incident of its own."""
    return event.lane == RULES or (event.lane == WARNINGS and event.text is not None)


def _by_neighbours(incident: Incident, event: Event) -> Event:
    if not incident.shared or event.broken or event.told:
        return event
    return event._replace(cause=Cause.PROCESS if incident.shared > 0 else Cause.SENSOR)


def _summarise(incident: Incident, event: Event, field: str) -> Event:
    """What the weightiest track of the incident's own field says, with the extent of them all."""
    before, first = incident.summary, incident.opening
    event = event._replace(field=field, start=first.start)
    if before is None:
        return event
    chosen = max(before, event, key=lambda e: (e.field == first.field, e.told, e.broken, e.outliers))
    end, score = max(before.end, event.end), max(before.score, event.score)
    return chosen._replace(start=first.start, end=end, score=score, evicted=event.evicted)


def _id(*parts: object) -> str:
    return blake2b(repr(parts).encode(), digest_size=8).hexdigest()


def _kind(event: Event) -> str:
    return _KINDS.get(event.lane) or _MARKS[event.kind]


def _peak(event: Event) -> float | None:
    return event.score if event.lane in (OUTLIERS, DRIFTS) and math.isfinite(event.score) else None


def _as_frame(events: Sequence[Event]) -> pl.DataFrame:
    return pl.DataFrame([tuple(event) for event in events], schema=NO_EVENTS.schema, orient="row")
