"""`select`: passes on the readings that fit patterns."""

from collections.abc import Sequence

import polars as pl

from oddflow.node.base import Clock, Processor
from oddflow.records import frames
from oddflow.records.frames import Batch
from oddflow.records.keys import matches, tag_value
from oddflow.records.kinds import Kind
from oddflow.specs.prepare import Patterns, Select


class Selector(Processor[Select]):
    def process(self, batches: Sequence[Batch], clock: Clock) -> pl.DataFrame:
        readings = frames.gather(batches, Kind.READING)
        wanted = _fits(readings, self.settings, default=True)
        if self.settings.exclude:
            wanted &= ~_fits(readings, self.settings.exclude, default=False)
        selected = readings.filter(wanted)
        self.count("not selected", readings.height - selected.height)
        return selected


def _fits(readings: pl.DataFrame, patterns: Patterns, default: bool) -> pl.Expr:
    tests = [matches(tag_value(readings, tag), values) for tag, values in patterns.tags.items()]
    if patterns.sensors:
        tests.append(matches(pl.col("sensor"), patterns.sensors))
    if patterns.fields:
        tests.append(matches(pl.col("field"), patterns.fields))
    return pl.all_horizontal(tests) if tests else pl.lit(default)
