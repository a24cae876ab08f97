"""The `detect.autoencoder` node."""

import numpy as np

from oddflow.methods.autoencoder.kernel import MODEL, OPTIONS, judge
from oddflow.methods.autoencoder.limits import INPUT
from oddflow.methods.detector import Detector, Readings, Scores
from oddflow.node.base import Context
from oddflow.specs.autoencoder import AutoencoderSettings


class Autoencoder(Detector[AutoencoderSettings]):
    def __init__(self, settings: AutoencoderSettings, context: Context) -> None:
        super().__init__(settings, context, joint=True)
        self._options = np.array([tuple(getattr(settings, name) for name in OPTIONS.names or ())], OPTIONS)
        self.units.declare("model", MODEL)
        self._make_room(1)

    def score(self, readings: Readings) -> Scores:
        scores, units = Scores.blank(len(readings)), self.units
        scores.slots = np.zeros(len(readings), np.int64)
        scores.hidden = np.zeros((len(readings), self.settings.hidden), np.float32)
        if not len(readings):
            return scores
        self._make_room(int(readings.widths.max()))
        if readings.widths.min() == 1:
            self._make_room(self.settings.lags)
        judge(
            self._options, units["model"], units["inputs"], units["weights"],
            readings.rows, readings.values, readings.widths, readings.sensitivity, readings.restart,
            scores.score, scores.expected, scores.lower, scores.upper, scores.marks, scores.slots, scores.hidden,
        )  # fmt: skip
        return scores

    def life(self, row: int) -> str:
        return "active" if self.units["model"]["calibrated"][row] else "warming"

    def _make_room(self, width: int) -> None:
        self.units.declare("inputs", INPUT, width)
        self.units.declare("weights", np.float32, self.settings.hidden + 1, width + 1)
