"""The base of sinks that alert: it follows open incidents, and keeps history from being sent."""

import json
import math
import time
from collections.abc import Iterator
from typing import Any, TypeVar

import polars as pl

from oddflow.connectors.outbox.message import Message
from oddflow.connectors.outbox.sink import OutboxSink
from oddflow.node.base import Clock, Context
from oddflow.records.frames import Batch
from oddflow.records.keys import SEPARATOR, key_part
from oddflow.records.kinds import COLUMNS, Kind, Severity
from oddflow.records.times import MINUTE, SECOND
from oddflow.specs.notify import AlertSettings

A = TypeVar("A", bound=AlertSettings)
Record = dict[str, Any]

# How long an old opening waits for its closing, after the flow has stopped gaining on the clock.
SETTLE_SECONDS = 10.0
# Incidents that never close must not fill the state.
_MOST_OPEN = 100_000

# A message's version is its incident's stage, which is the severity or CLOSED, and then the time of a repeat.
CLOSED = max(Severity) + 1
_STAGE = 2**48


def severity(record: Record) -> Severity:
    return Severity[record["severity"].upper()]


def stage(version: int) -> int:
    return version // _STAGE


def trial_record(flow: str) -> Record:
    """An incident for `oddflow check --send`."""
    now = time.time_ns()
    return dict.fromkeys(COLUMNS[Kind.INCIDENT]) | {
        "time": now,
        "start": now,
        "id": f"trial-{now // SECOND}",
        "state": "open",
        "sensor": "trial",
        "field": "trial",
        "kind": "trial",
        "cause": "sensor",
        "severity": "info",
        "text": f"a trial message from the flow '{flow}'. Nothing is wrong.",
        "node": "check",
        "tags": {},
    }


def as_message(record: Record, repeated_at: float = 0.0) -> Message:
    reached = CLOSED if record["state"] == "closed" else severity(record)
    version = reached * _STAGE + int(repeated_at * 1000)
    return Message(record["id"], version, json.dumps(record), urgent=severity(record) is Severity.CRITICAL)


class IncidentSink(OutboxSink[A]):
    """Keeps by id, as JSON, the latest record of incidents that are `open` and of old ones that are `held`."""

    def __init__(self, settings: A, context: Context) -> None:
        super().__init__(settings, context)
        self._least = Severity[settings.min_severity.upper()]
        self._lag = math.inf
        self._gained_at = time.monotonic()

    def open(self) -> None:
        super().open()
        self.open_incidents: dict[str, str] = self.memory.setdefault("open", {})
        self._held: dict[str, str] = self.memory.setdefault("held", {})
        # When each open incident was last sent, the earliest first.
        self._told: dict[str, float] = self.memory.setdefault("told", {})
        for incident, text in [*self.open_incidents.items(), *self._held.items()]:
            # After `min_severity` was raised, its closing might never come here.
            if severity(json.loads(text)) < self._least:
                self._forget(incident)
        self._held_since = dict.fromkeys(self._held, time.monotonic())

    def repeat_every(self) -> int | None:
        """The time after which an open incident is sent again."""
        return None

    def repeats(self, record: Record) -> bool:
        """Whether this incident is still to be sent again."""
        return True

    def trim(self, batch: Batch) -> pl.DataFrame:
        wanted = [level.name.lower() for level in Severity if level >= self._least]
        return batch.frame.filter(_severities(batch.frame).is_in(wanted))

    def write(self, batch: Batch) -> None:
        self.send(self._news(IncidentSink.trim(self, batch), batch.origin))

    def advance(self, clock: Clock) -> None:
        self.send(self._released(clock))
        if every := self.repeat_every():
            self.send(self._repeated(time.time() - every / SECOND))
        for incidents in (self.open_incidents, self._held):
            for incident in list(incidents)[:-_MOST_OPEN] if len(incidents) > _MOST_OPEN else ():
                self._forget(incident)
                self.count("open incidents no longer followed")
        super().advance(clock)

    def _news(self, frame: pl.DataFrame, origin: str) -> Iterator[Message]:
        horizon = time.time_ns() - (self.settings.max_age or math.inf)
        for record in records(frame, origin):
            incident, message = record["id"], as_message(record)
            # The outboxes also know what was sent after the checkpoint.
            known = max((outbox.version(incident) for outbox in self.outboxes.values()), default=-1)
            is_history = record["time"] < horizon and known < 0 and incident not in self.open_incidents
            if record["state"] == "closed":
                self._forget(incident)
                self._held_since.pop(incident, None)
                if is_history:
                    self.count("old incidents left out")
                else:
                    yield message
            elif is_history:
                self._held[incident] = message.content
                self._held_since.setdefault(incident, time.monotonic())
            elif stage(known) < CLOSED:
                yield self._follow(message)

    def _follow(self, message: Message) -> Message:
        self._forget(message.key)
        self.open_incidents[message.key], self._told[message.key] = message.content, time.time()
        return message

    def _forget(self, incident: str) -> None:
        for table in (self.open_incidents, self._held, self._told):
            table.pop(incident, None)

    def _released(self, clock: Clock) -> Iterator[Message]:
        """Old openings whose closing is not about to come: the flow has caught up, ended, or stays behind."""
        now, lag = time.monotonic(), time.time_ns() - clock.watermark
        if lag < self._lag - MINUTE:
            self._lag, self._gained_at = lag, now
        self._lag = max(self._lag, lag)
        settled = math.inf if clock.final else now - SETTLE_SECONDS
        if lag > (self.settings.max_age or math.inf) and self._gained_at > settled:
            return
        for incident in _until(self._held_since, settled):
            del self._held_since[incident]
            if incident in self._held:
                yield self._follow(as_message(json.loads(self._held[incident])))

    def _repeated(self, told_before: float) -> Iterator[Message]:
        now = time.time()
        for incident in _until(self._told, told_before):
            del self._told[incident]
            self._told[incident] = now
            if self.repeats(record := json.loads(self.open_incidents[incident])):
                yield as_message(record, now)


def _until(times: dict[str, float], latest: float) -> list[str]:
    """The first keys of a mapping that is in the order of its values."""
    found = []
    for key, moment in times.items():
        if moment > latest:
            break
        found.append(key)
    return found


def _severities(frame: pl.DataFrame) -> pl.Expr:
    """Another package's node may give incidents without one."""
    return (pl.col("severity") if "severity" in frame else pl.lit(None)).cast(pl.String).fill_null("warning")


def records(frame: pl.DataFrame, origin: str) -> Iterator[Record]:
    """The public columns, the `node` that gave them, and the sensor's `tags` by name."""
    width = frame.select(pl.col("tag_names").str.count_matches(SEPARATOR).max()).item() or 0
    names, values = (
        pl.concat_list(key_part(pl.col(column), index) for index in range(width + 1))
        for column in ("tag_names", "sensor")
    )
    table = frame.select(COLUMNS[Kind.INCIDENT]).with_columns(
        frame.with_columns(severity=_severities(frame))["severity"],
        pl.col("start").fill_null(pl.col("time")),
        node=pl.lit(origin),
    )
    tags = frame.select(names=names, values=values).iter_rows()
    for record, pairs in zip(table.iter_rows(named=True), tags, strict=True):
        of_fleet = record["sensor"] == "*"
        yield record | {"tags": {} if of_fleet else {k: v for k, v in zip(*pairs, strict=True) if k and v}}
