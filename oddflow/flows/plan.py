"""Lays a flow's nodes out as tasks, in the layers of actors that run them."""

from dataclasses import dataclass, replace
from enum import IntEnum
from graphlib import TopologicalSorter

from oddflow.flows.model import Flow
from oddflow.node.settings import Settings
from oddflow.records.kinds import Kind


class Layer(IntEnum):
    """Records only move to the same layer or a later one."""

    SOURCE = 0
    SHARD = 1
    GROUP = 2  # divided by group, where the others are divided by sensor
    PREDICTOR = 3
    FLEET = 4  # one actor: mergers, and sinks that cannot be divided
    SINK = 5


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
    # It is a node's part in the group actors, or is fed by one.
    after_groups: bool = False
    summary_interval: int = 0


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
        after_groups = any(tasks[upstream].after_groups for upstream in inputs)
        layer = max([layer, *(tasks[upstream].layer for upstream in inputs)])
        layer = max(layer, Layer.PREDICTOR) if after_groups else layer
        after_groups |= layer is Layer.GROUP
        pushed = settings.pushed or any(tasks[upstream].pushed for upstream in inputs)
        tasks[name] = Task(name, node, settings, layer, tuple(inputs), merger, pushed, after_groups)
        return name

    for name in TopologicalSorter(needs).static_order():
        settings, inputs = flow.nodes[name].settings, needs[name]
        ordered = sorted(n for n in inputs if tasks[n].settings.gives is Kind.READING and not tasks[n].pushed)
        if len(ordered) > 1 and settings.role != "sink":
            joined = add("+".join(ordered), name, InterleaveSettings(), Layer.SHARD, ordered)
            inputs = [joined, *(upstream for upstream in inputs if upstream not in ordered)]
        if settings.merger:
            # What comes from the groups has an instance of its own, so that the rest need not leave the shards.
            direct = [upstream for upstream in inputs if not tasks[upstream].after_groups] or inputs
            parts = [add(f"{name}:shards", name, settings, _layer(settings), direct)]
            if summaries := [upstream for upstream in inputs if upstream not in direct]:
                interval = max(tasks[upstream].settings.summary_interval() for upstream in summaries)
                tasks[parts[0]] = replace(tasks[parts[0]], summary_interval=interval)
                parts.append(
                    add(f"{name}:groups", name, settings.for_summaries(), Layer.PREDICTOR, summaries)
                )
            add(name, name, settings, Layer.FLEET, parts, merger=True)
        elif settings.grouper:
            add(
                name,
                name,
                settings,
                Layer.GROUP,
                [add(f"{name}:shards", name, settings, Layer.SHARD, inputs)],
            )
        else:
            add(name, name, settings, _layer(settings), inputs)
    return Plan(flow, tasks)


def _layer(settings: Settings) -> Layer:
    return Layer.FLEET if settings.role == "sink" and not settings.parallel else Layer[settings.role.upper()]
