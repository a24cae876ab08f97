"""`debug.out`."""

import time

import polars as pl

from oddflow.connectors.push.messages import as_json
from oddflow.node.base import Context, Sink
from oddflow.records.frames import Batch
from oddflow.specs.debug import DebugOut


class DebugSink(Sink[DebugOut]):
    def __init__(self, settings: DebugOut, context: Context) -> None:
        super().__init__(settings, context)
        self._room, self._until = 0, 0.0

    def trim(self, batch: Batch) -> pl.DataFrame:
        return batch.wanted(self.settings.only_outliers)

    def write(self, batch: Batch) -> None:
        if (now := time.monotonic()) >= self._until:
            self._room, self._until = self.settings.limit, now + 1
        shown = batch.frame.head(self._room)
        self._room -= shown.height
        if shown.height:
            for line in as_json(Batch(batch.kind, batch.origin, shown), self.context.flow):
                self.log.info("%s", line)
        self.count("shown", shown.height)
        self.count("not shown", batch.frame.height - shown.height)
