"""`detect.dlstm` with a model per series, learned from its first readings."""

import numpy as np

from oddflow.methods.detector import Readings, Scores
from oddflow.methods.dlstm import model
from oddflow.methods.fitted import FittedDetector, Layout, Window
from oddflow.node.base import Context
from oddflow.records.compiled import Array
from oddflow.specs.dlstm import DlstmSettings


class OwnDlstm(FittedDetector[DlstmSettings]):
    job_size = 1

    def __init__(self, settings: DlstmSettings, context: Context) -> None:
        super().__init__(settings, context)
        model.declare(self.units, model.state_layout(settings))

    def layout(self, width: int) -> Layout:
        return model.model_layout(self.settings)

    def fit_window(self, window: Window) -> dict[str, Array]:
        return model.fit_model([window.values], self.settings, window.seed)

    def swapped(self, rows: Array) -> None:
        """A new model first reads the recent past, so that it can score at once."""
        settings, units = self.settings, self.units
        units["progress"][rows], units["lstm"][rows] = 0, 0
        count = min(model.LEAD_IN * settings.window + settings.filter, settings.train_size)
        each = np.repeat(rows, count)
        model.advance(settings, units, units, each, each, self.recent(rows, count)[0].ravel())

    def score(self, readings: Readings) -> Scores:
        model_rows = np.where(self.units["has_model"][readings.rows], readings.rows, -1)
        return model.score(self.settings, self.units, self.units, readings, model_rows)
