"""The node. Its state is in a table, so checkpoints and changes of the shard count need no code here."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from oddflow.node.base import Clock, Context, Processor
from oddflow.records import frames
from oddflow.records.compiled import Array, column, kernel, record
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow_jump.settings import JumpSettings

# What is kept of each series. A new row is all zeros.
LAST = record(value=np.float64, known=np.bool_)


class Jump(Processor[JumpSettings]):
    def __init__(self, settings: JumpSettings, context: Context) -> None:
        super().__init__(settings, context)
        self._series = self.table("series")
        self._series.declare("last", LAST)

    def process(self, batches: Sequence[Batch], clock: Clock) -> pl.DataFrame:
        readings = frames.gather(batches, Kind.READING)
        rows = self._series.rows(readings)
        jumps = jumps_since_last(self._series["last"], rows, column(readings, "value"))
        return readings.with_columns(value=np.abs(jumps) if self.settings.absolute else jumps)


@kernel
def jumps_since_last(all_last: Array, rows: Array, values: Array) -> Array:
    jumps = np.zeros(len(rows))
    for i in range(len(rows)):
        last = all_last[rows[i]]
        if last.known:
            jumps[i] = values[i] - last.value
        last.value, last.known = values[i], True
    return jumps
