"""Merges the readings of several nodes into time order, whichever is read faster."""

from collections.abc import Sequence

import polars as pl

from oddflow.node.base import Clock, Processor
from oddflow.node.settings import Settings
from oddflow.records import frames
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind


class Interleave(Processor[Settings]):
    def process(self, batches: Sequence[Batch], clock: Clock) -> pl.DataFrame:
        held = self.frames.get("held", frames.empty(Kind.READING).with_columns(origin=pl.lit("")))
        arrived = [batch.frame.with_columns(origin=pl.lit(batch.origin)) for batch in batches]
        everything = pl.concat([held, *arrived])
        due = (everything["time"] <= clock.watermark) | clock.final
        self.frames["held"] = everything.filter(~due)
        return everything.filter(due).sort("time", "origin", maintain_order=True).drop("origin")
