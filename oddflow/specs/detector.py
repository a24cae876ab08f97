"""Settings that all detectors share."""

from typing import Annotated

from pydantic import AfterValidator

from oddflow.node.settings import Field, Names, Section, Settings
from oddflow.records.kinds import Kind


def _ordered(limits: tuple[float | None, float | None]) -> tuple[float | None, float | None]:
    low, high = limits
    if low is not None and high is not None and low > high:
        raise ValueError("must be [lowest, highest]")
    return limits


Range = Annotated[tuple[float | None, float | None], AfterValidator(_ordered)]

# What loggers write in place of a value. 999 and the like are left out: they are ordinary pressures.
SENTINELS = [-9999.0, -99999.0, -999999.0, -999.9, -9999.9, -7999.0, -6999.0]


class Override(Section):
    sensors: Names = Field(["*"], description="Patterns of the sensors it applies to.")
    fields: Names = Field(["*"], description="Patterns of the fields it applies to.")
    sensitivity: float | None = Field(None, gt=0, description="Replaces the node's `sensitivity`.")
    valid_range: Range | None = Field(None, description="Replaces the node's `valid_range`.")


class DetectorSettings(Settings):
    role = "shard"
    takes = frozenset({Kind.READING})
    gives = Kind.VERDICT
    keeps_state = frozenset({"sensitivity", "valid_range", "sentinels", "overrides"})

    sensitivity: float = Field(1.0, gt=0, description="Above 1 flags more readings, below 1 fewer.")
    valid_range: Range | None = Field(
        None, description="[lowest, highest]; either may be null. Values outside are `invalid`."
    )
    sentinels: list[float] = Field(SENTINELS, description="Values that mean 'no value'. They are `invalid`.")
    overrides: list[Override] = Field(
        [], description="Other settings for some sensors or fields. The last match wins."
    )


class FittedSettings(DetectorSettings):
    """For detectors whose models are fitted in the retrain actors. Subclasses restate defaults that differ."""

    fitted = True

    train_size: int = Field(
        500,
        ge=10,
        le=1_000_000,
        description="Readings that a model is fitted on, at the start and after a change.",
    )
    refit_every: int | None = Field(
        None, ge=1, description="Also fit anew, on the latest readings, after this many readings."
    )
    swap_after: int = Field(
        16,
        ge=0,
        le=100_000,
        description="Readings between the request for a fit and the first use of the new model.",
    )
