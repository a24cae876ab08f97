"""Detectors that forecast one step from a window of readings, and flag what lies beyond k standard errors."""

from typing import Any, ClassVar, Literal

from pydantic import Field, model_validator

from oddflow.specs.detector import DetectorSettings, FittedSettings

# The window, k and readmit_after.
PRESETS = {"wrong_values": (30, 2.0, 3), "missing_data": (100, 12.0, 1)}


class BandSettings(DetectorSettings):
    keeps_state = DetectorSettings.keeps_state | {"k", "readmit_after"}
    window_setting: ClassVar[str] = "window"

    preset: Literal["wrong_values", "missing_data"] | None = Field(
        None,
        description="Other defaults, from the paper. `wrong_values`: a window of 30 and `k` 2, which flags"
        " a fifth or more of ordinary readings. `missing_data`: a window of 100, `k` 12 and `readmit_after` 1, for the"
        " jump after a gap.",
    )
    k: float = Field(
        8.0, gt=0, le=1e6, description="Standard errors between the forecast and the band's edge."
    )
    readmit_after: int = Field(
        3,
        ge=1,
        le=1_000_000,
        description="Outliers are kept out of the window until this many come in a row. Then it moves to their level.",
    )

    @model_validator(mode="before")
    @classmethod
    def _apply_preset(cls, given: Any) -> Any:
        if isinstance(given, dict) and (preset := PRESETS.get(str(given.get("preset")))):
            return dict(zip((cls.window_setting, "k", "readmit_after"), preset, strict=True)) | given
        return given


class ArimaSettings(BandSettings, FittedSettings):
    """Flags readings far from an ARIMA model's one-step forecast.

    statsmodels chooses the order and the parameters at each fit, and a Kalman filter forecasts between fits.
    """

    type_name = "detect.arima"
    implementation = "oddflow.methods.bands.arima:ArimaDetector"
    example = {"train_size": 100}
    window_setting = "train_size"

    train_size: int = Field(
        200, ge=10, le=10_000, description="The window: readings that a model is fitted on."
    )
    refit_every: int | None = Field(
        2000,
        ge=1,
        description="Fit anew, on the latest readings, after this many readings. 1 is the paper's procedure, and"
        " thousands of times slower.",
    )


class SmootherSettings(BandSettings):
    window: int = Field(60, ge=10, le=500, description="Readings that the curve is fitted to.")


class GamSettings(SmootherSettings):
    """Flags readings far from where a penalised spline through the last readings leads.

    The spline's smoothness is chosen anew at every reading, by generalised cross-validation.
    """

    type_name = "detect.gam"
    implementation = "oddflow.methods.bands.windowed:GamDetector"


class LoessSettings(SmootherSettings):
    """Flags readings far from where a local quadratic regression through the last readings leads."""

    type_name = "detect.loess"
    implementation = "oddflow.methods.bands.windowed:LoessDetector"
