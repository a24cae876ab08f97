"""Nodes that reshape readings before they are judged."""

from typing import Literal

from oddflow.node.settings import Duration, Field, Names, Section, Settings
from oddflow.records.kinds import Kind
from oddflow.records.times import DAY
from oddflow.specs.detector import SENTINELS


class Prepare(Settings):
    role = "shard"
    takes = frozenset({Kind.READING})
    gives = Kind.READING


class Patterns(Section):
    """A reading fits if it fits every setting that is given. `*` is any text and `?` one character."""

    sensors: Names | None = Field(None, min_length=1, description="Patterns of sensor keys.")
    tags: dict[str, Names] = Field(
        {}, description="Patterns for each named tag, as in `{site: [north, lab-*]}`. The tag must be there."
    )
    fields: Names | None = Field(None, min_length=1, description="Patterns of field names.")


class Select(Prepare, Patterns):
    """Passes on the readings that fit all the given patterns, in which `*` is any text and `?` one character."""

    type_name = "select"
    implementation = "oddflow.methods.prepare.select:Selector"
    example = {"sensors": ["*"], "exclude": {"fields": ["battery*"]}}
    keeps_state = frozenset({"sensors", "tags", "fields", "exclude"})

    exclude: Patterns | None = Field(None, description="Leaves out the readings that fit these patterns.")


class Resample(Prepare):
    """Gives one reading per series and interval, at the interval's start. Empty intervals give none.

    Invalid values are left out; an interval with nothing else passes one on, so that a detector reports it.
    """

    type_name = "resample"
    implementation = "oddflow.methods.prepare.resample:Resampler"
    example = {"every": "15m"}
    keeps_state = frozenset({"sentinels"})

    every: Duration = Field(
        gt=0,
        description="The length of an interval. Whole days start at midnight in the flow's time zone, weeks on Monday.",
    )
    aggregate: Literal["mean", "min", "max", "sum", "first", "last", "count"] = Field(
        "mean", description="How an interval's readings become one."
    )
    sentinels: list[float] = Field(SENTINELS, description="Values that mean 'no value'.")

    def follows_local_time(self) -> bool:
        return self.every % DAY == 0


class Rate(Prepare):
    """Turns counters, such as meter totals, into their rate of increase.

    A reset, a wrap-around or a wild value gives no false rate. Invalid values are passed on as they are.
    """

    type_name = "rate"
    implementation = "oddflow.methods.prepare.rate:Differentiator"
    keeps_state = frozenset({"per", "sentinels"})

    fields: Names = Field(
        ["*"], description="Patterns of the fields that are counters. Others pass unchanged."
    )
    per: Duration = Field("1s", gt=0, description="The rate's unit of time: `1h` turns kWh into kW.")
    sentinels: list[float] = Field(SENTINELS, description="Values that mean 'no value'.")
