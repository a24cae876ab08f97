"""`derive`."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from oddflow.methods.prepare.order_filter import OrderFilter
from oddflow.methods.rules.values import LatestFields, evaluate
from oddflow.node.base import Clock, Context, Processor
from oddflow.records import frames
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.specs.rules import EVALUATED, Derive, over_fields


class Deriver(Processor[Derive]):
    def __init__(self, settings: Derive, context: Context) -> None:
        super().__init__(settings, context)
        self._formulas = {name: over_fields(text, condition=False) for name, text in settings.fields.items()}
        inputs = dict.fromkeys(field for formula in self._formulas.values() for field in formula.fields)
        self._in_order = OrderFilter(self, settings.sentinels)
        self._latest = LatestFields(self, settings, list(inputs))

    def process(self, batches: Sequence[Batch], clock: Clock) -> pl.DataFrame:
        readings = frames.gather(batches, Kind.READING)
        if readings.is_empty():
            return readings
        readings = readings.with_row_index("row")
        moments, values, fresh = self._latest.take(self._in_order.admit(self._latest.named(readings)))
        replaced = pl.any_horizontal(pl.col("field") == name for name in self._formulas)
        parts = [readings.filter(~replaced)] if self.settings.keep else []
        for name, formula in self._formulas.items():
            result = evaluate(formula, moments, self.context.timezone, values).cast(pl.Float64)
            known = np.all([values[field].is_not_null().to_numpy() for field in formula.fields], axis=0)
            if result.has_nulls():  # Made of an invalid value, it is invalid too.
                result = result.scatter(np.flatnonzero(known & result.is_null().to_numpy()), np.nan)
            values[name], fresh[name] = result, np.any([fresh[field] for field in formula.fields], axis=0)
            given = fresh[name] & result.is_not_null().to_numpy()
            self.count(EVALUATED, int(given.sum()))
            self.count("not derived for want of a field", int((fresh[name] & ~given).sum()))
            derived = frames.as_field(moments.select(readings.columns), name).with_columns(value=result)
            parts.append(derived if given.all() else derived.filter(given))
        joined = pl.concat(parts)
        # A sensor's rows must stay in time order.
        return (joined if joined["time"].is_sorted() else joined.sort("row", maintain_order=True)).drop("row")
