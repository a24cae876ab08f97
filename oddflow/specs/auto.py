"""The default detector."""

from pydantic import field_validator

from oddflow.node.settings import CountOrDuration, Extent, Field
from oddflow.specs.detector import DetectorSettings

LEAST_BASELINE = 50


class AutoSettings(DetectorSettings):
    """Finds spikes, shifts, noise, broken patterns and frozen values, with no threshold to set.

    Each series is judged against its own history, including its daily and weekly rhythm.
    """

    type_name = "detect.auto"
    implementation = "oddflow.methods.auto.node:AutoDetector"

    joint: bool = Field(
        False,
        description="Judge a sensor's fields together, and so also find fields that stop agreeing. Gives one"
        " verdict per reading, for its worst field.",
    )
    learn_for: CountOrDuration | None = Field(
        None,
        description="Take this many first readings, or this long, as known good, and hold that baseline: a shift"
        " or a drift then stays an outlier. By default a lasting change becomes the new normal.",
    )

    def follows_local_time(self) -> bool:
        return True

    @field_validator("learn_for")
    @classmethod
    def _long_enough(cls, extent: Extent | None) -> Extent | None:
        if extent is not None and not (LEAST_BASELINE <= extent.readings <= 10**12 or extent.nanoseconds):
            raise ValueError(f"must be from {LEAST_BASELINE} to 10^12 readings, or a duration longer than 0s")
        return extent
