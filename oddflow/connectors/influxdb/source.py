"""`influxdb.in`: history in slices that can be fetched side by side, then the present as it arrives."""

import time
from zoneinfo import ZoneInfo

import polars as pl

from oddflow.connectors.influxdb.client import Client
from oddflow.connectors.influxdb.follower import Follower
from oddflow.connectors.influxdb.measurement import Columns, Measurement
from oddflow.connectors.influxdb.slicer import Slice, Slicer
from oddflow.connectors.retry import Backoff, Unavailable
from oddflow.errors import InputError, RunError, suggestion
from oddflow.node.base import POLL, Clock, Context, SlicedSource
from oddflow.records import frames
from oddflow.records.kinds import Kind
from oddflow.records.times import NEVER, SECOND, format_duration, format_moment, parse_moment
from oddflow.specs.influxdb import InfluxIn

# The planner reads the present itself, as only it knows which readings were already given.
Plan = Slice | pl.DataFrame | None

# Further behind than this, slices are faster and bounded in size.
_BEHIND = 30 * SECOND
# Lets fields of one time that are written one by one come together.
_GATHER = SECOND // 2
_SECONDS_BETWEEN_POLLS = 1.0
# A query costs the server as much per series as about four points do.
_POINTS_PER_SERIES = 8
_LARGEST_WIDENED_SLICE = 800_000
# A sink that waits out an outage holds up the planner, which then sees nothing but a long pause.
_SECONDS_STALLED = 10.0
_LONGEST_GRACE = 60 * SECOND
_TOO_LATE = "reached InfluxDB later than `lateness`"


