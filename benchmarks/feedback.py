"""What one `false-alarm` does: `python -m benchmarks.feedback [SERIES [SEED]]`.

Each series has a harmless event that recurs at odd times, in a size and length that vary by up to a quarter. Its first
alarm is called false once it has closed. Later come real faults. An alarm is an incident of `warning` or worse.
"""

import sys
from collections import Counter
from dataclasses import dataclass

import numpy as np
import polars as pl

from oddflow.flows.registry import node_types
from oddflow.node import harness
from oddflow.node.base import Clock, Context, build
from oddflow.node.commands import Action, Command, Commands
from oddflow.records.frames import Batch
from oddflow.records.keys import text_id
from oddflow.records.kinds import Kind
from oddflow.records.times import MINUTE
from oddflow.specs.incidents import IncidentSettings

READINGS, QUIET_START, FAULTS_FROM, EVERY = 7000, 1200, 2400, 5 * MINUTE
HARMLESS = {
    "spike": lambda x: (x < 0.3) * 1.0,
    "plateau": lambda x: np.ones_like(x),
    "dip that recovers": lambda x: -np.exp(-3 * x),
    "bump": lambda x: np.sin(np.pi * (0.1 + 0.8 * x)),
    "swing": lambda x: np.sin(2 * np.pi * (0.08 + 0.84 * x)),
}
FAULTS = ("larger", "longer", "opposite", "ramp", "noise", "frozen")


@dataclass
class Outcome:
    """Events that raised an alarm, by kind, without and with the feedback."""

    before: Counter[str]
    after: Counter[str]

    def kept(self, kinds: object) -> float:
        return sum(self.after[kind] for kind in kinds) / sum(self.before[kind] for kind in kinds)


def planted(number: int, seed: int) -> tuple[pl.DataFrame, list[tuple[str, str, int, int]]]:
    """One sensor's readings, and its events as sensor, kind, first and last reading."""
    random, sensor = np.random.default_rng([seed, number]), f"s{number}"
    harmless = list(HARMLESS)[number % len(HARMLESS)]
    cycle = random.choice([0, 3, 8]) * np.sin(2 * np.pi * np.arange(READINGS) / 288)
    values = 50 + cycle + random.normal(size=READINGS)
    size, length = random.uniform(15, 40), random.uniform(5, 20)
    events, at = [], QUIET_START
    while at < READINGS - 300:
        kind = str(random.choice(FAULTS)) if at > FAULTS_FROM and random.random() < 0.3 else harmless
        count = round(length * random.uniform(0.75, 1.25))
        count = {"longer": 5 * count, "ramp": 60, "noise": 50, "frozen": 60}.get(kind, count)
        x, span = np.arange(count) / count, slice(at, at + count)
        usual = HARMLESS[harmless](x) * size * random.uniform(0.75, 1.25)
        way = np.sign(usual[0]) * size
        values[span] += {
            "larger": 3 * usual,
            "longer": np.full(count, way),
            "opposite": np.full(count, -way),
            "ramp": 3 * way * x,
            "noise": random.normal(0, size / 2, count),
            "frozen": values[at] - values[span],
        }.get(kind, usual)
        events.append((sensor, kind, at, at + count))
        at += count + int(random.integers(100, 600))
    return harness.series(values.round(2), EVERY * np.arange(READINGS), sensor), events


def incidents_of(verdicts: pl.DataFrame, commands: list[Command]) -> tuple[pl.DataFrame, object]:
    settings = IncidentSettings(storm_sensors=None)
    node, merger = harness.make(settings), build(settings, Context(), merger=True)
    node.commands, clock = Commands(commands), Clock(READINGS * EVERY, final=True)
    events = node.process([Batch(Kind.VERDICT, "detect", verdicts)], clock)
    merger.process([Batch(Kind.INCIDENT, "incidents", events)], clock)
    return merger.recent_incidents().filter(pl.col("severity") != "info").sort("start"), node


def measure(count: int, seed: int = 0, detector: str = "detect.auto") -> Outcome:
    readings, lists = zip(*(planted(number, seed) for number in range(count)), strict=True)
    verdicts = harness.run(node_types()[detector](), pl.concat(readings))
    events = pl.DataFrame(
        [e for own in lists for e in own], ["sensor", "event", "first", "last"], orient="row"
    )
    events = events.with_columns(pl.col("first", "last") * EVERY)
    during = (pl.col("start") <= pl.col("last") + 10 * EVERY) & (
        pl.col("end").fill_null(2**62) >= pl.col("first")
    )
    alarms, node = incidents_of(verdicts, [])
    hits = events.join(alarms, on="sensor").filter(during).sort("start")
    marked = hits.filter(pl.col("event").is_in(list(HARMLESS)), state="closed").unique("sensor", keep="first")
    commands = [
        Command(
            number,
            Action.FALSE_ALARM,
            time,
            sensor=sensor,
            shapes=node.shapes(text_id(sensor), "value", *span),
        )
        for number, (time, sensor, *span) in enumerate(marked.select("time", "sensor", "start", "end").rows())
    ]
    later = events.join(marked.select("sensor", told="time"), on="sensor").filter(
        pl.col("first") > pl.col("told")
    )

    def alarmed(chosen: pl.DataFrame, found: pl.DataFrame) -> pl.DataFrame:
        return (
            chosen.join(found, on="sensor").filter(during).unique(["sensor", "first"]).select(later.columns)
        )

    before, taught = alarmed(later, alarms), incidents_of(verdicts, commands)[0]
    # A fault that only the feedback brings to light must not make up for one that is lost.
    counted = pl.concat(
        [before.filter(pl.col("event").is_in(FAULTS)), later.filter(~pl.col("event").is_in(FAULTS))]
    )
    return Outcome(Counter(before["event"]), Counter(alarmed(counted, taught)["event"]))


def main(count: int = 200, seed: int = 0) -> None:
    outcome = measure(count, seed)
    print("| Event | Alarms without feedback | After one false-alarm |\n|---|---|---|")
    for kind in (*HARMLESS, *FAULTS):
        print(
            f"| {'fault' if kind in FAULTS else 'harmless'}: {kind} | {outcome.before[kind]} | {outcome.after[kind]} |"
        )
    print(
        f"\nHarmless alarms removed: {1 - outcome.kept(HARMLESS):.1%}. Faults still found: {outcome.kept(FAULTS):.1%}."
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
