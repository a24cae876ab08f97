"""How well `detect.auto` and `incidents` do on public and simulated data, beside two peers.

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
from benchmarks.incidents import dead_sensor_incidents
from benchmarks.peers import PEERS, Peer
from oddflow.evaluation.scores import event_score, nab_score, point_score, runs
from oddflow.node import harness
from oddflow.specs.auto import AutoSettings
from oddflow.specs.incidents import IncidentSettings

Flags = NDArray[np.bool_]

SENSITIVITIES = np.round(np.arange(0.8, 1.31, 0.02), 2).tolist()
SKAB_LEARNS = 400
SKAB_FALSE_ALARMS = 0.135
CLEAN_READINGS, SEEDS = 20_000, range(10_000, 10_005)


def verdicts_of(recording: Recording, **settings: Any) -> pl.DataFrame:
    values = np.column_stack(list(recording.fields.values()))
    readings = harness.series(values, recording.times, fields=list(recording.fields))
    return harness.run(AutoSettings(**settings), readings)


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
    target: str = ""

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
        "NAB standard, as shipped",
        corpora.nab(root),
        lambda flags, labels: nab_score(flags, runs(labels)),
        lambda score: f"{score.score:.1f}",
        ours=lambda recording: openings(verdicts_of(recording)),
        rank=operator.attrgetter("score"),
        thin=held_off,
        target="at least 58",
    )
    skab = Measure(
        f"SKAB F1 (false alarms), `joint: true, learn_for: {SKAB_LEARNS}`",
        corpora.skab(root),
        lambda flags, labels: point_score(flags[SKAB_LEARNS:], labels[SKAB_LEARNS:]),
        lambda score: f"{score.f1:.3f} ({score.false_alarm_rate:.1%})",
        ours=lambda recording: outliers(recording, joint=True, learn_for=SKAB_LEARNS),
        rank=lambda score: score.f1 * (score.false_alarm_rate <= SKAB_FALSE_ALARMS),
        learn_for=SKAB_LEARNS,
        target=f"at least 0.80 (at most {SKAB_FALSE_ALARMS:.1%})",
    )
    intel = Measure("intel-faults, point F1", corpora.intel_faults(root), point_score, _f1)
    wsn = Measure("wsn, point F1", corpora.wsn(root), point_score, _f1)
    return [
        nab,
        Measure("River sites, event F1", corpora.river_sites(root), event_score, _f1, target="at least 0.70"),
        skab,
        intel,
        replace(intel, name="intel-faults, event F1", compare=event_score),
        wsn,
        replace(wsn, name="wsn, event F1", compare=event_score),
    ]


def best_sensitivity(nab: Measure) -> tuple[Any, float]:
    def score(sensitivity: float) -> Any:
        return nab.pooled(openings(verdicts_of(each, sensitivity=sensitivity)) for each in nab.recordings)

    return max(
        ((score(sensitivity), sensitivity) for sensitivity in SENSITIVITIES), key=lambda pair: pair[0].score
    )


def public_table(peers: dict[str, Peer]) -> None:
    print(f"| Corpus | detect.auto | Target |{''.join(f' {name}, best threshold |' for name in peers)}")
    print("|---" * (3 + len(peers)) + "|")
    scored: dict[int, list[Any]] = {}
    for index, measure in enumerate(measures()):
        corpus = measure.recordings
        if id(corpus) not in scored:
            scored[id(corpus)] = [
                [peer(each, measure.learn_for) for each in corpus] for peer in peers.values()
            ]
        others = "".join(
            f" {measure.show(measure.at_best_threshold(scores))} |" for scores in scored[id(corpus)]
        )
        if index == 0:
            best, sensitivity = best_sensitivity(measure)
            print(
                f"| NAB standard, best `sensitivity` ({sensitivity}) | {best.score:.1f} | at least 66 |{others}"
            )
        ours = measure.show(measure.pooled(map(measure.ours, corpus)))
        print(f"| {measure.name} | {ours} | {measure.target} |{others}", flush=True)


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
    print("\n| Figure | detect.auto | Target |\n|---|---|---|")
    rates = {kind: clean_rates(kind) for kind in synthetic.CLEAN}
    incidents = sorted(((rate, kind) for kind, (rate, _) in rates.items()), reverse=True)
    mean, worst = (
        np.mean([rate for rate, _ in incidents]),
        ", ".join(f"{k} {r:.1f}" for r, k in incidents[:3]),
    )
    print(f"| Incidents per 10,000 clean readings, mean of {len(rates)} kinds | {mean:.2f} | at most 1 |")
    print(f"| The same, worst kinds | {worst} | at most 1 |")
    print(
        f"| Clean readings inside the band, worst kind | {min(r for _, r in rates.values()):.2%} | at least 99% |"
    )
    for fault in synthetic.FAULTS:
        short, long = share_found(fault, 300), share_found(fault, 4000)
        print(f"| Found in series of 300; of 4,000: {fault} | {short:.0%}; {long:.0%} | |")
    causes = dead_sensor_incidents()["cause"].cast(pl.String).to_list()
    print(f"| Incidents of Sofia 2040 once dead | {len(causes)} ({', '.join(causes)}) | at most 2 (sensor) |")


if __name__ == "__main__":
    public_table({} if "--no-peers" in sys.argv[1:] else PEERS)
    simulated_table()
