"""`influxdb.in`: history in slices that can be fetched side by side, then the present as it arrives."""

import time
from dataclasses import replace
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from oddflow.connectors.influxdb.backlogs import Backlogs
from oddflow.connectors.influxdb.captions import find_captions
from oddflow.connectors.influxdb.catalog import Catalog, listed
from oddflow.connectors.influxdb.catch_up import CatchUp
from oddflow.connectors.influxdb.client import Client, Refused
from oddflow.connectors.influxdb.follower import Follower
from oddflow.connectors.influxdb.positions import Positions, summarise
from oddflow.connectors.influxdb.queries import Queries, Selection, whole_span
from oddflow.connectors.influxdb.slicer import Slice, Slicer
from oddflow.connectors.influxdb.spans import Spans
from oddflow.connectors.influxdb.split_series import splitting_tags
from oddflow.connectors.retry import Backoff, Unavailable
from oddflow.errors import InputError, RunError
from oddflow.node.base import POLL, Clock, Context, SlicedSource
from oddflow.records import frames
from oddflow.records.kinds import Kind
from oddflow.records.times import MINUTE, NEVER, SECOND, WEEK, format_moment, parse_moment
from oddflow.specs.influxdb import InfluxIn

# The planner reads the present itself, as only it knows which readings were already given.
Plan = Slice | pl.DataFrame | None

# Further behind than this, spans are cut to a bounded size.
_BEHIND = 30 * SECOND
# Further behind than this they are fetched side by side, which cannot keep a slow writer's series in order.
_FAR_BEHIND = 5 * MINUTE
# Lets fields of one time that are written one by one come together.
_GATHER = SECOND // 2
_SECONDS_BETWEEN_POLLS = 1.0
_SECONDS_BETWEEN_REVIEWS = 60.0
# A query costs the server as much per series as about four points do.
_POINTS_PER_SERIES = 8
_LARGEST_WIDENED_SLICE = 800_000
# A sink that waits out an outage holds up the planner, which then sees nothing but a long pause.
_SECONDS_STALLED = 10.0
_LONGEST_GRACE = 60 * SECOND
# After a first start, slow writers have this long to show their delay before any sensor is called silent.
_UNKNOWN_DELAY = 2 * MINUTE


