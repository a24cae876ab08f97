"""`filter`."""

from collections.abc import Sequence

import polars as pl

from oddflow.methods.rules.values import evaluate
from oddflow.node.base import Clock, Context, Processor
from oddflow.records import frames
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.specs.rules import Filter

# Incidents that never close must not fill the state.
_MOST_OPEN = 1_000_000


class RecordFilter(Processor[Filter]):
    def __init__(self, settings: Filter, context: Context) -> None:
        super().__init__(settings, context)
        self._condition = settings.condition()

    def process(self, batches: Sequence[Batch], clock: Clock) -> pl.DataFrame:
        kind = self.settings.gives
        assert kind is not None
        # Not `gather`, which leaves out what a detector tells `incidents` beside the public columns.
        parts = [batch.frame for batch in batches if batch.kind is kind and batch.frame.height]
        if not parts:
            return frames.empty(kind)
        records = pl.concat(parts, how="diagonal_relaxed")
        meets = evaluate(self._condition, records, self.context.timezone)
        meets = self._whole_incidents(records, meets) if kind is Kind.INCIDENT else meets.fill_null(False)
        self.count("filtered out", records.height - int(meets.sum()))
        return records if meets.all() else records.filter(meets)

    def _whole_incidents(self, records: pl.DataFrame, meets: pl.Series) -> pl.Series:
        """An incident of many sensors has no tags, so it goes wherever only a tag would keep it out."""
        earlier = self.frames.get("passed", records[["id"]].clear())["id"]
        passes = pl.col("meets").fill_null(pl.col("sensor") == "*") | pl.col("id").is_in(earlier.implode())
        records = records.with_columns(meets=meets).with_columns(meets=passes.cum_max().over("id"))
        passed = pl.concat([earlier, records.filter("meets")["id"]]).unique(maintain_order=True)
        still_open = passed.filter(~passed.is_in(records.filter(state="closed")["id"].implode()))
        self.frames["passed"] = still_open.tail(_MOST_OPEN).to_frame()
        return records["meets"]
