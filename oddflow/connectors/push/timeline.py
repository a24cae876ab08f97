"""Puts pushed readings in order and keeps the watermark, from the spool's times alone and never the wall clock.

The clock follows the newest time received, but never runs ahead of arrival. After 12 s with nothing newer it
goes on by itself, so that silence is noticed. After an outage it waits as long again, but at most 30 s, for
senders to deliver what they kept.
"""

from typing import Any

import polars as pl

from oddflow.node.base import Node
from oddflow.records import frames
from oddflow.records.kinds import Kind
from oddflow.records.times import MIN_TIME, SECOND

# Telegraf delivers every 10 s. A shorter pause is no sign that time has passed without readings.
IDLE_AFTER = 12 * SECOND
# After a pause, senders have as long as it lasted, up to this, to deliver what they kept.
LONGEST_GRACE = 30 * SECOND
MOST_HELD = 2_000_000
# `start` is the spool position of the entry that a reading came in.
_ORIGIN = {"arrival": pl.Int64, "start": pl.Int64}
NO_READINGS = pl.DataFrame(schema={**frames.SCHEMAS[Kind.READING], **_ORIGIN})


class Timeline:
    """A reading is ready `lateness` after its arrival. It is then given, with all of its sensor that are earlier."""

    def __init__(self, node: Node[Any], lateness: int) -> None:
        self._lateness = lateness
        self._frames, self._memory = node.frames, node.memory
        self._frames["held"] = NO_READINGS
        # `idle` is the time listened since `newest` last rose, and `anchor` the event time when that began.
        self._memory.update(watermark=MIN_TIME, newest=MIN_TIME, anchor=MIN_TIME, now=0, idle=0, grace=0)

    @property
    def watermark(self) -> int:
        return int(self._memory["watermark"])

    @property
    def held(self) -> pl.DataFrame:
        return self._frames["held"]

    def advance(self, arrived: pl.DataFrame, now: int, paused_since: int | None = None) -> pl.DataFrame:
        """The readings due at `now`. From `paused_since` until then, nothing could be taken."""
        held = pl.concat([self.held, arrived])
        ready = held.select(~pl.col("arrival").is_between(now - self._lateness, now, "right")).to_series()
        if held.height > MOST_HELD:
            ready |= pl.int_range(held.height, eager=True) < held.height - MOST_HELD
        before = self.watermark
        self._move(held.filter(ready), now, paused_since)
        if held.is_empty():
            return held.drop(*_ORIGIN)
        time = pl.col("time")
        # One that was late anyway waits its whole time, for the others of its sensor.
        called = ready | held["time"].is_between(before, self.watermark, "right")
        latest = pl.when("called").then(time).otherwise(MIN_TIME).max().over("sid")
        due = held.with_columns(called=called).select(time <= latest).to_series()
        self._frames["held"] = held.filter(~due)
        return held.filter(due).drop(*_ORIGIN).sort("time", maintain_order=True)

    def stop_waiting(self) -> None:
        """Nothing more will arrive, so nothing need wait."""
        self._lateness = 0

    def _move(self, ready: pl.DataFrame, now: int, paused_since: int | None) -> None:
        memory, horizon = self._memory, now - self._lateness
        listened = max((now if paused_since is None else paused_since) - memory["now"], 0)
        memory["now"] = now
        memory["idle"] += listened
        memory["grace"] = max(memory["grace"] - listened, 0)
        times = ready.select(pl.min_horizontal("time", "arrival")).to_series()
        if (row := times.arg_max()) is not None and times[row] > memory["newest"]:
            memory["newest"], memory["idle"] = times[row], max(horizon - ready["arrival"][row], 0)
            memory["anchor"] = max(memory["newest"], self.watermark)
        if memory["newest"] == MIN_TIME:
            return
        reached = memory["newest"]
        if paused_since is not None:
            memory["grace"] = min(memory["grace"] + max(now - paused_since, 0), LONGEST_GRACE)
        if paused_since is not None or memory["grace"]:
            memory["anchor"], memory["idle"] = max(reached, self.watermark), 0
            # What came before a pause counts at once, or pause after pause would stop the clock.
            reached = self.watermark if paused_since is None else reached
        elif memory["idle"] >= IDLE_AFTER:
            reached = memory["anchor"] + memory["idle"]
        memory["watermark"] = max(self.watermark, min(reached, horizon))
