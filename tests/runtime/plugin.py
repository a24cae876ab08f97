"""Node types from outside the package, which misbehave on request."""

import os
import signal
import time
from pathlib import Path

import numpy as np

from oddflow.methods.detector import Scores
from oddflow.methods.fitted import FittedDetector
from oddflow.specs.detector import FittedSettings


class MeanSettings(FittedSettings):
    """Expects the mean of its training window."""

    type_name = "test.mean"
    implementation = f"{__name__}:Mean"
    keeps_state = FittedSettings.keeps_state | {"gate", "fatal"}

    # Fits wait until this file exists.
    gate: str | None = None
    # The first fit to find this file removes it and kills its process.
    fatal: str | None = None
    fail_above: float = 1e9


class Mean(FittedDetector):
    def layout(self, width):
        return {"mean": (np.float64, ())}

    def fit_window(self, window):
        settings = self.settings
        while settings.gate and not Path(settings.gate).exists():
            time.sleep(0.01)
        if settings.fatal and Path(settings.fatal).exists():
            Path(settings.fatal).unlink(missing_ok=True)
            os.kill(os.getpid(), signal.SIGKILL)
        if window.values.mean() > settings.fail_above:
            raise ArithmeticError("too high")
        return {"mean": window.values.mean()}

    def score(self, readings):
        scores = Scores.blank(len(readings))
        known = self.units["has_model"][readings.rows]
        scores.expected = np.where(known, self.units["mean"][readings.rows], np.nan)
        scores.score = np.abs(readings.values - scores.expected) / 20
        return scores


def install(folder):
    """Makes the types known as an installed package would. Returns the environment for the command."""
    metadata = folder / "plugins" / "test_nodes-1.dist-info"
    metadata.mkdir(parents=True)
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: test-nodes\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text(
        f"[oddflow.nodes]\nmean = {__name__}:MeanSettings\nbroken = no_such_module:Nothing\n"
    )
    return {"PYTHONPATH": str(metadata.parent)}
