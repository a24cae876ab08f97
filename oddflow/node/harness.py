"""Drive a node by hand, without a runtime: for tests, benchmarks and authors of node types."""

from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from oddflow.node.base import Clock, Context, Processor, Source, build
from oddflow.node.settings import Settings
from oddflow.node.state import stack
from oddflow.records import frames
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.records.times import DAY, MIN_TIME, MINUTE


def series(
    values: ArrayLike,
    times: ArrayLike | None = None,
    sensor: str = "s",
    fields: Sequence[str] | None = None,
    every: int = MINUTE,
) -> pl.DataFrame:
    """One sensor's readings, from a vector or from a matrix with a column per field."""
    matrix = np.asarray(values, np.float64)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    count, width = matrix.shape
    names = fields or (["value"] if width == 1 else [f"f{i}" for i in range(width)])
    times = 20_000 * DAY + every * np.arange(count) if times is None else times
    frame = pl.DataFrame(
        {
            "time": np.repeat(np.asarray(times, np.int64), width),
            "field": pl.Series(names).gather(np.tile(np.arange(width), count)),
            "value": matrix.ravel(),
        }
    )
    return frames.readings(frame.with_columns(sensor=pl.lit(sensor)))


def make(settings: Settings, **context: Any) -> Any:
    return build(settings, replace(Context(inputs=settings.takes), **context))


def step(node: Processor[Any], batches: Sequence[Batch], clock: Clock) -> pl.DataFrame:
    """Process one step, running at once the fits that the node asks for."""
    given = [node.process(batches, clock)]
    while jobs := node.fit_jobs(64):
        for job in jobs:
            node.install(node.fit(job))
        given.append(node.process([], clock))
    return stack(given)


def run(settings: Settings, *inputs: pl.DataFrame | Batch, **context: Any) -> pl.DataFrame:
    """All that a processor gives for these inputs. A bare frame is readings, or verdicts if it has scores."""
    batches = [
        item
        if isinstance(item, Batch)
        else Batch(Kind.VERDICT if "score" in item.columns else Kind.READING, f"input{i}", item)
        for i, item in enumerate(inputs)
    ]
    ends = [batch.frame["time"].to_numpy().max(initial=MIN_TIME) for batch in batches]
    clock = Clock(int(max(ends, default=MIN_TIME)), final=True)
    given = step(make(settings, **context), batches, clock)
    if not (settings.merger or settings.grouper):
        return given
    assert settings.gives is not None
    second = build(settings, Context(**context), bool(settings.merger), bool(settings.grouper))
    return frames.without_withheld(step(second, [Batch(settings.gives, second.context.node, given)], clock))


def drain(source: Source[Any]) -> Generator[pl.DataFrame, None, None]:
    """Open a source that ends, and give all its readings."""
    try:
        source.open()
        while True:
            chunk = source.read()
            yield chunk.readings
            if chunk.clock.final:
                return
    finally:
        source.close()
