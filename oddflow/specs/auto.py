"""The default detector."""

from typing import Literal, get_args

from pydantic import field_validator

from oddflow.node.settings import CountOrDuration, Extent, Field
from oddflow.specs.detector import DetectorSettings, Override

LEAST_BASELINE = 50

Signal = Literal["gauge", "counter", "angle", "events", "cycle", "state"]
# Stored state holds their places: only append.
SIGNALS: tuple[str, ...] = get_args(Signal)


class AutoOverride(Override):
    signal: Signal | None = Field(None, description="Replaces the node's `signal`.")


class AutoSettings(DetectorSettings):
    """Finds spikes, shifts, noise, broken patterns and frozen values, with no threshold to set.

    Each series is judged against its own history, including its daily and weekly rhythm.
    """

    type_name = "detect.auto"
    implementation = "oddflow.methods.auto.node:AutoDetector"
    keeps_state = DetectorSettings.keeps_state | {"signal", "lean"}
    state_version = 2
    migrates_from = frozenset({1})

    overrides: list[AutoOverride] = Field(  # type: ignore[assignment]
        [], description="Other settings for some sensors or fields. The last match wins."
    )
    signal: Signal | None = Field(
        None, description="The kind of signal. By default it is learnt from each series' values and name."
    )
    lean: bool = Field(
        False, description="Do without the weekly rhythm and the shapes, for a fifth of the memory."
    )
    joint: bool = Field(
        False,
        description="Judge a sensor's fields together, and so also find fields that stop agreeing. Gives one"
        " verdict per reading, for its worst field.",
    )
    learn_for: CountOrDuration | None = Field(
        None,
        description="Take this many first readings, or this long, as known good, and hold that baseline: a shift"
        " or a drift then stays an outlier. By default a mild change becomes the new normal.",
    )

    def follows_local_time(self) -> bool:
        return True

    @field_validator("overrides", mode="before")
    @classmethod
    def _from_general(cls, overrides: object) -> object:
        """Python code may give the `Override` that all detectors take."""
        if isinstance(overrides, list):
            return [item.model_dump() if isinstance(item, Override) else item for item in overrides]
        return overrides

    @field_validator("learn_for")
    @classmethod
    def _long_enough(cls, extent: Extent | None) -> Extent | None:
        if extent is not None and not (LEAST_BASELINE <= extent.readings <= 10**12 or extent.nanoseconds):
            raise ValueError(f"must be from {LEAST_BASELINE} to 10^12 readings, or a duration longer than 0s")
        return extent
