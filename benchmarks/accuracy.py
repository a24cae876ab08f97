"""How well `detect.auto` and `incidents` do on NAB, SKAB, Sofia and simulated series, beside two peers.

`--no-peers` leaves out the peers, which take most of the time.
"""

import operator
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from benchmarks import corpora, synthetic
from benchmarks.corpora import Recording
from benchmarks.data import data_dir
from benchmarks.incidents import dead_sensor_incidents, sofia_rates
from benchmarks.rivals import Peer, half_space_trees, z_score
from oddflow.evaluation.scores import event_score, nab_score, point_score, runs
from oddflow.methods.auto.parameters import VIEWS
from oddflow.node import harness
from oddflow.node.base import Clock
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.specs.auto import AutoSettings
from oddflow.specs.incidents import IncidentSettings

Flags = NDArray[np.bool_]

SKAB_LEARNS = 400
SKAB_FALSE_ALARMS = 0.135
CLEAN_READINGS, SEEDS = 20_000, range(10_000, 10_005)


def verdicts_of(recording: Recording, views: NDArray[np.void] = VIEWS, **settings: Any) -> pl.DataFrame:
    values = np.column_stack(list(recording.fields.values()))
    readings = harness.series(values, recording.times, fields=list(recording.fields))
    detector = harness.make(AutoSettings(**settings))
    detector.views = views
    return harness.step(detector, [Batch(Kind.READING, "in", readings)], Clock(int(recording.times.max())))


def outliers(recording: Recording, **settings: Any) -> Flags:
    """Whether any field of each reading is an outlier."""
    return (
        verdicts_of(recording, **settings)["outlier"].to_numpy().reshape(len(recording.times), -1).any(axis=1)
    )


def openings(verdicts: pl.DataFrame, **settings: Any) -> Flags:
    """One flag per incident of a series, at the reading that opened it; for silence, at the next reading."""
    opened = harness.run(IncidentSettings(**settings), verdicts).filter(state="open")["time"].to_numpy()
    rows = np.searchsorted(np.maximum.accumulate(verdicts["time"].to_numpy()), opened)
    return np.isin(np.arange(verdicts.height), rows)


def held_off(flags: Flags) -> Flags:
    """A peer's flags, thinned as `incidents` thins outliers."""
    rows, quiet = np.flatnonzero(flags), IncidentSettings().close_after.readings
    return np.isin(np.arange(len(flags)), rows[np.diff(rows, prepend=-quiet - 1) > quiet])


@dataclass(frozen=True)
class Measure:
    """One way to score one corpus."""

    name: str
    recordings: list[Recording]
    compare: Callable[[Flags, Flags], Any]
    show: Callable[[Any], str]
    ours: Callable[[Recording], Flags] = outliers
    rank: Callable[[Any], float] = operator.attrgetter("f1")
    thin: Callable[[Flags], Flags] = np.asarray
    learn_for: int | None = None

    def pooled(self, flags: Iterable[Flags]) -> Any:
        pairs = zip(flags, self.recordings, strict=True)
        return reduce(operator.add, (self.compare(flagged, recording.labels) for flagged, recording in pairs))

    def at_best_threshold(self, scores: list[NDArray[np.float64]]) -> Any:
        thresholds = np.unique(np.quantile(np.concatenate(scores), 1 - np.geomspace(1e-5, 0.9, 80)))
        return max(
            (self.pooled(self.thin(each >= level) for each in scores) for level in thresholds), key=self.rank
        )


def _f1(score: Any) -> str:
    return f"{score.f1:.3f}"


def measures() -> list[Measure]:
    root = data_dir()
    nab = Measure(
        "NAB standard",
        corpora.nab(root),
        lambda flags, labels: nab_score(flags, runs(labels)),
        lambda score: f"{score.score:.1f}",
        ours=lambda recording: openings(verdicts_of(recording)),
        rank=operator.attrgetter("score"),
        thin=held_off,
    )
    skab = Measure(
        f"SKAB F1 (false alarms), `joint: true, learn_for: {SKAB_LEARNS}`",
        corpora.skab(root),
        lambda flags, labels: point_score(flags[SKAB_LEARNS:], labels[SKAB_LEARNS:]),
        lambda score: f"{score.f1:.3f} ({score.false_alarm_rate:.1%})",
        ours=lambda recording: outliers(recording, joint=True, learn_for=SKAB_LEARNS),
        rank=lambda score: score.f1 * (score.false_alarm_rate <= SKAB_FALSE_ALARMS),
        learn_for=SKAB_LEARNS,
    )
    return [nab, Measure("River sites, event F1", corpora.river_sites(root), event_score, _f1), skab]


