"""`change.dlis` and `change.avg`: readings in, changes out."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import polars as pl

from oddflow.methods.change import histograms, state, trend, wander
from oddflow.methods.change.kernel import find_changes
from oddflow.methods.validator import ReadingValidator
from oddflow.node.base import Clock, Context, Processor
from oddflow.records import frames
from oddflow.records.compiled import column
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.specs.change import AvgSettings, ChangeSettings, DlisSettings
from oddflow.specs.detector import DetectorSettings

C = TypeVar("C", bound=ChangeSettings)

# In the order in which the kernel takes them.
_ARRAYS = ("sensor", "fields", "window", "axes", "components", "bins", "reference", "current", "distances")


class ChangeTest(Processor[C]):
    def __init__(self, settings: C, context: Context, longest_rise: int = 0, ratio: float = 0.0) -> None:
        super().__init__(settings, context)
        limits = DetectorSettings.model_validate(settings.model_dump(include={"valid_range", "sentinels"}))
        self._validator = ReadingValidator(self, limits, joint=True)
        self._rules = np.array(
            [(settings.slide_size, longest_rise, ratio, settings.allow_wander)], state.RULES
        )
        self._logs = histograms.logarithms(settings.window)
        self.units = self.table("units")
        self.units.declare("sensor", state.SENSOR)
        self.units.declare("distances", np.float32, settings.slides)
        self._widen(1)

    def process(self, batches: Sequence[Batch], clock: Clock) -> pl.DataFrame:
        readings = frames.gather(batches, Kind.READING)
        if not readings.height:
            return frames.empty(Kind.CHANGE)
        frame = self._validator.admit(readings)
        values = column(frame, "values")
        self._widen(values.shape[1])
        rows = self.units.rows(frame, "life")
        arrays = [self._rules, self._logs, *(self.units[name] for name in _ARRAYS)]
        arrays += [rows, column(frame, "time"), values, column(frame, "width"), column(frame, "mark")]
        distances = find_changes(*arrays)
        found = np.flatnonzero(~np.isnan(distances))
        self.count("changes", len(found))
        changes = frame[found].with_columns(distance=pl.Series(distances[found]))
        return changes.select(frames.SCHEMAS[Kind.CHANGE].keys())

    def inspect(self, sid: int) -> list[dict[str, Any]]:
        known = self._validator.readings_of(sid)
        row = self.units.find(np.array([known[2]], np.uint64))[0] if known else -1
        if row < 0:
            return []
        sensor = self.units["sensor"][row]
        active = sensor["count"] > self.settings.window
        return [
            {
                "field": "*",
                "life": "active" if active else "warming",
                "readings": int(sensor["count"]),
                "distance": float(sensor["distance"]) if active else None,
                "wanders": self.settings.allow_wander and not wander.steady(sensor, self.settings.window),
            }
        ]

    def _widen(self, width: int) -> None:
        settings, declare = self.settings, self.units.declare
        axes = histograms.axis_count(width)
        declare("fields", state.FIELD, width)
        declare("window", np.float32, width, settings.window)
        declare("axes", np.float64, axes, width)
        declare("components", state.COMPONENT, axes)
        declare("bins", np.uint8, axes, settings.window)
        declare("reference", np.int32, axes, settings.max_bins)
        declare("current", np.int32, axes, settings.max_bins)


class DynamicLis(ChangeTest[DlisSettings]):
    def __init__(self, settings: DlisSettings, context: Context) -> None:
        super().__init__(settings, context, settings.threshold or trend.rise_threshold(settings.slides))


class Average(ChangeTest[AvgSettings]):
    def __init__(self, settings: AvgSettings, context: Context) -> None:
        super().__init__(settings, context, ratio=settings.ratio)
