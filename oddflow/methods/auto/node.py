"""The `detect.auto` node."""

import numpy as np
import polars as pl

from oddflow.methods.auto.baseline import BASELINE
from oddflow.methods.auto.batches import PHASE, find_learning, score_sensors, score_series
from oddflow.methods.auto.relations import FIELD
from oddflow.methods.auto.state import SERIES, WARM_UP
from oddflow.methods.detector import Detector, Readings, Scores
from oddflow.node.base import Context
from oddflow.records.compiled import Array
from oddflow.records.times import MINUTE
from oddflow.specs.auto import AutoSettings


class AutoDetector(Detector[AutoSettings]):
    """State has a row per series, or with `joint` a row per sensor and a column per field."""

    def __init__(self, settings: AutoSettings, context: Context) -> None:
        super().__init__(settings, context, settings.joint)
        self._declare(1)

    def score(self, readings: Readings) -> Scores:
        scores, units = Scores.blank(len(readings)), self.units
        if not len(readings):
            return scores
        inputs = (readings.rows, readings.times, self._local(readings.times), readings.sensitivity)
        flags = (readings.restart, self._learning(readings))
        outputs = (scores.score, scores.expected, scores.lower, scores.upper, scores.marks)
        if not self.joint:
            score_series(units["series"], units["baselines"], readings.values, *inputs, *flags, outputs)
            return scores
        self._declare(readings.values.shape[1])
        scores.slots = score_sensors(
            units["series"], units["baselines"], units["fields"], units["covariance"], units["precision"],
            readings.values, readings.widths, *inputs, *flags, outputs,
        )  # fmt: skip
        return scores

    def life(self, row: int) -> str:
        learning = self.settings.learn_for and not self.units["phase"]["over"][row]
        return "warming" if learning or self.units["series"]["count"][row, 0] <= WARM_UP else "active"

    def _declare(self, width: int) -> None:
        self.units.declare("series", SERIES, width)
        self.units.declare("baselines", BASELINE, width if self.settings.learn_for else 0)
        if self.settings.learn_for:
            self.units.declare("phase", PHASE)
        if self.joint:
            self.units.declare("fields", FIELD, width)
            self.units.declare("covariance", np.float64, width, width)
            self.units.declare("precision", np.float64, width, width)

    def _learning(self, readings: Readings) -> Array:
        """Which readings belong to a known good start."""
        extent = self.settings.learn_for
        if extent is None:
            return np.zeros(len(readings), np.bool_)
        phases = self.units["phase"]
        return find_learning(
            phases, readings.rows, readings.times, readings.restart, extent.readings, extent.nanoseconds
        )

    def _local(self, times: Array) -> Array:
        """Times as the clock on the wall shows them."""
        if self.context.timezone == "UTC":
            return times
        # Offsets change on whole minutes, and a batch holds far fewer minutes than readings.
        minutes = times // MINUTE
        starts = np.flatnonzero(np.diff(minutes, prepend=minutes[0] - 1))
        instants = pl.Series(minutes[starts] * MINUTE).cast(pl.Datetime("ns", "UTC"))
        clock = instants.dt.convert_time_zone(self.context.timezone).dt.replace_time_zone(None)
        offsets = clock.cast(pl.Int64).to_numpy() - minutes[starts] * MINUTE
        return times + np.repeat(offsets, np.diff(starts, append=len(times)))
