"""Every detector at its defaults: speed, state and scores, for choosing one."""

import argparse
import time

import numpy as np
import polars as pl

from benchmarks.accuracy import Flags, Measure, measures, openings
from benchmarks.corpora import Recording
from oddflow.flows.registry import node_types
from oddflow.node import harness
from oddflow.node.base import Clock
from oddflow.node.settings import Settings
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.records.times import MIN_TIME
from oddflow.specs.simulate import SimulateIn

WARM_UP, TIMED, BATCH = 4000, 2000, 50_000


def cost(settings: Settings, sensors: int) -> tuple[float, float, float]:
    """After the warm-up: readings per CPU second without and with refits. Then bytes per sensor."""
    # First fits belong to the warm-up, also where gaps and invalid readings delay them.
    count = max(WARM_UP, getattr(settings, "train_size", 0) * 5 // 4) + TIMED
    readings = pl.concat(harness.drain(harness.make(SimulateIn(sensors=sensors, readings=count))))
    node, warm = harness.make(settings), readings.height * (count - TIMED) // count
    harness.step(node, [Batch(Kind.READING, "in", readings[:warm])], Clock(MIN_TIME))
    fit, fitting = node.fit, []

    def timed_fit(job):
        started = time.process_time()
        result = fit(job)
        fitting.append(time.process_time() - started)
        return result

    node.fit, started = timed_fit, time.process_time()
    for batch in readings[warm:].iter_slices(BATCH):
        harness.step(node, [Batch(Kind.READING, "in", batch)], Clock(MIN_TIME))
    spent, timed = time.process_time() - started, readings.height - warm
    size = sum(table.nbytes for table in node.tables.values()) / sensors
    return timed / (spent - sum(fitting)), timed / spent, size


def figure(settings: Settings, measure: Measure) -> str:
    def flags(recording: Recording) -> Flags:
        values = np.column_stack(list(recording.fields.values()))
        verdicts = harness.run(
            settings, harness.series(values, recording.times, fields=list(recording.fields))
        )
        if measure.name.startswith("NAB"):
            return openings(verdicts)
        return np.isin(recording.times, verdicts.filter("outlier")["time"].to_numpy())

    return measure.show(measure.pooled(map(flags, measure.recordings)))


def main() -> None:
    detectors = [name for name, model in node_types().items() if model.gives is Kind.VERDICT]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("types", nargs="*", default=detectors)
    corpora = measures()
    print(
        "| Detector | Readings/s | With refits | Bytes a sensor | NAB | River sites | SKAB (false alarms) |"
    )
    print("|---" * 7 + "|")
    for name in parser.parse_args().types:
        settings = node_types()[name]()
        scoring, whole, size = cost(settings, sensors=20 if settings.fitted else 200)
        scores = " | ".join(figure(settings, measure) for measure in corpora)
        print(f"| `{name}` | {scoring:,.0f} | {whole:,.0f} | {size:,.0f} | {scores} |", flush=True)


if __name__ == "__main__":
    main()
