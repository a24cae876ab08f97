"""`rate`: the increase of counters per unit of time."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from oddflow.methods.prepare.order_filter import OrderFilter
from oddflow.node.base import Clock, Context, Processor
from oddflow.records import frames
from oddflow.records.compiled import Array, column, kernel
from oddflow.records.frames import Batch
from oddflow.records.keys import matches
from oddflow.records.kinds import Kind
from oddflow.specs.prepare import Rate

# A rate this many times the highest so far waits for the next reading to confirm it.
LEAP = 100.0
# A counter that regains its level before a fall at this many times its highest rate was never reset.
REBOUND = 2.0

_GIVEN, _FIRST, _FELL, _LEAPT = range(4)
_COUNTER = np.dtype(
    [
        ("time", np.int64),
        ("value", np.float64),
        # The last reading before a fall, until the counter is back at that level.
        ("high_time", np.int64),
        ("high_value", np.float64),
        ("leap_value", np.float64),
        # Per nanosecond. `rate` joins `peak` only when the next reading bears it out.
        ("rate", np.float64),
        ("peak", np.float64),
        ("last", np.uint8),
        ("known", np.bool_),
        ("below_high", np.bool_),
    ],
    align=True,
)


class Differentiator(Processor[Rate]):
    def __init__(self, settings: Rate, context: Context) -> None:
        super().__init__(settings, context)
        self._in_order = OrderFilter(self, settings.sentinels)
        self._counters = self.table("counters")
        self._counters.declare("counter", _COUNTER)

    def process(self, batches: Sequence[Batch], clock: Clock) -> pl.DataFrame:
        readings = frames.gather(batches, Kind.READING).with_row_index("row")
        is_counter = readings.select(matches(pl.col("field"), self.settings.fields)).to_series()
        admitted = self._in_order.admit(readings.filter(is_counter))
        valid = admitted.filter("valid")
        rows = self._counters.rows(valid)
        rates, outcomes = _rates(
            self._counters["counter"],
            rows,
            column(valid, "time"),
            column(valid, "value"),
            float(self.settings.per),
        )
        counts = np.bincount(outcomes, minlength=4)
        self.count("first readings of counters", counts[_FIRST])
        self.drop("counter reset or fell", counts[_FELL])
        self.drop("counter leapt", counts[_LEAPT])

        keep = ~column(is_counter.to_frame(), "field")
        keep[column(admitted, "row")] = True
        keep[column(valid, "row")] = outcomes == _GIVEN
        values = column(readings, "value")
        values[column(valid, "row")] = rates
        return readings.drop("row").with_columns(value=pl.Series(values)).filter(keep)


@kernel
def _rates(counters: Array, rows: Array, times: Array, values: Array, per: float) -> tuple[Array, Array]:
    rates, outcomes = np.zeros(len(rows)), np.zeros(len(rows), np.uint8)
    for i in range(len(rows)):
        counter, time, value = counters[rows[i]], times[i], values[i]
        outcome = _GIVEN
        # Time steps back only after a timestamp far in the future.
        if not counter["known"] or time <= counter["time"]:
            outcome, counter["known"], counter["below_high"] = _FIRST, True, False
        elif value < counter["value"]:
            outcome = _FELL
            if counter["last"] != _FELL:
                counter["high_time"], counter["high_value"] = counter["time"], counter["value"]
            counter["below_high"], counter["rate"] = True, 0.0
        else:
            counter["peak"] = max(counter["peak"], counter["rate"])
            rise, span = value - counter["value"], time - counter["time"]
            if counter["below_high"] and value >= counter["high_value"]:
                slipped = counter["last"] == _FELL and counter["value"] > counter["high_value"] / 2
                if slipped or rise / span > REBOUND * counter["peak"]:
                    rise, span = value - counter["high_value"], time - counter["high_time"]
            confirmed = counter["last"] == _LEAPT and value >= counter["leap_value"]
            if rise / span > LEAP * counter["peak"] > 0 and not confirmed:
                counter["leap_value"], counter["last"], outcomes[i] = value, _LEAPT, _LEAPT
                continue
            counter["below_high"] = counter["below_high"] and value < counter["high_value"]
            counter["rate"], rates[i] = rise / span, rise / (span / per)
        counter["time"], counter["value"], counter["last"], outcomes[i] = time, value, outcome, outcome
    return rates, outcomes
