"""Commands from people, as nodes see them: `ack`, `false-alarm`, `mute`, `reset` and `undo`.

A command holds for records after its `time`, an event time that no record of its sensors had passed when it was
given. Every node gets the whole log and keeps none of it in its own state, so a replay gives the same results.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

import numpy as np
import polars as pl

from oddflow.records.compiled import Array
from oddflow.records.keys import matches, text_ids
from oddflow.records.times import MIN_TIME, NEVER


class Action(StrEnum):
    ACK = "ack"
    FALSE_ALARM = "false-alarm"
    MUTE = "mute"
    RESET = "reset"
    UNDO = "undo"


@dataclass(frozen=True)
class Command:
    """One entry of the log. The names of its fields are stored."""

    number: int
    action: str
    time: int
    # The flow's watermark then, which is no later. Messages go by it, and so stop from here on.
    watermark: int = MIN_TIME
    # The last event time for which it holds.
    until: int = NEVER
    # Patterns in a mute, and otherwise names.
    sensor: str = "*"
    fields: str = "*"
    # The incident that it is about, and that incident's extent.
    incident: str | None = None
    start: int | None = None
    end: int | None = None
    # What a false alarm looked like, for each series that took part.
    shapes: list[dict[str, Any]] = field(default_factory=list)
    # The number of the command that an undo ends.
    undoes: int | None = None
    # When by the wall clock, through what and why. They have no effect on results.
    given: int = 0
    via: str = ""
    note: str = ""


class Commands:
    """The log, with each undo applied to the command that it ends."""

    def __init__(self, log: Iterable[Command] = ()) -> None:
        self.log = tuple(log)
        self.undone = {command.undoes: command.time for command in self.log if command.undoes is not None}
        self._by_action: dict[str, list[Command]] = defaultdict(list)
        self._by_incident: dict[str, list[Command]] = defaultdict(list)
        for command in self.log:
            command = replace(command, until=min(command.until, self.undone.get(command.number, NEVER)))
            self._by_action[command.action].append(command)
            if command.incident and command.action in (Action.ACK, Action.FALSE_ALARM):
                self._by_incident[command.incident].append(command)
        self._resets: pl.DataFrame | None = None
        self._mutes_by_series: dict[tuple[str, str], list[Command]] = {}

    def of(self, action: Action) -> list[Command]:
        return self._by_action.get(action, [])

    def listed(self) -> list[dict[str, Any]]:
        """The log as people see it."""
        shown = ("number", "action", "sensor", "fields", "incident", "start", "end", "via", "note")
        return [
            {name: getattr(command, name) for name in shown}
            | {"given_time": command.given, "undone": command.number in self.undone}
            for command in self.log
            if command.action != Action.UNDO
        ]

    def silences(self, incident: str, sensor: str, field: str, time: int) -> bool:
        """Whether a person has asked to hear no more of this incident at this event time."""
        commands = [*self._by_incident.get(incident, ()), *self.mutes_of(sensor, field)]
        return any(command.watermark < time <= command.until for command in commands)

    def mutes_of(self, sensor: str, field: str) -> list[Command]:
        """The mutes, past or present, that name this series."""
        if not (mutes := self.of(Action.MUTE)):
            return []
        if (sensor, field) not in self._mutes_by_series:
            fits = pl.select(
                (matches(pl.lit(sensor), [mute.sensor]) & matches(pl.lit(field), [mute.fields])).alias(str(i))
                for i, mute in enumerate(mutes)
            ).row(0)
            self._mutes_by_series[sensor, field] = [
                mute for mute, fit in zip(mutes, fits, strict=True) if fit
            ]
        return self._mutes_by_series[sensor, field]

    def last_reset(self, frame: pl.DataFrame) -> Array:
        """For each row (`sid`, `time`), the time of its sensor's latest reset before it, or MIN_TIME."""
        found = np.full(frame.height, MIN_TIME)
        if not (resets := self.of(Action.RESET)):
            return found
        if self._resets is None:
            sids = text_ids(pl.Series([reset.sensor for reset in resets]))
            self._resets = pl.DataFrame({"sid": sids, "reset": [reset.time for reset in resets]})
        rows = frame.select("sid", "time").with_row_index().join(self._resets, on="sid")
        rows = rows.filter(pl.col("reset") < pl.col("time"))
        np.maximum.at(found, rows["index"].to_numpy(), rows["reset"].to_numpy())
        return found
