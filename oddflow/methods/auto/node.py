"""The `detect.auto` node."""

import numpy as np
import polars as pl

from oddflow.methods.auto.kernel import WARM_UP, step
from oddflow.methods.auto.state import SERIES
from oddflow.methods.detector import Detector, Readings, Scores
from oddflow.node.base import Context
from oddflow.records.compiled import Array, kernel
from oddflow.specs.auto import AutoSettings


class AutoDetector(Detector[AutoSettings]):
    def __init__(self, settings: AutoSettings, context: Context) -> None:
        super().__init__(settings, context)
        self.units.declare("series", SERIES)

    def score(self, readings: Readings) -> Scores:
        scores = Scores.blank(len(readings))
        _score(
            self.units["series"], readings.rows, readings.times, self._local(readings.times), readings.values,
            readings.sensitivity, scores.score, scores.expected, scores.lower, scores.upper, scores.marks,
        )  # fmt: skip
        return scores

    def life(self, row: int) -> str:
        return "active" if self.units["series"]["count"][row] > WARM_UP else "warming"

    def _local(self, times: Array) -> Array:
        if self.context.timezone == "UTC":
            return times
        zoned = pl.Series(times).cast(pl.Datetime("ns", "UTC")).dt.convert_time_zone(self.context.timezone)
        return zoned.dt.replace_time_zone(None).cast(pl.Int64).to_numpy(writable=True)


@kernel
def _score(
    states: Array, rows: Array, times: Array, local: Array, values: Array, sensitivity: Array,
    score: Array, expected: Array, lower: Array, upper: Array, marks: Array,
) -> None:  # fmt: skip
    detail = np.zeros(12)
    for i in range(len(rows)):
        centre, width, raw, marks[i] = step(states[rows[i]], times[i], local[i], values[i], detail)
        width /= sensitivity[i]
        score[i], expected[i], lower[i], upper[i] = (
            raw * sensitivity[i],
            centre,
            centre - width,
            centre + width,
        )
