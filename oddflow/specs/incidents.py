"""Settings of the node that turns outliers, silence, changes and warnings into incidents."""

from collections.abc import Mapping
from typing import Self

from pydantic import field_validator, model_validator

from oddflow.node.settings import CountOrDuration, Extent, Field, Moment, Names, Section, Settings
from oddflow.records.kinds import Kind
from oddflow.records.times import parse_moment

MUTED = "series under mute {}"


class Mute(Section):
    sensors: Names = Field(["*"], description="Patterns of the sensors to mute.")
    fields: Names = Field(
        ["*"], description="Patterns of the fields to mute. Only `*` also mutes silence and changes."
    )
    start: Moment | None = Field(None, description="When the muting begins; by default it always has.")
    stop: Moment | None = Field(None, description="When it ends; by default never.")

    @field_validator("start", "stop")
    @classmethod
    def _fixed(cls, moment: str | None) -> str | None:
        if moment is not None and parse_moment(moment, now=0) != parse_moment(moment, now=1):
            raise ValueError(
                "must be a time such as 2025-03-01T12:00:00Z; an offset would move at each restart"
            )
        return moment

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.start and self.stop and parse_moment(self.start, 0) >= parse_moment(self.stop, 0):
            raise ValueError("`stop` must be after `start`")
        return self


class IncidentSettings(Settings):
    """Gives one incident per event, with its kind, its cause and a sentence to act on, and notices silence.

    Each incident is an `open` record and, once it is over, a `closed` record with the same `id`.
    """

    type_name = "incidents"
    implementation = "oddflow.methods.incidents.node:Incidents"
    merger = "oddflow.methods.incidents.merger:Merger"
    role = "shard"
    takes = frozenset({Kind.VERDICT, Kind.CHANGE, Kind.PREDICTION})
    gives = Kind.INCIDENT
    keeps_state = frozenset({"close_after", "silent_after", "storm_sensors", "mute", "escalate"})
    example = {"escalate": True}
    state_version = 3
    migrates_from = frozenset({1, 2})

    close_after: CountOrDuration = Field(
        "24",
        description="An incident closes after this many normal readings, or this long without an outlier.",
    )
    silent_after: CountOrDuration | None = Field(
        "10",
        description="A sensor is silent after missing this many readings, or more if its rhythm is uneven. A"
        " duration is a fixed limit for all sensors; null never reports silence.",
    )
    storm_sensors: int | None = Field(
        5,
        ge=2,
        description="The fewest sensors that make one fleet incident when they alarm or go silent together. A"
        " large or restless fleet needs more; null never groups sensors.",
    )
    mute: list[Mute] = Field([], description="Sensors, fields and times that open no incident.")
    escalate: bool = Field(
        False,
        description="Give a further `open` record with the same `id` when an incident's `severity` rises."
        " Notifications and the report follow the severity either way.",
    )

    def remarks(self, counts: Mapping[str, int]) -> list[str]:
        return [
            f"mute {number} (sensors: {', '.join(rule.sensors)}; fields: {', '.join(rule.fields)}) matches no series"
            for number, rule in enumerate(self.mute, 1)
            if not counts.get(MUTED.format(number))
        ]

    def for_summaries(self) -> Self:
        """Silence shows sooner in the readings themselves."""
        return self.model_copy(update={"silent_after": None})

    @field_validator("close_after", "silent_after")
    @classmethod
    def _usable(cls, extent: Extent | None) -> Extent | None:
        if extent is not None and not (0 < extent.readings <= 10**9 or extent.nanoseconds):
            raise ValueError("must be from 1 to 1000000000 readings, or a duration longer than 0s")
        return extent
