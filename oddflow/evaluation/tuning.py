"""Chooses a detector and its settings on the earlier part of labelled history, and checks it on the rest."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from oddflow.errors import InputError
from oddflow.evaluation.judge import Metric, outcomes, score
from oddflow.evaluation.labels import History
from oddflow.flows.model import Flow
from oddflow.flows.registry import node_types

# The default first and then outwards, so that a tie goes to the nearest to it.
SENSITIVITIES = (1.0, 0.8, 1.25, 0.6, 1.6, 0.4, 2.2)


@dataclass(frozen=True)
class Trial:
    detector: str
    settings: dict[str, Any]
    tuning: float
    validation: float


def candidates(detectors: list[str], grid: dict[str, list[Any]]) -> Iterator[tuple[str, dict[str, Any]]]:
    for detector in detectors:
        own = {key: values for key, values in grid.items() if key in node_types()[detector].model_fields}
        for values in itertools.product(*own.values()):
            yield detector, dict(zip(own, values, strict=True))


def try_all(
    choices: list[tuple[str, dict[str, Any]]],
    flow_for: Callable[[str, dict[str, Any]], Flow],
    history: History,
    metric: Metric,
    split: float,
) -> Iterator[Trial]:
    """Detection is causal, so one pass gives both figures, and the later part cannot leak into the earlier."""
    flows = [flow_for(detector, settings) for detector, settings in choices]
    blank = history.labels.with_columns(flag=False, alarm=False)
    if not score(blank, until=split).event.events or not score(blank, since=split).event.events:
        raise InputError(
            f"both sides of --split {split:g} need a labelled anomaly; move it, or give more history"
        )
    for (detector, settings), flow in zip(choices, flows, strict=True):
        outcome = outcomes(flow, history)
        earlier, later = score(outcome, until=split), score(outcome, since=split)
        yield Trial(detector, settings, earlier.figure(metric), later.figure(metric))
