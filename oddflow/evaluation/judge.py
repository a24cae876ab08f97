"""Scores a flow's verdicts and incidents against labelled history."""

from dataclasses import dataclass
from typing import Literal

import polars as pl

from oddflow.evaluation import scores
from oddflow.evaluation.in_memory import Given, run_in_memory
from oddflow.evaluation.labels import History
from oddflow.flows.model import Flow

Metric = Literal["event", "point", "nab"]


@dataclass(frozen=True)
class Scored:
    point: scores.PointScore
    event: scores.EventScore
    nab: scores.NabScore

    def figure(self, metric: Metric) -> float:
        return {"event": self.event.f1, "point": self.point.f1, "nab": self.nab.score}[metric]


def outcomes(flow: Flow, history: History) -> pl.DataFrame:
    """The labels with `flag` (any field is an outlier) and `alarm` (an incident opened here) beside them."""
    records = run_in_memory(flow, {"readings": Given(readings=history.readings)}, {"detect", "incidents"})
    flags = records["detect"].filter("outlier").select("sensor", "time", flag=True).unique()
    alarms = records["incidents"].filter(state="open").select("sensor", "time", alarm=True).unique()
    joined = history.labels.join(flags, on=["sensor", "time"], how="left", maintain_order="left")
    return joined.join(alarms, on=["sensor", "time"], how="left", maintain_order="left").fill_null(False)


def score(outcome: pl.DataFrame, since: float = 0.0, until: float = 1.0) -> Scored:
    """Pool the sensors' counts, over a part of each one's readings."""
    point, event, nab = scores.PointScore(), scores.EventScore(), scores.NabScore()
    for whole in outcome.partition_by("sensor"):
        first = int(whole.height * since)
        part = whole[first : int(whole.height * until)]
        labels, flags = part["label"].to_numpy(), part["flag"].to_numpy()
        probation = max(scores.nab_probation(whole.height) - first, 0)
        point += scores.point_score(flags, labels)
        event += scores.event_score(flags, labels)
        nab += scores.nab_score(part["alarm"].to_numpy(), scores.runs(labels), probation=probation)
    return Scored(point, event, nab)
