"""Settings of the delayed LSTM."""

import importlib.util
from typing import Self

from pydantic import Field, model_validator

from oddflow.specs.detector import FittedSettings
from oddflow.specs.files import FileIn

# The last of this many parts of the training readings is held out, to set the limit.
HELD_OUT = 4


class DlstmSettings(FittedSettings):
    """Finds lasting changes in a waveform, by several LSTM predictors of which the nearest counts (dLSTM).

    For vibration, machine cycles and other signals that repeat in more than one way. It ignores single spikes.
    Needs PyTorch, which the extra `deep` installs.
    """

    type_name = "detect.dlstm"
    implementation = "oddflow.methods.dlstm.node:build"
    example = {"train_size": 200, "window": 12, "filter": 15, "predictors": 3, "steps": 15}

    train_size: int = Field(
        4000,
        ge=50,
        le=10_000_000,
        description="Readings that a series' own model is fitted on, at the start and after a change.",
    )
    history: FileIn | None = Field(
        None,
        description="Files of normal readings, with the settings of `file.in`. Each field then gets one model, learned"
        " from these files alone and shared by all sensors.",
    )
    window: int = Field(
        24, ge=6, le=1000, description="Readings that are read, and then predicted, at a time."
    )
    predictors: int = Field(10, ge=1, le=64, description="Candidates for each reading.")
    filter: int = Field(100, ge=1, le=1_000_000, description="Readings whose median squared error is judged.")
    k: float = Field(
        25.0,
        gt=0,
        le=1e6,
        description="The limit: deviations of that median above its mean on held-out readings.",
    )
    relative: bool = Field(
        True, description="Read each window relative to its mean, so that a wandering level is normal."
    )
    steps: int = Field(
        300, ge=5, le=1_000_000, description="Minibatches to train on. A fit's time grows with it."
    )

    @property
    def fewest_readings(self) -> int:
        """Of one series: two filters' lengths to hold out, and three windows to train on."""
        return HELD_OUT * max(2 * self.filter, self.window)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.history is None and self.train_size < self.fewest_readings:
            raise ValueError(f"train_size must be at least {self.fewest_readings} for this window and filter")
        if self.history is not None and self.refit_every is not None:
            raise ValueError("refit_every cannot be used with history: the shared models are fitted once")
        return self

    def unmet_need(self) -> str | None:
        if importlib.util.find_spec("torch") is None:
            return (
                'detect.dlstm needs PyTorch: run pip install ".[deep]" in the checkout, or pip install torch.'
            )
        return None
