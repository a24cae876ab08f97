"""What the shards tell the merger."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from oddflow.records.compiled import Array
from oddflow.records.keys import combine_ids
from oddflow.records.kinds import Mark, Severity

# Actions, in the order in which those of one time are applied. SENSOR_COUNT counts a sensor in or out of the fleet.
# UPDATE gives an open track a graver severity or a new text. NEIGHBOURS says whether they did as the series did.
# Stored state holds these numbers and those of the lanes.
SENSOR_COUNT, CLOSE, OPEN, UPDATE, NEIGHBOURS = range(5)
# Lanes, the categories of trouble. Tracks in different lanes are never one incident.
OUTLIERS, SILENCE, CHANGES, WARNINGS = range(4)
# For storms, broken sensors are a lane apart, so that one does not hide in a storm of the process.
FAILURES = 4
DRIFTS, RULES = 5, 6
LANES = 7

# The field of an incident of a whole sensor, and the sensor of an incident of the fleet.
ALL = "*"


class Event(NamedTuple):
    time: int
    action: int
    lane: int
    track: int  # the same in all events of a track; in a sensor count, the input
    sid: int
    start: int
    end: int  # in a warning's opening, the time warned of
    pace: int  # how far apart the sensor's readings are; 0 if unknown
    kind: int  # Mark
    cause: int  # Cause
    broken: bool  # no process gives such readings: invalid, frozen, or an implausible jump
    told: bool  # the cause is the detector's
    evicted: bool
    lasting: bool  # it closes because its level has become the normal one
    severity: int  # Severity: the gravest so far
    outliers: int  # in a sensor count, 1 or -1; of neighbours, 1 if shared and -1 if alone
    value: float
    lower: float
    upper: float
    score: float
    sensor: str  # the names are in openings only
    field: str
    tag_names: str
    text: str | None  # the upstream node's own sentence

    @property
    def storm_lane(self) -> int:
        return FAILURES if self.broken else self.lane


NAMES = ("sensor", "field", "tag_names")
_NUMBERS = {name: kind for name, kind in Event.__annotations__.items() if name not in (*NAMES, "text")}
_NUMBERS |= {"track": np.uint64, "sid": np.uint64}
# `source` is the row of the input or of the table that the event speaks of.
EVENT = np.dtype([*_NUMBERS.items(), ("source", np.int64), ("opened", np.int64)], align=True)


class EventBatch(NamedTuple):
    events: Array
    names: pl.DataFrame


def identify(events: Array, lane: int, keys: Array, sids: Array, names: pl.DataFrame) -> EventBatch:
    """Complete a kernel's events with the ids and names found at their `source`."""
    source = events["source"]
    tracks = combine_ids(keys[source], events["opened"].astype(np.uint64))
    events["track"] = np.where(events["action"] == SENSOR_COUNT, events["track"], tracks)
    events["sid"] = sids[source]
    events["lane"] = np.select(
        [events["kind"] == Mark.DRIFT, events["kind"] == Mark.RULE], [DRIFTS, RULES], lane
    )
    texts = [names[name].gather(source).cast(pl.String) for name in (*NAMES, "text") if name in names]
    return EventBatch(events, pl.DataFrame(texts))


def as_frame(found: Sequence[EventBatch]) -> pl.DataFrame:
    events = np.concatenate([part.events for part in found])
    names = pl.concat([NO_EVENTS[[*NAMES, "text"]], *(part.names for part in found)], how="diagonal")
    # Adding "" copies a text, which would otherwise keep its whole batch alive.
    names = names.select(pl.col(NAMES).fill_null(ALL) + "", pl.col("text") + "")
    return pl.DataFrame([*(pl.Series(name, events[name].copy()) for name in _NUMBERS), *names])


NO_EVENTS = pl.DataFrame(
    schema={
        **pl.DataFrame(np.zeros(0, EVENT)).select(list(_NUMBERS)).schema,
        **dict.fromkeys((*NAMES, "text"), pl.String),
    }
)


def upgraded(events: pl.DataFrame) -> pl.DataFrame:
    """Stored events in today's layout. Version 1 had no `lasting`, and version 2 no `severity` or `text`."""
    grave = pl.col("broken") | (pl.col("lane") == SILENCE)
    added = {
        "lasting": pl.lit(False),
        "severity": pl.when(grave).then(Severity.WARNING.value).otherwise(Severity.INFO.value),
        "text": pl.lit(None),
    }
    return events.select(
        (pl.col(name) if name in events else added[name]).cast(dtype).alias(name)
        for name, dtype in NO_EVENTS.schema.items()
    )
