"""Settings of the detector that tells a sensor's fault from a change in the process."""

from typing import Literal

from pydantic import Field

from oddflow.specs.detector import FittedSettings


class ForecastSettings(FittedSettings):
    """Forecasts each time of day with a small network of its own, and names each outlier's `cause`.

    For series with a daily and weekly rhythm, such as energy use. Times of day are those of the flow's time zone.
    """

    type_name = "detect.forecast"
    implementation = "oddflow.methods.forecast.node:ForecastDetector"
    example = {"train_size": 288, "slots": 12, "refit_every": 144}
    keeps_state = FittedSettings.keeps_state | {"alpha", "run_length", "readmit_after"}

    train_size: int = Field(
        2688,
        ge=50,
        le=100_000,
        description="Readings that the forecasters are fitted on. Four weeks or more are best.",
    )
    refit_every: int | None = Field(
        672, ge=1, description="Fit anew, on the latest readings, after this many readings."
    )
    model: Literal["constructive", "evolving"] = Field(
        "constructive",
        description="`constructive` adds hidden units while the validation error falls. `evolving` adds a node"
        " for each example unlike those it knows.",
    )
    slots: int = Field(96, ge=1, le=1440, description="The parts of a day, each with its own forecaster.")
    alpha: float = Field(5.0, gt=0, le=1e6, description="The band's half-width, in root mean squared errors.")
    errors: int = Field(56, ge=3, le=1000, description="How many of a slot's last errors give its band.")
    run_length: int = Field(
        3, ge=1, le=1000, description="From this many outliers in a row, the cause is the process."
    )
    readmit_after: int = Field(
        96,
        ge=1,
        le=1_000_000,
        description="After this many outliers in a row, the new level is taken as normal.",
    )

    def follows_local_time(self) -> bool:
        return True
