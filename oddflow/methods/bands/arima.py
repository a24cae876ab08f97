"""`detect.arima`: fitted in the retrain actors, filtered in the shard."""

import numpy as np

from oddflow.methods.bands.arima_filter import FILTER, STATES, follow, replay
from oddflow.methods.bands.band import GRAIN, banded, marks_of
from oddflow.methods.detector import Readings, Scores
from oddflow.methods.fitted import FittedDetector, Layout, Window
from oddflow.node.base import Context
from oddflow.records.compiled import Array
from oddflow.specs.bands import ArimaSettings


class ArimaDetector(FittedDetector[ArimaSettings]):
    job_size = 32

    def __init__(self, settings: ArimaSettings, context: Context) -> None:
        super().__init__(settings, context)
        self.units.declare("filter", FILTER)
        self.units.declare("grain", GRAIN)
        self.units.declare("run", np.int64)

    def layout(self, width: int) -> Layout:
        return {
            "differences": (np.int8, ()),
            "mean": (np.float64, ()),
            "ar": (np.float64, (STATES,)),
            "noise": (np.float64, (STATES,)),  # 1, then the moving-average terms
            "variance": (np.float64, ()),
            "first_covariance": (np.float64, (STATES, STATES)),
        }

    def fit_window(self, window: Window) -> dict[str, Array]:
        from oddflow.methods.bands.arima_fit import fit_arima

        return fit_arima(window.values[~np.isnan(window.values)]).arrays()

    def swapped(self, rows: Array) -> None:
        units, filters = self.units, self.units["filter"]
        # An offset kept for good would cost precision for good.
        units["history"][rows] += filters["offset"][rows, None, None]
        units["mean"][rows] += filters["offset"][rows]
        filters["offset"][rows] = 0
        filters["state"][rows], filters["covariance"][rows] = 0, units["first_covariance"][rows]
        filters["base"][rows], filters["variance"][rows] = units["mean"][rows], units["variance"][rows]
        windows = np.ascontiguousarray(self.recent(rows, self.settings.train_size + self.delay)[0][:, :, 0])
        replay(filters, units["ar"], units["noise"], units["differences"], rows, windows)

    def score(self, readings: Readings) -> Scores:
        units, settings = self.units, self.settings
        expected, reach, fates, learn = follow(
            units["filter"], units["grain"], units["run"], units["has_model"],
            units["ar"], units["noise"], units["differences"], units["variance"],
            readings.rows, readings.values, readings.sensitivity,
            settings.k, settings.readmit_after, settings.train_size,
        )  # fmt: skip
        scores = banded(readings.values, expected, reach, marks_of(fates))
        scores.learn = learn
        return scores
