"""Lays a flow's nodes out as tasks, in the layers of actors that run them."""

from dataclasses import dataclass
from enum import IntEnum
from graphlib import TopologicalSorter

from oddflow.flows.model import Flow
from oddflow.node.settings import Settings
from oddflow.records.kinds import Kind


class Layer(IntEnum):
    """Records only move to the same layer or a later one."""

    SOURCE = 0
    SHARD = 1
    PREDICTOR = 2
    FLEET = 3  # one actor: mergers, and sinks that cannot be divided
    SINK = 4


class InterleaveSettings(Settings):
    implementation = "oddflow.methods.interleave:Interleave"
    role = "shard"
    gives = Kind.READING


@dataclass(frozen=True)
class Task:
    name: str
    node: str
    settings: Settings
    layer: Layer
    inputs: tuple[str, ...] = ()
    merger: bool = False
    # Fed by a pushed source, whose clock is unknown until something is sent.
    pushed: bool = False


@dataclass(frozen=True)
class Plan:
    flow: Flow
    tasks: dict[str, Task]  # each after its inputs

    def layer(self, layer: Layer) -> list[Task]:
        return [task for task in self.tasks.values() if task.layer is layer]

    @property
    def interleaves(self) -> bool:
        return any(isinstance(task.settings, InterleaveSettings) for task in self.tasks.values())


def plan_flow(flow: Flow) -> Plan:
    needs = {name: flow.reading_inputs(name) for name in flow.nodes}
    for node in flow.nodes.values():
        for detector in node.settings.retrains():
            needs[detector].append(node.name)
    tasks: dict[str, Task] = {}

    def add(
        name: str, node: str, settings: Settings, layer: Layer, inputs: list[str], merger: bool = False
    ) -> str:
        layer = max([layer, *(tasks[upstream].layer for upstream in inputs)])
        pushed = settings.pushed or any(tasks[upstream].pushed for upstream in inputs)
        tasks[name] = Task(name, node, settings, layer, tuple(inputs), merger, pushed)
        return name

    for name in TopologicalSorter(needs).static_order():
        settings, inputs = flow.nodes[name].settings, needs[name]
        ordered = sorted(n for n in inputs if tasks[n].settings.gives is Kind.READING and not tasks[n].pushed)
        if len(ordered) > 1 and settings.role != "sink":
            joined = add("+".join(ordered), name, InterleaveSettings(), Layer.SHARD, ordered)
            inputs = [joined, *(upstream for upstream in inputs if upstream not in ordered)]
        if settings.merger:
            shards = add(f"{name}:shards", name, settings, _layer(settings), inputs)
            add(name, name, settings, Layer.FLEET, [shards], merger=True)
        else:
            add(name, name, settings, _layer(settings), inputs)
    return Plan(flow, tasks)


def _layer(settings: Settings) -> Layer:
    return Layer.FLEET if settings.role == "sink" and not settings.parallel else Layer[settings.role.upper()]
