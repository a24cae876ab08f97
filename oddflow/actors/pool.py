"""The actors of a run, and how one step's batches are passed between them.

Only references to batches go through here; the data goes from actor to actor.
"""

import contextlib
import pkgutil
import time
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

from oddflow.actors.backend import Actor, Backend, Pending
from oddflow.actors.checkpoints import SENSOR_REGISTRY, Stored, describe_task
from oddflow.actors.local import LocalBackend
from oddflow.actors.sources import SourceActor
from oddflow.actors.stage import Stage, Step
from oddflow.actors.supervisor import Supervisor
from oddflow.actors.worker import Setup
from oddflow.flows.plan import Layer, Task
from oddflow.node.base import SlicedSource

# Steps in progress beyond one per reader. A slow sink fills them, and the sources wait.
SPARE_STEPS = 2
MAX_READERS = 16


@dataclass(frozen=True)
class Call:
    backend: Backend
    pending: Pending


@dataclass
class StepCalls:
    """The calls of one step, each to end in a report."""

    sources: dict[str, Call] = field(default_factory=dict)
    plans: dict[str, Any] = field(default_factory=dict)
    shards: list[Call] = field(default_factory=list)
    others: list[Call] = field(default_factory=list)


class ActorPool:
    def __init__(self, setup: Setup, backend: Backend) -> None:
        self.setup = setup
        self.backend = backend
        self.sources: dict[str, Actor] = {}
        self.readers: dict[str, list[Actor]] = {}
        self.stages: dict[Layer, list[Actor]] = {}
        self._receivers: dict[Layer, list[list[tuple[Layer, int]]]] = {}
        self._supervisor: Actor | None = None
        # Planning is light, and a thread here answers faster than an actor would.
        self._here = LocalBackend()
        self._backends: dict[Actor, Backend] = {}

    def start(self) -> None:
        setup, routing = self.setup, self.setup.routing
        for task in setup.plan.layer(Layer.SOURCE):
            self._start_source(task)
        if any(task.settings.fitted for task in setup.plan.tasks.values()):
            wanted = setup.plan.flow.runtime.retrainers
            retrainers = routing.shards if wanted == "auto" else wanted
            self._supervisor = self.backend.spawn(
                "Supervisor", Supervisor, setup, self.backend, retrainers, threads=len(routing) + 1
            )
        for layer in Layer:
            if layer is Layer.SHARD or (layer > Layer.SHARD and setup.plan.layer(layer)):
                count, here = setup.instances(layer), layer is Layer.FLEET
                self._receivers[layer] = [setup.receivers(layer, i) for i in range(count)]
                self.stages[layer] = [
                    self._spawn(
                        self.backend, layer.name.title(), Stage, layer, i, count, self._supervisor, here=here
                    )
                    for i in range(count)
                ]

    @property
    def depth(self) -> int:
        return SPARE_STEPS + max((len(readers) for readers in self.readers.values()), default=1)

    @property
    def stage_actors(self) -> list[Actor]:
        return [actor for actors in self.stages.values() for actor in actors]

    @property
    def stateful(self) -> list[Actor]:
        return [*self.sources.values(), *self.stage_actors]

    @property
    def all_actors(self) -> list[Actor]:
        return list(self._backends)

    def call(self, actor: Actor, method: str, *arguments: Any) -> Call:
        return Call(self._backends[actor], actor.call(method, *arguments))

    def call_all(self, actors: list[Actor], method: str, *arguments: Any) -> list[Call]:
        return [self.call(actor, method, *arguments) for actor in actors]

    def stored_tasks(self) -> dict[str, Stored]:
        plan = self.setup.plan
        tasks = {n: describe_task(t, self.setup.instances(t.layer), plan.flow) for n, t in plan.tasks.items()}
        return tasks | {SENSOR_REGISTRY: Stored("", 1, len(self.setup.routing))}

    def launch(self, step: Step, reading: Collection[str], plans: dict[str, Any]) -> StepCalls:
        """Start a step that takes a batch from each of these sources; the sliced ones have been planned."""
        calls, shards = StepCalls(plans=plans), len(self.setup.routing)
        transfers: dict[Layer, list[list[Pending]]] = {
            layer: [[] for _ in actors] for layer, actors in self.stages.items()
        }
        for name in reading:
            if name in plans:
                reader = self.readers[name][step.number % len(self.readers[name])]
                report, *shares = reader.call_many(1 + shards, "fetch", plans[name])
            else:
                report, *shares = self.sources[name].call_many(1 + shards, "read")
            calls.sources[name] = Call(self.backend, report)
            for shard, share in enumerate(shares):
                transfers[Layer.SHARD][shard].append(share)
        for layer, actors in self.stages.items():
            for shard, actor in enumerate(actors):
                receivers = self._receivers[layer][shard]
                call: tuple[Any, ...] = (
                    "step",
                    step if layer is Layer.FLEET else replace(step, captions=()),
                    *transfers[layer][shard],
                )
                report, *given = (
                    actor.call_many(1 + len(receivers), *call) if receivers else [actor.call(*call)]
                )
                (calls.shards if layer is Layer.SHARD else calls.others).append(Call(self.backend, report))
                for (later, index), transfer in zip(receivers, given, strict=True):
                    transfers[later][index].append(transfer)
        return calls

    def relay_logs(self, wait: bool = False) -> None:
        self.backend.relay_logs([*self.all_actors, *filter(None, [self._supervisor])], wait)

    def stop(self, grace: float) -> None:
        """Give the actors a moment to close their nodes, and end them."""
        calls = self.call_all(self.all_actors, "close")
        if self._supervisor:
            calls.append(Call(self.backend, self._supervisor.call("close")))
        deadline = time.monotonic() + grace
        with contextlib.suppress(Exception):
            if all(call.backend.done(call.pending, max(deadline - time.monotonic(), 0)) for call in calls):
                self.relay_logs(wait=True)
        for actor in filter(None, [*self.all_actors, self._supervisor]):
            actor.kill()

    def _start_source(self, task: Task) -> None:
        if issubclass(pkgutil.resolve_name(task.settings.implementation), SlicedSource):
            self.sources[task.name] = self._spawn(self._here, "Planner", SourceActor, task)
            self.readers[task.name] = [
                self._spawn(self.backend, "Source", SourceActor, task, 1 + i)
                for i in range(min(self.setup.routing.shards, MAX_READERS))
            ]
        else:
            self.sources[task.name] = self._spawn(self.backend, "Source", SourceActor, task, here=True)

    def _spawn(self, backend: Backend, name: str, create: type, *arguments: Any, here: bool = False) -> Actor:
        actor = backend.spawn(name, create, self.setup, *arguments, here=here)
        self._backends[actor] = backend
        return actor
