"""Holds back the events of muted sensors, and silences no longer than one that was called false."""

from typing import Any

import numpy as np
import polars as pl

from oddflow.methods.feedback.episodes import LARGER
from oddflow.methods.incidents.events import CHANGES, CLOSE, NEIGHBOURS, SENSOR_COUNT, SILENCE, upgraded
from oddflow.node.base import Node
from oddflow.node.commands import Action, Commands
from oddflow.records.compiled import Array, column
from oddflow.records.keys import matches
from oddflow.records.times import NEVER

_HELD = "muted events"


class Muting:
    """Part of a node, in whose state the events wait. What outlasts its muting opens when that ends.

    They wait here, and are not given a later time at once, because an undo can bring that end forward.
    """

    def __init__(self, node: Node[Any]) -> None:
        self._node = node
        # No held event is due before this time, as long as these are the commands.
        self._next_due: tuple[Commands | None, int] = None, NEVER

    def admit(self, events: pl.DataFrame, watermark: int) -> pl.DataFrame:
        """The events that may go on now, of these and of those held."""
        commands, held = self._node.commands, self._node.frames.get(_HELD, events.clear())
        if not (held.height or commands.of(Action.MUTE) or commands.of(Action.FALSE_ALARM)):
            return events
        if not events.height and self._next_due[0] is commands and watermark < self._next_due[1]:
            return events
        passing = pl.col("action").is_in([SENSOR_COUNT, CLOSE, NEIGHBOURS])
        waiting = pl.concat([upgraded(held), events.filter(~passing)])
        closings = events.filter(action=CLOSE).unique("track")
        closed_at = (
            waiting["track"].replace_strict(closings["track"], closings["time"], default=NEVER).to_numpy()
        )
        times, due = column(waiting, "time"), _due_times(waiting, commands)
        # A change is over as it comes.
        closed_at = np.where(column(waiting, "lane") == CHANGES, times, closed_at)
        free = (due == times) | ((due < closed_at) & ((due <= watermark) | (closed_at < NEVER)))
        stays = ~free & (closed_at == NEVER)
        self._node.count("muted events", int(np.count_nonzero(~free & ~stays)))
        self._node.frames[_HELD] = waiting.filter(stays)
        self._next_due = commands, int(due[stays].min(initial=NEVER))
        return pl.concat([events.filter(passing), waiting.with_columns(time=due).filter(free)])


def _due_times(events: pl.DataFrame, commands: Commands) -> Array:
    """The first time from each event's own at which no command holds it back."""
    due = column(events, "time")
    if not events.height:
        return due
    silences = [c for c in commands.of(Action.FALSE_ALARM) if c.shapes and "silence" in c.shapes[0]]
    sensors, earliest = set(events["sensor"]), due.min()
    # In order of their starts, so that one can hand over to the next.
    for command in sorted([*commands.of(Action.MUTE), *silences], key=lambda command: command.time):
        if command.until < earliest or not (command.sensor in sensors or set(command.sensor) & set("*?")):
            continue
        end = np.full(events.height, min(command.until + 1, NEVER))
        if command.action == Action.MUTE:
            chosen = matches(pl.col("sensor"), [command.sensor]) & matches(pl.col("field"), [command.fields])
        else:
            chosen = (pl.col("sensor") == command.sensor) & (pl.col("lane") == SILENCE)
            end = np.minimum(end, column(events, "start") + int(LARGER * command.shapes[0]["silence"]))
        held = events.select(chosen).to_series().to_numpy() & (due > command.time)
        due = np.where(held, np.maximum(due, end), due)
    return due
