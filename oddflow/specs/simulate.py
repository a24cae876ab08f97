"""Settings of the simulated fleet."""

from typing import Annotated, Literal, get_args

from pydantic import field_validator

from oddflow.node.settings import Duration, Field, Moment, Names, OneOrMore, Settings
from oddflow.records.kinds import Kind

Fault = Literal["spike", "shift", "noise", "pattern", "stuck", "gap", "invalid", "surge", "change"]
FAULTS: tuple[Fault, ...] = get_args(Fault)


class SimulateIn(Settings):
    """A simulated fleet with daily cycles, noise, rounding and faults. The same settings give the same data."""

    type_name = "simulate.in"
    implementation = "oddflow.connectors.simulator.source:Simulator"
    role = "source"
    gives = Kind.READING
    example = {"sensors": 5, "readings": 600}
    keeps_state = frozenset({"readings", "live", "fault_rate", "faults"})

    sensors: int = Field(10, ge=1, le=10_000_000, description="Sensors in the fleet, from `sensor-0000` on.")
    readings: int | None = Field(1000, ge=1, description="Readings per sensor; null never ends.")
    seed: int = Field(0, ge=0, lt=2**63, description="Another seed gives another fleet.")
    fields: Names = Field(
        ["temperature"],
        min_length=1,
        max_length=64,
        description="What each sensor measures. A sensor's fields are correlated.",
    )
    interval: Duration = Field("5m", gt=0, description="Time between a sensor's readings.")
    start: Moment | None = Field(
        None, description="Time of the first reading. By default 2025-01-06T00:00:00Z, or with `live`, now."
    )
    live: bool = Field(False, description="Give no reading before its time has come on the wall clock.")
    fault_rate: float = Field(
        0.001, ge=0, le=0.01, description="Faults that start per reading of a sensor; 0 gives clean data."
    )
    faults: Annotated[list[Fault], OneOrMore] = Field(
        list(FAULTS),
        min_length=1,
        description="The kinds of fault, equally likely. A `surge` builds up for five readings inside the normal"
        " band, and four times in five ends in an outlier. A `change` is a new level and spread that last.",
    )
    faults_after: int = Field(300, ge=0, le=10**12, description="Each sensor's first readings have no fault.")
    weather: bool = Field(
        False, description="All sensors follow one weather, each with its own offset and gain."
    )
    slow_faults: int = Field(
        0,
        ge=0,
        le=10_000_000,
        description="After a week, the first field of this many first sensors gets an offset, a drift or a loss of"
        " gain, in turn. They are not among the labels.",
    )
    wear: float = Field(0, description="About how much each value changes a day, for good.")
    name: str = Field("sensor", min_length=1, description="What the sensors' names begin with.")
    churn: int | None = Field(
        None,
        ge=1,
        le=10**12,
        description="Replace each sensor by one with a new name after this many readings.",
    )

    @field_validator("fields", "faults")
    @classmethod
    def _distinct(cls, names: list[str]) -> list[str]:
        if len(set(names)) < len(names) or "" in names:
            raise ValueError("must hold distinct names, none of them empty")
        return names