def nab_over_starts(recordings: list[Recording], starts: Iterable[int] = range(8), **settings: Any) -> float:
    """The score moves by several points with the row at which the files start, so it is averaged over that."""

    def score(recording: Recording, start: int) -> Any:
        fields = {name: values[start:] for name, values in recording.fields.items()}
        rest = replace(recording, times=recording.times[start:], fields=fields)
        return nab_score(openings(verdicts_of(rest, **settings)), runs(recording.labels[start:]))

    return float(
        np.mean([reduce(operator.add, (score(each, start) for each in recordings)).score for start in starts])
    )


def public_table(peers: dict[str, Peer]) -> None:
    print(f"| Corpus | detect.auto |{''.join(f' {name}, best threshold |' for name in peers)}")
    print("|---" * (2 + len(peers)) + "|")
    nab, _, *others = measures()
    for measure in (nab, *others):
        scored = [[peer(each, measure.learn_for) for each in measure.recordings] for peer in peers.values()]
        theirs = "".join(f" {measure.show(measure.at_best_threshold(scores))} |" for scores in scored)
        ours = measure.show(measure.pooled(map(measure.ours, measure.recordings)))
        print(f"| {measure.name} | {ours} |{theirs}", flush=True)
    for lean in (False, True):
        mean = nab_over_starts(nab.recordings, lean=lean)
        print(f"| NAB, mean of eight starts{', `lean: true`' * lean} | {mean:.1f} |{' |' * len(peers)}")


def clean_rates(kind: str) -> tuple[float, float]:
    """Incidents per 10,000 readings, and the share of scored readings inside the band."""
    incidents, inside = 0, []
    for seed in SEEDS:
        times, values = synthetic.CLEAN[kind](np.random.default_rng(seed), CLEAN_READINGS)
        verdicts = harness.run(AutoSettings(), harness.series(values, times))
        # Reporting a long gap as silence is right, and is not the detector's doing.
        incidents += int(openings(verdicts, silent_after=None).sum())
        inside.append(verdicts.select(pl.col("value").is_between("lower", "upper").mean()).item())
    return 10_000 * incidents / (CLEAN_READINGS * len(SEEDS)), float(np.mean(inside))


def share_found(fault: str, length: int) -> float:
    found = []
    for base in synthetic.ORDINARY:
        for seed in SEEDS:
            times, values, labels = synthetic.faulty(fault, base, np.random.default_rng(seed), length)
            flags = outliers(Recording(base, times, {"value": values}, labels))
            found += [flags[first : last + 1].any() for first, last in runs(labels)]
    return float(np.mean(found))


def simulated_table() -> None:
    print("\n| Figure | detect.auto |\n|---|---|")
    rates = {kind: clean_rates(kind) for kind in synthetic.CLEAN}
    incidents = sorted(((rate, kind) for kind, (rate, _) in rates.items()), reverse=True)
    mean, worst = (
        np.mean([rate for rate, _ in incidents]),
        ", ".join(f"{k} {r:.1f}" for r, k in incidents[:3]),
    )
    print(f"| Incidents per 10,000 clean readings, mean of {len(rates)} kinds | {mean:.2f} |")
    print(f"| The same, worst kinds | {worst} |")
    print(f"| Clean readings inside the band, worst kind | {min(r for _, r in rates.values()):.2%} |")
    for fault in synthetic.FAULTS:
        short, long = share_found(fault, 300), share_found(fault, 4000)
        print(f"| Found in series of 300; of 4,000: {fault} | {short:.0%}; {long:.0%} |")
    causes = dead_sensor_incidents()["cause"].cast(pl.String).to_list()
    print(f"| Incidents of Sofia 2040 once dead | {len(causes)} ({', '.join(causes)}) |")
    weekly, first_day = sofia_rates()
    print(f"| Sofia: grave incidents per sensor and week; on its first day | {weekly:.2f}; {first_day:.2f} |")


if __name__ == "__main__":
    public_table(
        {} if "--no-peers" in sys.argv[1:] else {"HalfSpaceTrees": half_space_trees, "z-score": z_score}
    )
    simulated_table()