class InfluxSource(SlicedSource[InfluxIn]):
    def __init__(self, settings: InfluxIn, context: Context) -> None:
        super().__init__(settings, context)
        self._client = Client(settings)
        self._measurement = Measurement(self._client, settings.measurement)
        self._backoff = Backoff(self.log, self._client.name)
        self._follower = Follower(self._measurement, self.memory, settings.lateness)
        self._next_poll = 0.0
        self._following = self._interrupted = self._warned_of_lateness = False

    def open(self) -> None:
        self._client.greet()
        if self.context.index:
            return
        settings, zone = self.settings, ZoneInfo(self.context.timezone)
        self._opened = time.time_ns()
        start = parse_moment(settings.start, self._opened, zone)
        self._stop = NEVER if settings.stop is None else parse_moment(settings.stop, self._opened, zone)
        if self._stop <= start and "position" not in self.memory:
            raise InputError(f"`stop` must be later than `start`, which is {format_moment(start)}.")
        self._check_names(*self._discover())
        self.memory.setdefault("position", start)
        batch = self.context.batch_size
        largest = max(batch, min(_POINTS_PER_SERIES * batch, _LARGEST_WIDENED_SLICE))
        worthwhile = _POINTS_PER_SERIES * self._measurement.series_count() * len(self._columns.fields)
        self._slicer = Slicer(self._measurement, min(max(worthwhile, batch), largest))

    def close(self) -> None:
        self._client.close()

    def describe(self) -> list[str]:
        end = "then following" if self._stop == NEVER else f"to {format_moment(self._stop)}"
        return [
            f"{self.settings.bucket}, measurement {self.settings.measurement}, "
            f"from {format_moment(self.memory['position'])} {end}",
            f"sensor: {', '.join(self._columns.tags) or 'no tags'}",
            f"fields: {', '.join(self._columns.fields) or 'none yet'}",
        ]

    def plan(self) -> tuple[Plan, Clock]:
        plan = None
        if pause := max(self._backoff.pause(), self._next_poll - time.monotonic()):
            time.sleep(min(pause, POLL))
        elif self.memory["position"] < self._stop:
            try:
                plan = self._next()
                self._backoff.succeeded()
            except Unavailable as error:
                self._backoff.failed(error)
                self._interrupted = True
        position = self.memory["position"]
        return plan, Clock(position - 1, final=position >= self._stop)

    def fetch(self, plan: Plan) -> pl.DataFrame:
        if isinstance(plan, Slice):
            return self._backoff.persist(
                lambda: self._measurement.readings(plan.columns, plan.start, plan.end)
            )
        return frames.empty(Kind.READING) if plan is None else plan

    def fetched(self, plan: Plan, rows: int) -> None:
        if isinstance(plan, Slice):
            self._slicer.fetched(plan, rows)

    def _next(self) -> Plan:
        if self._following and (self._interrupted or time.monotonic() > self._next_poll + _SECONDS_STALLED):
            # Writers have kept their points during an outage: let them deliver before that span is read.
            self._client.greet()
            self._next_poll = time.monotonic() + min(self.settings.lateness, _LONGEST_GRACE) / SECOND
            self._following = False
            return None
        self._interrupted = False
        now, position = time.time_ns(), self.memory["position"]
        history_only = self._stop <= self._opened
        settled = self._stop if history_only else min(now - self.settings.lateness, self._stop)
        if not history_only and settled - position <= _BEHIND:
            return self._poll(settled, min(now - min(_GATHER, self.settings.lateness), self._stop))
        self._following = False
        if settled > self._discovered:
            self._discover()
        if self.memory.get("head", position) > position:
            # Slices know nothing of readings already given, so finish the span that holds those.
            return self._follower.read(self._columns, settled, self.memory["head"])
        if not self._columns.fields:
            self.memory["position"] = settled
            return None
        end, occupied = self._slicer.cut(self._columns, position, settled)
        self.memory["position"] = end
        return Slice(position, end, self._columns) if occupied else None

    def _poll(self, settled: int, head: int) -> Plan:
        began = time.monotonic()
        self._discover()
        self._count_missed()
        readings = self._follower.read(self._columns, settled, head)
        self._following = True
        # Leave the server at least half of its time for others.
        self._next_poll = began + max(_SECONDS_BETWEEN_POLLS, 2 * (time.monotonic() - began))
        return readings if readings.height else None

    def _count_missed(self) -> None:
        missed = self._follower.missed()
        self.drop(_TOO_LATE, missed)
        if missed and not self._warned_of_lateness:
            self._warned_of_lateness = True
            self.log.warning(
                "%d readings reached InfluxDB more than %s after their time and were not scored. Raise `lateness`.",
                missed,
                format_duration(self.settings.lateness),
            )

    def _discover(self) -> tuple[list[str], dict[str, bool]]:
        """Take up new tags and fields."""
        settings, now = self.settings, time.time_ns()
        fields, tags = self._measurement.field_names(), self._measurement.tag_names()
        # Tags are only appended, so that sensors keep their keys.
        self.memory["tags"] = list(dict.fromkeys([*self.memory.get("tags", ()), *tags]))
        wanted = [name for name, numeric in fields.items() if numeric and name in (settings.fields or fields)]
        self._columns = Columns(
            tuple(settings.sensor or self.memory["tags"]), tuple(wanted), not settings.sensor
        )
        self._discovered = now
        return tags, fields

    def _check_names(self, tags: list[str], fields: dict[str, bool]) -> None:
        settings = self.settings
        place = f"The measurement '{settings.measurement}'"
        if not fields:
            others = [row[0] for row in self._client.rows("SHOW MEASUREMENTS LIMIT 1000")]
            self._absent(
                f"{place} is not in the bucket '{settings.bucket}'.{_hint(settings.measurement, others)}"
            )
            return
        for tag in settings.sensor or ():
            if tag not in tags:
                raise RunError(f"{place} has no tag '{tag}'.{_hint(tag, tags)}")
        for field in settings.fields or ():
            if field not in fields:
                self._absent(f"{place} has no field '{field}'.{_hint(field, list(fields))}")
            elif not fields[field]:
                raise RunError(f"The field '{field}' of '{settings.measurement}' holds text, not numbers.")
        if not any(fields.values()):
            self._absent(f"{place} has only text fields.")

    def _absent(self, message: str) -> None:
        """What is not there yet may come, unless only history is read."""
        if self._stop <= self._opened:
            raise RunError(message)
        self.log.warning("%s Waiting for points.", message)


def _hint(name: str, known: list[str]) -> str:
    listed = ", ".join(known[:10]) + (", ..." if len(known) > 10 else "")
    return suggestion(name, known) or (f" There are: {listed}." if known else "")
