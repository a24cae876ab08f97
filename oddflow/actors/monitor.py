"""Answers questions about one stage of a running flow, for the console and for commands."""

import time
from collections import Counter
from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np
import polars as pl

from oddflow.actors.recent_records import RecentRecords
from oddflow.flows.plan import Plan
from oddflow.node.base import Clock, Node, Processor
from oddflow.node.commands import Action
from oddflow.node.table import Table
from oddflow.records.keys import matches, text_id
from oddflow.records.kinds import COLUMNS, Kind
from oddflow.records.times import DAY, MIN_TIME, NEVER

SAMPLE_ROWS = 8
# Verdicts and predictions that a whole flow keeps for charts, and the least that one node of one shard does.
CHART_ROWS, LEAST_CHART_ROWS = 1_000_000, 50_000


@runtime_checkable
class ListsIncidents(Protocol):
    def recent_incidents(self) -> pl.DataFrame: ...


@runtime_checkable
class MeasuresIncidents(Protocol):
    def shapes(self, sid: int, field: str, start: int, end: int) -> list[dict[str, Any]]: ...


class Monitor:
    """Nothing that it keeps is state: results do not depend on it, and it starts empty with every run."""

    def __init__(
        self, plan: Plan, nodes: Mapping[str, Node[Any]], sensors: Table | None, instances: int, charts: bool
    ) -> None:
        self._plan, self._nodes, self._sensors, self._charts = plan, nodes, sensors, charts
        self._given: Counter[str] = Counter()
        self._samples: dict[str, pl.DataFrame] = {}
        self._watermarks: dict[str, int] = {}
        charted = [
            n for n, node in plan.flow.nodes.items() if node.settings.gives in (Kind.VERDICT, Kind.PREDICTION)
        ]
        room = max(CHART_ROWS // instances // max(len(charted), 1), LEAST_CHART_ROWS)
        self._recent = {
            name: RecentRecords(room, ranked=bool(plan.tasks[name].settings.grouper))
            for name in charted
            if charts and name in nodes
        }

    def see(self, task: str, frame: pl.DataFrame, clock: Clock) -> None:
        """Take note of what a task gave in a step."""
        if clock.watermark < NEVER:
            self._watermarks[task] = clock.watermark
        if self._charts and frame.height and task in self._plan.flow.nodes:
            self._given[task] += frame.height
            earlier = self._samples.get(task) if frame.height < SAMPLE_ROWS else None
            kind = self._plan.tasks[task].settings.gives
            sample = frame.tail(SAMPLE_ROWS)[
                [name for name in COLUMNS[kind or Kind.READING] if name in frame]
            ]
            if earlier is not None:
                sample = pl.concat([earlier, sample], how="diagonal_relaxed").tail(SAMPLE_ROWS)
            self._samples[task] = sample
            if task in self._recent:
                self._recent[task].add(frame)

    def wires(self) -> dict[str, tuple[int, int]]:
        """How many records each node has given here, and its watermark."""
        return {
            n: (self._given[n], mark) for n, mark in self._watermarks.items() if n in self._plan.flow.nodes
        }

    def sample(self, node: str) -> pl.DataFrame | None:
        return self._samples.get(node)

    def search(self, text: str, limit: int) -> tuple[int, list[str]]:
        """How many sensors have this text in their key, and the first of them in alphabetical order."""
        if self._sensors is None:
            return 0, []
        names = self._sensors.labels["sensor"]
        found = names.filter(names.str.contains(f"(?i){pl.escape_regex(text)}")) if text else names
        return len(found), found.bottom_k(limit).to_list()

    def knows(self, sensor: str, pattern: bool) -> int:
        return len(self._rows_of(sensor, pattern))

    def clocks(self, sensor: str, action: str) -> tuple[int, int]:
        """The furthest watermark here, and the time of the newest reading of a command's sensors."""
        watermark = max(self._watermarks.values(), default=MIN_TIME)
        if self._sensors is None:
            return watermark, MIN_TIME
        seen = self._sensors["seen"][self._rows_of(sensor, action in (Action.MUTE, Action.UNDO))]
        # A timestamp far in the future must not put the command off until then.
        return watermark, int(seen[seen <= max(watermark, time.time_ns()) + DAY].max(initial=MIN_TIME))

    def incidents(self) -> dict[str, pl.DataFrame]:
        return {
            n.context.node: n.recent_incidents()
            for n in self._nodes.values()
            if isinstance(n, ListsIncidents)
        }

    def shapes(self, node: str, sensor: str, field: str, start: int, end: int) -> list[dict[str, Any]]:
        own = [n for n in self._nodes.values() if n.context.node == node and isinstance(n, MeasuresIncidents)]
        return [shape for part in own for shape in part.shapes(text_id(sensor), field, start, end)]

    def explain(self, sensor: str) -> dict[str, list[dict[str, Any]]]:
        """What each node says of a sensor; for one that explains nothing, what `oddflow status` shows."""
        found: dict[str, list[dict[str, Any]]] = {}
        for node in self._nodes.values():
            units = node.explain(sensor) or (
                node.inspect(text_id(sensor)) if isinstance(node, Processor) else []
            )
            if units:
                found.setdefault(node.context.node, []).extend(units)
        return found

    def records(self, sensor: str) -> dict[str, pl.DataFrame]:
        """A sensor's latest verdicts and predictions, by node."""
        found = {name: recent.of(text_id(sensor)) for name, recent in self._recent.items()}
        return {name: frame for name, frame in found.items() if frame.height}

    def furthest_from_peers(self, limit: int) -> list[dict[str, Any]]:
        tasks = self._plan.tasks
        names = [
            n for n in self._recent if tasks[n].settings.grouper and tasks[n].settings.gives is Kind.VERDICT
        ]
        return [row for name in names for row in self._recent[name].highest_scores(limit).to_dicts()]

    def follow(self, sensors: list[str]) -> None:
        sids = [text_id(sensor) for sensor in sensors] if self._recent else []
        for recent in self._recent.values():
            recent.follow(sids)

    def _rows_of(self, sensor: str, pattern: bool) -> Any:
        if self._sensors is None:
            return np.zeros(0, np.int64)
        if pattern and set(sensor) & set("*?"):
            return (
                self._sensors.labels.select(matches(pl.col("sensor"), [sensor]).arg_true())
                .to_series()
                .to_numpy()
            )
        return self._sensors.of_sensor(text_id(sensor))
