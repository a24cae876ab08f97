"""`detect.forecast` as a node."""

import numpy as np

from oddflow.methods.bands.band import GRAIN
from oddflow.methods.detector import Readings, Scores
from oddflow.methods.fitted import FittedDetector, Layout, Window
from oddflow.methods.forecast.fit import fit_day
from oddflow.methods.forecast.kernel import CLUSTERS, TRACK, Models, calendar, follow
from oddflow.methods.forecast.networks import INPUTS, UNITS
from oddflow.node.base import Context
from oddflow.records.compiled import Array
from oddflow.specs.forecast import ForecastSettings


class ForecastDetector(FittedDetector[ForecastSettings]):
    job_size = 32
    keeps_times = True

    def __init__(self, settings: ForecastSettings, context: Context) -> None:
        super().__init__(settings, context)
        self.units.declare("track", TRACK)
        self.units.declare("grain", GRAIN)
        self.units.declare("errors", np.float64, settings.slots, settings.errors)  # a ring per slot
        self.units.declare("error_count", np.int64, settings.slots)
        self.units.declare("in_regime", np.bool_)  # the errors were made since the last change

    def layout(self, width: int) -> Layout:
        per_slot = {
            "linear": (INPUTS,),
            "hidden_units": (UNITS, INPUTS + 1),
            "anchors": (),
            "usual": (2,),
            "lags": (2,),
            "squares": (),
            "clusters": (CLUSTERS, 3),
        }
        return {
            name: (np.float32, (self.settings.slots, *per_slot[name]))
            if name in per_slot
            else (np.float64, ())
            for name in Models._fields
        }

    def fit_window(self, window: Window) -> dict[str, Array]:
        assert window.times is not None
        return fit_day(window.values, window.times, self.settings, self.context.timezone, window.seed)

    def swapped(self, rows: Array) -> None:
        units = self.units
        new = rows[~units["in_regime"][rows]]
        units["error_count"][new], units["in_regime"][new] = 0, True
        units["track"]["square"][new] = units["square"][new] * units["scale"][new] ** 2

    def score(self, readings: Readings) -> Scores:
        units, settings = self.units, self.settings
        units["in_regime"][readings.rows[readings.restart]] = False
        slots, weekend = calendar(readings.times, self.context.timezone, settings.slots)
        score, expected, reach, marks, causes = follow(
            Models(*(units[name] for name in Models._fields)), units["has_model"],
            units["track"], units["grain"], units["errors"], units["error_count"],
            readings.rows, readings.times, slots, weekend, readings.values, readings.sensitivity,
            settings.model == "evolving", settings.alpha, settings.run_length, settings.readmit_after,
        )  # fmt: skip
        return Scores(score, expected, expected - reach, expected + reach, marks, causes=causes)
