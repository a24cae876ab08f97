"""Verdicts made by hand, and a small runtime that can split, shard, delay and restore."""

import json
from dataclasses import replace

import numpy as np
import polars as pl

from oddflow.node import harness
from oddflow.node.base import Clock, Context, build
from oddflow.node.state import merge
from oddflow.records import frames
from oddflow.records.frames import MARKS, Batch
from oddflow.records.kinds import Kind
from oddflow.records.times import DAY, MIN_TIME, MINUTE
from oddflow.specs.incidents import IncidentSettings

START = 20_000 * DAY  # Friday, 4 October 2024, 00:00 UTC


def at(minutes):
    return START + int(minutes * MINUTE)


def calm(count=200, seed=0):
    return 25 + np.random.default_rng(seed).uniform(-1, 1, count)


def judge(readings):
    """Verdicts against the band 21-29. NaN is invalid."""
    value = pl.col("value")
    score = ((value - 25).abs() / 4).fill_nan(10.0)
    kind = pl.when(value.is_nan()).then(pl.lit("invalid")).when(score > 1).then(pl.lit("spike"))
    judged = readings.with_columns(
        expected=25.0, lower=21.0, upper=29.0, score=score, outlier=score > 1, kind=kind.cast(MARKS)
    )
    return judged.select(frames.SCHEMAS[Kind.VERDICT].keys())


def verdicts(values, times=None, sensor="s", fields=("temperature",)):
    return judge(harness.series(values, times, sensor, fields))


def marked(frame, kind, rows):
    chosen = pl.int_range(pl.len()).is_in(list(rows))
    return frame.with_columns(
        kind=pl.when(chosen).then(pl.lit(kind, MARKS)).otherwise("kind"),
        outlier=chosen | pl.col("outlier"),
        score=pl.when(chosen).then(pl.max_horizontal("score", 2.0)).otherwise("score"),
    )


def fleet(values, offsets=0):
    """From a matrix of a row per minute and a column per sensor, in which infinity is a missing reading."""
    ticks, sensors = np.indices(values.shape)
    readings = pl.DataFrame(
        {
            "time": (START + ticks * MINUTE + offsets).ravel(),
            "sensor": "s" + pl.Series(sensors.ravel()).cast(pl.String),
            "field": "temperature",
            "value": values.ravel(),
        }
    )
    return judge(frames.readings(readings.filter(~pl.col("value").is_infinite()).sort("time")))


def changes(frame, rows):
    chosen = frame[list(rows)].with_columns(distance=0.5, key="sid")
    return Batch(Kind.CHANGE, "drift", chosen.select(frames.SCHEMAS[Kind.CHANGE].keys()))


def predictions(frame, rows):
    warning = pl.int_range(pl.len()).is_in(list(rows))
    made = frame.with_columns(
        target_time=pl.col("time") + 3 * MINUTE, probability=0.8 * warning, warning=warning
    )
    return Batch(Kind.PREDICTION, "forewarn", made.select(frames.SCHEMAS[Kind.PREDICTION].keys()))


def incidents(*inputs, timezone="UTC", evict_after=None, **settings):
    return harness.run(IncidentSettings(**settings), *inputs, timezone=timezone, evict_after=evict_after)


class Runtime:
    def __init__(self, settings=None, shards=1, **context):
        self.settings, self.context = settings or IncidentSettings(), Context(**context)
        self.shards = [build(self.settings, self.context) for _ in range(shards)]
        self.merger = build(self.settings, self.context, merger=True)

    def step(self, inputs=(), watermark=MIN_TIME, final=False):
        batches = [
            item if isinstance(item, Batch) else Batch(Kind.VERDICT, "detect", item) for item in inputs
        ]
        clock, events = Clock(watermark, final), []
        for index, shard in enumerate(self.shards):
            mine = pl.col("sid") % len(self.shards) == index
            events.append(
                shard.process([replace(batch, frame=batch.frame.filter(mine)) for batch in batches], clock)
            )
        return self.merger.process([Batch(Kind.INCIDENT, "shards", pl.concat(events))], clock)

    def restarted(self, shards):
        new = Runtime(self.settings, shards, **vars(self.context))
        state = merge([shard.snapshot() for shard in self.shards])
        for index, shard in enumerate(new.shards):
            shard.restore(state.share(lambda frame, index=index: frame["sid"].to_numpy() % shards == index))
        state = self.merger.snapshot()
        new.merger.restore(replace(state, memory=json.loads(json.dumps(state.memory))))
        return new
