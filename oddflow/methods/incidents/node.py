"""The part of `incidents` that runs in every shard: records in, events for the merger out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from oddflow.methods.feedback.false_alarms import FalseAlarms
from oddflow.methods.feedback.muting import Muting
from oddflow.methods.incidents import silence, tracks
from oddflow.methods.incidents.events import (
    ALL,
    CHANGES,
    CLOSE,
    EVENT,
    NO_EVENTS,
    OPEN,
    OUTLIERS,
    SILENCE,
    WARNINGS,
    EventBatch,
    as_frame,
    identify,
)
from oddflow.methods.incidents.mute import muted_by, unmuted_time
from oddflow.methods.incidents.neighbours import awaiting_neighbours, neighbour_events
from oddflow.methods.incidents.rhythms import Rhythms
from oddflow.node.base import Clock, Context, Processor
from oddflow.node.state import State
from oddflow.node.table import Table
from oddflow.records import frames
from oddflow.records.compiled import Array, column, read_only
from oddflow.records.frames import CAUSES, SEVERITIES, Batch
from oddflow.records.keys import text_id
from oddflow.records.kinds import Cause, Kind, Mark, Severity
from oddflow.records.times import MIN_TIME, NEVER
from oddflow.specs.incidents import MUTED, IncidentSettings

# Rows taken at a time, which bounds the room set aside for their events.
_CHUNK = 1 << 17


class Incidents(Processor[IncidentSettings]):
    def __init__(self, settings: IncidentSettings, context: Context) -> None:
        super().__init__(settings, context)
        # These tables evict by themselves, because what is open must be closed first.
        self._series = {
            OUTLIERS: self.table("outliers", labels=["field"], evicts=False),
            WARNINGS: self.table("warnings", labels=["field"], evicts=False),
        }
        for table in self._series.values():
            table.declare("series", tracks.SERIES)
            table.declare("track", tracks.TRACK)
            table.declare("joint", np.bool_)
            table.declare("origin", np.uint64)
        self._sensors, self._fields = Rhythms(self, of_fields=False), Rhythms(self, of_fields=True)
        self._idle = context.evict_after or NEVER
        self._retiring = False
        self._false_alarms, self._muting = FalseAlarms(self, self._series[OUTLIERS]), Muting(self)
        self._events = np.zeros(0, EVENT)
        self.memory["watermark"] = MIN_TIME

    def process(self, batches: Sequence[Batch], clock: Clock) -> pl.DataFrame:
        found = self._retire() if self._retiring else []
        for batch in batches:
            take = {
                Kind.VERDICT: self._verdicts,
                Kind.PREDICTION: self._predictions,
                Kind.CHANGE: self._changes,
            }
            origin = np.uint64(text_id(batch.origin))
            for frame in batch.frame.iter_slices(_CHUNK):
                if self.settings.mute and batch.kind is not Kind.CHANGE:
                    table = self._series[OUTLIERS if batch.kind is Kind.VERDICT else WARNINGS]
                    if (new := table.find(column(frame, "key") ^ origin) < 0).any():
                        self._count_muted(frame.filter(new).unique("key"))
                found += take[batch.kind](frame, origin)
        watermark = max(self.memory["watermark"], clock.watermark if clock.watermark < NEVER else MIN_TIME)
        found += self._pass_time(watermark, min(watermark, clock.silent_until), clock.final)
        self.memory["watermark"] = watermark
        self._false_alarms.forget(watermark)
        events = as_frame(found) if found else NO_EVENTS
        events = self._put_off_silences(events) if found and self.settings.mute else events
        events = self._muting.admit(events, watermark)
        interval = self.context.summary_interval
        return awaiting_neighbours(events, interval) if interval and events.height else events

    def shapes(self, sid: int, field: str, start: int, end: int) -> list[dict[str, Any]]:
        """What an incident looked like, to be stored with a `false-alarm`."""
        return self._false_alarms.shapes(sid, field, start, end)

    def restore(self, state: State) -> None:
        stored = state.tables["rhythms"].arrays["rhythm"]
        # Until state version 3, any pause that had come twice was a habit.
        habits = stored["second_longest"].copy() if "second_longest" in (stored.dtype.names or ()) else None
        super().restore(state)
        if habits is not None:
            rhythms = self._sensors.table["rhythm"]
            rhythms["habit"], rhythms["firmness"] = habits, silence.FIRM
        self._retiring = bool(self.context.origins)
        self._count_muted(self._sensors.table.labels)

    def inspect(self, sid: int) -> list[dict[str, Any]]:
        rhythms = self._sensors.table["rhythm"][self._sensors.table.of_sensor(sid)]
        rhythms = rhythms[rhythms["known"]]
        found: list[dict[str, Any]] = []
        if len(rhythms):
            latest = rhythms[rhythms["last"].argmax()]
            found.append(
                {"field": ALL, "silent": bool(latest["silent"]), "last_reading": int(latest["last"])}
            )
        for lane, table in self._series.items():
            for row in table.of_sensor(sid):
                track = table["track"][row]
                if table["series"]["open"][row]:
                    found.append(
                        {
                            "field": ALL if table["joint"][row] else table.labels["field"][int(row)],
                            "incident": "warning" if lane == WARNINGS else Mark(track["kind"]).name.lower(),
                            "start": int(track["start"]),
                            "peak_score": float(track["score"]),
                        }
                    )
        return found

    def _verdicts(self, frame: pl.DataFrame, origin: np.uint64) -> list[EventBatch]:
        frame = self._false_alarms.review(frame, origin)
        times, marks = read_only(frame["time"]), frames.codes(frame["kind"])
        numbers = [read_only(frame[name]) for name in ("value", "expected", "lower", "upper", "score")]
        found = self._follow(
            OUTLIERS, frame, origin, times, frame["outlier"], marks, _severities(frame, 0), numbers
        )
        if "shared" in frame:
            found.append(neighbour_events(frame))
        silences, several = self._sensors.listen(frame, origin, times, marks)
        if self.settings.silent_after and several.any():
            if not several.all():
                frame, marks = frame.filter(several), marks[several]
            silences += self._fields.listen(frame, origin, read_only(frame["time"]), marks)[0]
        return found + silences

    def _predictions(self, frame: pl.DataFrame, origin: np.uint64) -> list[EventBatch]:
        chance, unknown = read_only(frame["probability"]), read_only(pl.Series(np.full(frame.height, np.nan)))
        numbers, none = [chance, unknown, unknown, unknown, chance], np.zeros(frame.height, np.uint8)
        severities = _severities(frame, Severity.INFO)
        return self._follow(
            WARNINGS, frame, origin, read_only(frame["time"]), frame["warning"], none, severities, numbers
        )

    def _changes(self, frame: pl.DataFrame, origin: np.uint64) -> list[EventBatch]:
        frame = frame.with_columns(field=pl.lit(ALL))
        events = np.zeros(frame.height, EVENT)
        events["action"], events["cause"], events["source"] = OPEN, Cause.PROCESS, np.arange(frame.height)
        events["time"] = events["start"] = events["end"] = events["opened"] = column(frame, "time")
        events["score"], events["severity"] = column(frame, "distance"), _severities(frame, Severity.INFO)
        events = events[self._unmuted(frame, np.ones(frame.height, np.bool_))]
        sids = column(frame, "sid")
        return [identify(events, CHANGES, sids ^ origin, sids, frame)]

    def _follow(
        self, lane: int, frame: pl.DataFrame, origin: np.uint64,
        times: Array, flags: pl.Series, marks: Array, severities: Array, numbers: list[Array],
    ) -> list[EventBatch]:  # fmt: skip
        table, close_after = self._series[lane], self.settings.close_after
        keys, sids = frame["key"].to_numpy(), frame["sid"].to_numpy()
        joint, keys = keys == sids, keys ^ origin
        rows = table.rows(frame.with_columns(key=pl.Series(keys)))
        table["joint"][rows[joint]] = True
        table["origin"][rows] = origin
        flagged = self._unmuted(frame, flags.fill_null(False).to_numpy(writable=True))
        causes = frames.codes(frame["cause"].cast(CAUSES)) if "cause" in frame else np.zeros_like(marks)
        events = self._event_buffer(2 * frame.height)
        count = tracks.follow(
            table["series"], table["track"], np.zeros(1, tracks.TRACK), events,
            close_after.readings, close_after.nanoseconds, self._idle,
            rows, times, joint, flagged, marks, causes, severities, _hints(frame), *numbers,
        )  # fmt: skip
        if not count:
            return []
        events = _take(events, count)
        ongoing = np.flatnonzero(events["action"] != CLOSE)
        source = events["source"][ongoing]
        if lane == WARNINGS:
            events["end"][ongoing] = frame["target_time"].fill_null(frame["time"]).to_numpy()[source]
        if "since" in frame:
            since = frame["since"].gather(source).fill_null(NEVER).to_numpy()
            events["start"][ongoing] = np.minimum(since, events["start"][ongoing])
        found = identify(events, lane, keys, sids, frame)
        if "text" in frame:  # A flagged record's text speaks of its own track, not of one that it closes.
            foreign = (events["action"] == CLOSE) & (flagged[events["source"]] | events["evicted"])
            found = EventBatch(events, found.names.with_columns(pl.when(pl.Series(~foreign)).then("text")))
        return [found]

    def _unmuted(self, frame: pl.DataFrame, flagged: Array) -> Array:
        if not self.settings.mute or not flagged.any():
            return flagged
        chosen = frame.select("time", "sensor", "field").filter(flagged)
        heard = flagged.copy()
        heard[flagged] = unmuted_time(chosen, self.settings.mute, self.context.timezone) == chosen["time"]
        return heard

    def _event_buffer(self, count: int) -> Array:
        """Blank events for a kernel to fill. Only the few that it does fill ever take memory."""
        if len(self._events) < count:
            self._events = np.zeros(count, EVENT)
        return self._events

    def _count_muted(self, series: pl.DataFrame) -> None:
        for number, rule in enumerate(self.settings.mute, 1):
            self.count(MUTED.format(number), series.select(muted_by(rule, "field" in series).sum()).item())

    def _retire(self) -> list[EventBatch]:
        """Close what came from nodes that have since been removed or renamed."""
        origins = np.array([text_id(name) for name in self.context.origins], np.uint64)
        watermark, self._retiring, found = self.memory["watermark"], False, []
        # State from before version 3 does not say where a series came from.
        if np.isin(self._sensors.table["rhythm"]["origin"], origins).any():
            origins = np.append(origins, np.uint64(0))
        for rhythms in (self._sensors, self._fields):
            rhythms.retire(origins, watermark + 1)
        for lane, table in self._series.items():
            found += self._expire(lane, ~np.isin(table["origin"], origins), 0, watermark + 1)
        return found

    def _expire(self, lane: int, chosen: Array, idle: int, earliest: int) -> list[EventBatch]:
        table = self._series[lane]
        rows = np.flatnonzero(table["series"]["known"] & chosen)
        events = np.zeros(len(rows), EVENT)
        events = events[
            : tracks.expire(table["series"], table["track"], events, rows, idle) if len(rows) else 0
        ]
        events["time"] = np.maximum(events["time"], earliest)
        return [identify(events, lane, table["key"], table["sid"], table.labels)] if len(events) else []

    def _put_off_silences(self, events: pl.DataFrame) -> pl.DataFrame:
        """A silence that outlasts its muting opens when that ends."""
        later = unmuted_time(events, self.settings.mute, self.context.timezone)
        opens = (pl.col("lane") == SILENCE) & (pl.col("action") == OPEN)
        return events.with_columns(time=pl.when(opens).then(later).otherwise("time")).filter(
            pl.col("time") < NEVER
        )

    def _pass_time(self, watermark: int, silent_until: int, final: bool) -> list[EventBatch]:
        found = self._sensors.sweep(silent_until, final) + self._fields.sweep(silent_until, final)
        if self._idle == NEVER or watermark == self.memory["watermark"]:
            return found
        for rhythms in (self._sensors, self._fields):
            _forget(rhythms.table, rhythms.unused())
        for lane, table in self._series.items():
            idle = table["series"]["last"] <= max(watermark - self._idle, MIN_TIME)
            found += self._expire(lane, idle, self._idle, MIN_TIME)
            _forget(table, ~table["series"]["known"])
        return found


def _severities(frame: pl.DataFrame, default: int) -> Array:
    if "severity" not in frame:
        return np.full(frame.height, default, np.uint8)
    return np.maximum(frames.codes(frame["severity"].cast(SEVERITIES)), np.uint8(default))


def _hints(frame: pl.DataFrame) -> Array:
    hints = np.zeros(frame.height, np.uint8)
    for name, bit in tracks.HINTS.items():
        if name in frame:
            given = frame[name].is_not_null() if name == "text" else frame[name].fill_null(False)
            hints |= given.to_numpy() * np.uint8(bit)
    return hints


def _take(events: Array, count: int) -> Array:
    taken = events[:count].copy()
    events[:count] = np.zeros((), EVENT)
    return taken


def _forget(table: Table, unused: Array) -> None:
    if np.count_nonzero(unused) * 16 > table.size:
        table.drop(unused)
