"""`simulate.in`, and the labels of its faults."""

import time
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from oddflow.connectors.simulator import signal
from oddflow.errors import InputError
from oddflow.node.base import POLL, Clock, Context, SlicedSource
from oddflow.records import frames
from oddflow.records.compiled import Array
from oddflow.records.keys import combine_ids, text_ids
from oddflow.records.kinds import Cause, Kind
from oddflow.records.times import MIN_TIME, NEVER, SECOND, WEEK, format_duration, parse_moment
from oddflow.specs.simulate import FAULTS, SimulateIn

SLOW_FAULTS_FROM = WEEK
DEFAULT_START = "2025-01-06T00:00:00Z"

# Usual level, noise, direction in which it follows the process, and steps of resolution per whole unit.
_PROFILES = {
    "temperature": (23.0, 0.2, 1.0, 10.0),
    "humidity": (52.0, 0.5, -1.0, 10.0),
    "pressure": (1010.0, 0.2, 1.0, 10.0),
    "vibration": (3.0, 0.03, 1.0, 100.0),
}
_OTHER_PROFILE = (100.0, 1.0, 1.0, 10.0)

# The time of tick 0, the first reading (counted across the fleet and then in time), and how many.
Slice = tuple[int, int, int]


class Simulator(SlicedSource[SimulateIn]):
    def __init__(self, settings: SimulateIn, context: Context) -> None:
        super().__init__(settings, context)
        self._fleet, self._kinds = _describe(settings)
        self._profiles = np.array([_PROFILES.get(name, _OTHER_PROFILE) for name in settings.fields])
        self._fields = pl.Series(settings.fields)
        self._field_ids = text_ids(self._fields)
        self._identities: tuple[pl.Series, Array] | None = None
        # Now, so that the first checkpoint holds it and a replay has the same times.
        self.memory.update(start=_start(settings, context.timezone), position=0)

    def describe(self) -> list[str]:
        settings = self.settings
        every = format_duration(settings.interval)
        return [f"{settings.sensors:,} simulated sensors report {', '.join(settings.fields)} every {every}"]

    def plan(self) -> tuple[Slice | None, Clock]:
        settings = self.settings
        start, first = self.memory["start"], self.memory["position"]
        ticks = min(settings.readings or NEVER, (NEVER - 1 - start) // settings.interval + 1)
        due = min(ticks, self._await_tick(start, first // settings.sensors)) if settings.live else ticks
        wanted = max(self.context.batch_size // len(settings.fields), 1)
        count = max(min(wanted, due * settings.sensors - first), 0)
        self.memory["position"] = first + count
        complete = (first + count) // settings.sensors
        watermark = start + (complete - 1) * settings.interval if complete else MIN_TIME
        return (start, first, count) if count else None, Clock(watermark, final=complete >= ticks)

    def fetch(self, plan: Slice | None) -> pl.DataFrame:
        if plan is None:
            return frames.empty(Kind.READING)
        times, numbers, fields, values = signal.generate(self._fleet, self._kinds, self._profiles, *plan)
        names, ids = self._identify(numbers)
        keys = combine_ids(ids, self._field_ids[fields])
        frame = pl.DataFrame({"time": times, "sensor": names, "value": values, "sid": ids, "key": keys})
        field = pl.lit(self._fields[0]) if len(self._fields) == 1 else self._fields.gather(fields)
        return frame.with_columns(field=field, tag_names=pl.lit("sensor")).select(
            frames.SCHEMAS[Kind.READING].keys()
        )

    def _await_tick(self, start: int, tick: int) -> int:
        """Wait a little for this tick's time to come, and return how many ticks are due."""
        early = start + tick * self.settings.interval - time.time_ns()
        if early > 0:
            time.sleep(min(early / SECOND, POLL))
        return (time.time_ns() - start) // self.settings.interval + 1

    def _identify(self, numbers: Array) -> tuple[pl.Series, Array]:
        if self.settings.churn:
            names = _names(numbers, self.settings.name)
            return names, text_ids(names)
        if self._identities is None:
            names = _names(np.arange(self.settings.sensors), self.settings.name)
            self._identities = names, text_ids(names)
        return self._identities[0][numbers], self._identities[1][numbers]


def labels(settings: SimulateIn, timezone: str = "UTC") -> pl.DataFrame:
    """One row per fault: `sensor, field, start, end, kind, cause`.

    `start` and `end` are the times of its first and last reading; a surge starts after its build-up. `field` is
    null where all fields are affected.
    """
    if settings.readings is None:
        raise InputError("an endless simulation has no list of faults: set `readings`")
    found = np.array(signal.faults(*_describe(settings), settings.readings), np.int64).reshape(-1, 6)
    numbers, fields, firsts, lasts, kinds, causes = found.T
    start = _start(settings, timezone)
    return pl.DataFrame(
        {
            "sensor": _names(numbers, settings.name),
            "field": pl.Series([None, *settings.fields], dtype=pl.String).gather(fields + 1),
            "start": start + firsts * settings.interval,
            "end": start + lasts * settings.interval,
            "kind": pl.Series(FAULTS).gather(kinds),
            "cause": pl.Series([cause.name.lower() for cause in Cause]).gather(causes),
        }
    ).sort("start", "sensor", "kind")


def _start(settings: SimulateIn, timezone: str) -> int:
    text = settings.start or ("now" if settings.live else DEFAULT_START)
    return parse_moment(text, time.time_ns() // SECOND * SECOND, ZoneInfo(timezone))


def _names(numbers: Array, name: str) -> pl.Series:
    return f"{name}-" + pl.Series(numbers).cast(pl.String).str.zfill(4)


def _describe(settings: SimulateIn) -> tuple[Array, Array]:
    """The settings as the kernels take them."""
    fleet = np.zeros(1, signal.FLEET)
    for name in ("seed", "sensors", "interval", "faults_after", "churn", "weather", "slow_faults", "wear"):
        fleet[name] = getattr(settings, name) or 0
    fleet["slow_from"] = SLOW_FAULTS_FROM // settings.interval
    fleet["fields"] = len(settings.fields)
    fleet["chance"] = settings.fault_rate * signal.EPISODE
    if settings.fault_rate and "change" in settings.faults:
        fleet["era"] = min(len(settings.faults) / settings.fault_rate, 1e15)
    return fleet, np.array(sorted(FAULTS.index(name) for name in settings.faults))
