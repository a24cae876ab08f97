"""How long a fleet that falls silent at once holds up `incidents`: `python -m benchmarks.outage [SENSORS]`."""

import sys
import time
from collections.abc import Iterator

import numpy as np
import polars as pl

from oddflow.node import harness
from oddflow.node.base import Clock, Context, build
from oddflow.records import frames
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.records.times import DAY, MINUTE, SECOND
from oddflow.specs.incidents import IncidentSettings


def steps(sensors: int) -> Iterator[tuple[float, pl.DataFrame]]:
    """The seconds and the records of each minute. All but three sensors come back after half an hour."""
    node, merger = harness.make(IncidentSettings()), build(IncidentSettings(), Context(), merger=True)
    fleet = pl.DataFrame({"time": np.arange(sensors) * (30 * SECOND // sensors)}).with_columns(
        sensor=pl.int_range(sensors).cast(str), field=pl.lit("value"), value=1.0
    )
    verdicts = pl.concat([frames.empty(Kind.VERDICT), frames.readings(fleet)], how="diagonal").with_columns(
        outlier=False
    )
    for minute in [*range(16), 30, *range(45, 50), 200]:
        now = 20_000 * DAY + minute * MINUTE
        given = verdicts[3 * (minute > 30) :].with_columns(pl.col("time") + now)
        started, clock = time.perf_counter(), Clock(now + 59 * SECOND)
        events = node.process([] if minute in (30, 200) else [Batch(Kind.VERDICT, "detect", given)], clock)
        records = merger.process([Batch(Kind.INCIDENT, "incidents", events)], clock)
        yield time.perf_counter() - started, records


def main(sensors: int = 500_000) -> None:
    list(steps(100))  # Compiles the kernels.
    seconds = [taken for taken, _ in steps(sensors)]
    print(
        f"Ordinary: {seconds[15]:.2f} s. Going silent: {seconds[16]:.2f} s. Returning: {max(seconds[17:-1]):.2f} s."
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
