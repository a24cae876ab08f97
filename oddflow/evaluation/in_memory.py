"""Runs a flow in memory: given readings in place of its sources, and lists in place of its sinks."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from pydantic import ConfigDict

from oddflow.actors.run import Run
from oddflow.flows.model import Flow, FlowNode
from oddflow.node.base import Chunk, Clock, Context, Sink, Source, build
from oddflow.node.settings import Settings
from oddflow.records import frames
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.records.times import MIN_TIME


class Given(Settings):
    model_config = ConfigDict(arbitrary_types_allowed=True)
    implementation = f"{__name__}:GivenSource"
    role = "source"
    gives = Kind.READING

    readings: pl.DataFrame  # in time order
    # The clock runs on to here after the last reading.
    until: int = MIN_TIME


class GivenSource(Source[Given]):
    def read(self) -> Chunk:
        readings, start = self.settings.readings, self.memory.get("row", 0)
        if readings.is_empty():
            return Chunk(readings, Clock(self.settings.until, final=True))
        times = readings["time"].to_numpy()
        last = int(times[min(start + self.context.batch_size, len(times)) - 1])
        end = self.memory["row"] = int(np.searchsorted(times, last, side="right"))
        final = end == len(times)
        return Chunk(readings[start:end], Clock(max(last, self.settings.until) if final else last, final))


class Kept(Settings):
    implementation = f"{__name__}:KeepingSink"
    role = "sink"
    takes = frozenset(Kind)

    into: Any  # a list of batches, which is shared as the flow runs in this process
    in_place_of: Settings | None = None


class KeptWithEscalations(Kept):
    sees_escalations = True


class KeepingSink(Sink[Kept]):
    def __init__(self, settings: Kept, context: Context) -> None:
        super().__init__(settings, context)
        replaced = settings.in_place_of
        self._replaced: Sink[Any] | None = build(replaced, context) if replaced else None

    def trim(self, batch: Batch) -> pl.DataFrame:
        return self._replaced.trim(batch) if self._replaced else batch.frame

    def write(self, batch: Batch) -> None:
        self.settings.into.append(batch)


def run_in_memory(flow: Flow, sources: dict[str, Given], wanted: set[str]) -> dict[str, pl.DataFrame]:
    """The public columns of what each wanted node gives; of a sink, what it would write."""
    kept: dict[str, list[Batch]] = {name: [] for name in flow.nodes}
    nodes = {}
    for name, node in flow.nodes.items():
        if node.settings.role == "source":
            node = replace(node, settings=sources.get(name) or Given(readings=frames.empty(Kind.READING)))
        if node.settings.role == "sink":
            keeper = KeptWithEscalations if node.settings.sees_escalations else Kept
            node = replace(node, settings=keeper(into=kept[name], in_place_of=node.settings))
        elif name in wanted:
            nodes[f"_{name}"] = FlowNode(f"_{name}", Kept(into=kept[name]))
            node = replace(node, wires=(*node.wires, f"_{name}"))
        nodes[name] = node
    Run(replace(flow, nodes=nodes, state=None)).execute()
    return {name: _public(kept[name], kinds_at(flow, name)) for name in wanted}


def kinds_at(flow: Flow, name: str) -> list[Kind]:
    producers = flow.inputs(name) if flow.nodes[name].settings.role == "sink" else [name]
    return [kind for kind in Kind if any(flow.nodes[node].settings.gives is kind for node in producers)]


def _public(batches: list[Batch], kinds: list[Kind]) -> pl.DataFrame:
    blanks = [Batch(kind, "", frames.empty(kind)) for kind in kinds]
    parts = [batch.public().cast({frames.MARKS: pl.String}) for batch in (*blanks, *batches)]
    return pl.concat(parts, how="diagonal")