class InfluxSource(SlicedSource[InfluxIn]):
    def __init__(self, settings: InfluxIn, context: Context) -> None:
        super().__init__(settings, context)
        self._client = Client(settings)
        self._backoff = Backoff(self.log, self._client.name)
        self._queries = queries = Queries(self._client)
        self._catalog = catalog = Catalog(self._client, settings, self.memory)
        self._positions = positions = Positions(self, settings.catch_up)
        self._spans = spans = Spans(self.memory, settings.catch_up)
        backlogs = Backlogs(queries, catalog, positions, spans, self.memory, context.batch_size)
        self._follower = Follower(queries, catalog, positions, spans, backlogs, self.memory)
        self._catch_up = CatchUp(self, queries, catalog, backlogs, spans)
        self._next_poll = self._next_review = self._last_active = 0.0
        self._following = self._interrupted = False
        # Whether late readings may have come that nobody has looked for.
        self._unchecked = False
        self._captions: pl.DataFrame | None = None
        self._told: set[Any] = set()

    def open(self) -> None:
        self._client.greet()
        if self.context.index:
            return
        settings, memory, zone = self.settings, self.memory, ZoneInfo(self.context.timezone)
        self._opened = self._refreshed = time.time_ns()
        start = parse_moment(settings.start, self._opened, zone)
        self._stop = NEVER if settings.stop is None else parse_moment(settings.stop, self._opened, zone)
        self._history_only = self._stop <= self._opened
        if self._stop <= start and "position" not in memory:
            raise InputError(f"`stop` must be later than `start`, which is {format_moment(start)}.")
        self._catalog.open()
        self._unchecked = "position" in memory
        memory.setdefault("position", start)
        memory.setdefault("first_start", self._opened)
        # What was given is unknown in the state of earlier releases, and if slices were still on their way.
        if memory.get("slices_out", 1):
            memory.update(floor=memory["position"], spans=[], slices_out=0)
        for absence in self._catalog.absences():
            if self._history_only:
                raise RunError(absence)
            self.log.warning("%s Waiting for points.", absence)
        self._check_text_fields()
        self._find_captions(memory["position"] - WEEK)
        batch, counts = self.context.batch_size, self._catalog.series_counts()
        series = sum(
            counts.get(name, 0) * len(one.fields) for name, one in self._catalog.measurements.items()
        )
        largest = max(batch, min(_POINTS_PER_SERIES * batch, _LARGEST_WIDENED_SLICE))
        self._slicer = Slicer(self._queries, min(max(_POINTS_PER_SERIES * series, batch), largest))

    def close(self) -> None:
        self._client.close()

    def describe(self) -> list[str]:
        catalog, bucket = self._catalog, self.settings.bucket
        read = list(catalog.measurements.values())
        end = "then following" if self._stop == NEVER else f"to {format_moment(self._stop)}"
        span = f"from {format_moment(self.memory['position'])} {end}"
        fields = list(dict.fromkeys(name for one in read for name in one.field_names))
        if catalog.several:
            tags = listed(self.settings.sensor or []) or "all its tags"
            lines = [f"{bucket}, {span}", f"measurements: {listed(list(catalog.measurements)) or 'none yet'}"]
            lines.append(f"sensor: the measurement and {tags}")
        else:
            lines = [f"{bucket}, measurement {self.settings.measurement}, {span}"]
            lines.append(f"sensor: {', '.join(tag for one in read for tag in one.tags) or 'no tags'}")
        lines.append(f"fields: {listed(fields, 30) or 'none yet'}")
        if texts := catalog.left_out():
            lines.append(
                f"left out: {listed(texts, 30)} (text; name them in `fields` to read 21.5, ON and the like)"
            )
        return lines

    def captions(self) -> pl.DataFrame | None:
        captions, self._captions = self._captions, None
        return captions

    def plan(self) -> tuple[Plan, Clock]:
        plan, memory = None, self.memory
        poll_in = self._next_poll - time.monotonic()
        catching_up = poll_in > 0 and self._following and not self._interrupted and self._catch_up.is_due()
        if pause := max(self._backoff.pause(), 0 if catching_up else poll_in):
            time.sleep(min(pause, POLL))
        elif not self._has_ended():
            try:
                plan = self._catch_up.step() if catching_up else self._next()
                self._backoff.succeeded()
            except Unavailable as error:
                self._backoff.failed(error)
                self._interrupted = True
            self._last_active = time.monotonic()
        if isinstance(plan, pl.DataFrame):
            plan = self._without_words(plan) if plan.height else None
        self._review()
        unsure = not self._history_only and time.time_ns() < memory["first_start"] + _UNKNOWN_DELAY
        silent_until = memory["first_start"] - _UNKNOWN_DELAY if unsure else NEVER
        return plan, Clock(memory["position"] - 1, self._has_ended(), silent_until)

    def fetch(self, plan: Plan) -> pl.DataFrame:
        if not isinstance(plan, Slice):
            return frames.empty(Kind.READING) if plan is None else plan
        selections = whole_span(plan.measurements, plan.start, plan.end)
        found = self._backoff.persist(lambda: self._queries.readings(selections))
        self._slice_summary = summarise(found)
        return self._without_words(found)

    def summary(self, plan: Plan) -> pl.DataFrame | None:
        return self._slice_summary if isinstance(plan, Slice) else None

    def take_summary(self, plan: Plan, summary: Any) -> None:
        if isinstance(plan, Slice):
            rows = int(summary["count"].sum())
            self._slicer.fetched(plan, rows)
            self._positions.note(summary)
            self._spans.add(np.array([plan.start]), rows)
            self.memory["slices_out"] -= 1
            self._review()

    def _has_ended(self) -> bool:
        return self.memory["position"] >= self._stop and not self._unchecked

    def _next(self) -> Plan:
        stalled = time.monotonic() > max(self._next_poll, self._last_active) + _SECONDS_STALLED
        if self._following and (self._interrupted or stalled):
            # Writers have kept their points during an outage: let them deliver before that span is read.
            self._client.greet()
            self._next_poll = time.monotonic() + min(self.settings.lateness, _LONGEST_GRACE) / SECOND
            self._following = False
            return None
        self._interrupted = False
        now, position = time.time_ns(), self.memory["position"]
        settled = self._stop if self._history_only else min(now - self.settings.lateness, self._stop)
        if position >= self._stop or self._history_only or settled - position > _FAR_BEHIND + _BEHIND:
            self._following = False
            return self._history(settled if self._history_only else settled - _FAR_BEHIND)
        if self.memory["slices_out"]:
            time.sleep(POLL / 10)
            return None
        self._unchecked = True
        if settled - position <= _BEHIND:
            return self._poll(settled, min(now - min(_GATHER, self.settings.lateness), self._stop))
        self._following = False
        end, _ = self._slicer.cut(tuple(self._catalog.measurements.values()), position, settled)
        return self._follower.read(end, end) if end > position else None

    def _history(self, limit: int) -> Plan:
        """Slices know nothing of what was given before, so that is brought up to the position first."""
        memory, position = self.memory, self.memory["position"]
        if memory.get("head", position) > position and position < self._stop:
            return self._follower.read(min(memory["head"], self._stop), memory["head"])
        if self._unchecked:
            self._refresh(time.time_ns())
            late, done = self._catch_up.finish()
            self._unchecked = not done
            return late
        self._refresh(limit)
        measurements = tuple(self._catalog.measurements.values())
        end, occupied = self._slicer.cut(measurements, position, limit) if measurements else (limit, False)
        self._spans.extend(position, end)
        memory["position"] = end
        memory["slices_out"] += occupied
        return Slice(position, end, measurements) if occupied else None

    def _refresh(self, needed_until: int) -> None:
        if needed_until > self._refreshed:
            now = time.time_ns()
            self._catalog.refresh(since=self.memory["position"])
            self._refreshed = now

    def _poll(self, settled: int, head: int) -> Plan:
        began = time.monotonic()
        if self._positions.table.size > self._captioned:
            self._find_captions(self._captioned_until - MINUTE)
        readings = self._follower.read(settled, head)
        self._following = True
        # Leave the server at least half of its time for others.
        self._next_poll = began + max(_SECONDS_BETWEEN_POLLS, 2 * (time.monotonic() - began))
        return readings

    def _without_words(self, readings: pl.DataFrame) -> pl.DataFrame:
        words = readings["value"].null_count()
        self.drop("text that is not a number", words)
        return readings.drop_nulls("value") if words else readings

    def _find_captions(self, since: int) -> None:
        until = min(time.time_ns(), self._stop)
        try:
            found = find_captions(self._queries, self._catalog, since, until)
        except Refused as refusal:
            self.log.debug("No names and units: %s", refusal)
        else:
            self._captions = found if self._captions is None else pl.concat([self._captions, found])
        self._captioned, self._captioned_until = self._positions.table.size, until

    def _review(self) -> None:
        """Now and then, and at the end, look over the series."""
        ended = self._has_ended() and not self.memory["slices_out"]
        if time.monotonic() < self._next_review and not ended:
            return
        if self._positions.table.size:
            self._next_review = time.monotonic() + _SECONDS_BETWEEN_REVIEWS
        for measurement, tag, sensors in splitting_tags(self._catalog, self._positions):
            if tag not in self._told:
                self._told.add(tag)
                self.log.warning(
                    "The tag '%s' of '%s' changed on %d sensors. Each then looks like one that went silent and a"
                    " new one. If the tag does not tell sensors apart, set `sensor: [%s]`.",
                    *(tag, measurement.name, sensors, ", ".join(t for t in measurement.tags if t != tag)),
                )
        self._positions.forget_ended()
        self._captioned = min(self._captioned, self._positions.table.size)

    def _check_text_fields(self) -> None:
        """A text field that is named in `fields` must hold something to read among its first values."""
        start, end = self.memory["position"], min(self._stop, self._opened)
        for name, measurement in self._catalog.measurements.items() if start < end else ():
            for field in set(self._catalog.schemas[name].text_fields) & set(measurement.field_names):
                only = [one for one in measurement.fields if one.name == field]
                selection = Selection(replace(measurement, fields=tuple(only)), start, end, limit=1000)
                values = self._queries.readings([selection])["value"]
                if len(values) and not values.count() and not self._catalog.several:
                    raise RunError(
                        f"The field '{field}' of '{name}' holds text, not numbers or states such as ON."
                    )
