"""The actor that runs one layer of a flow for its share of the sensors, or of the groups."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from oddflow.actors.backend import Actor
from oddflow.actors.checkpoints import SENSOR_REGISTRY
from oddflow.actors.monitor import Monitor
from oddflow.actors.output import Output
from oddflow.actors.sensor_registry import SensorRegistry
from oddflow.actors.supervisor import FitClient
from oddflow.actors.worker import Report, Setup, Worker, errors_naming
from oddflow.flows.plan import Layer, Task
from oddflow.node.base import Clock, Context, Health, Processor, Sink
from oddflow.node.state import stack
from oddflow.records.frames import Batch, without_withheld
from oddflow.records.times import MIN_TIME


@dataclass(frozen=True)
class Step:
    number: int
    # How many sensors each shard may have.
    allowances: Sequence[int]
    # The run is stopping and keeps no state, so the input counts as ended.
    ending: bool = False
    health: Health | None = None
    captions: Sequence[pl.DataFrame] = ()


def earliest(clocks: Iterable[Clock]) -> Clock:
    """An input that has ended holds nothing back."""
    clocks = list(clocks)
    running = [clock.watermark for clock in clocks if not clock.final]
    if not running:
        return Clock(max((clock.watermark for clock in clocks), default=MIN_TIME), True)
    return Clock(min(running), False, min(clock.silent_until for clock in clocks if not clock.final))


class Stage(Worker):
    def __init__(
        self, setup: Setup, layer: Layer, index: int, instances: int, supervisor: Actor | None
    ) -> None:
        super().__init__(setup, setup.plan.layer(layer), index, instances)
        plan = setup.plan
        self._layer, self._receivers = layer, setup.receivers(layer, index)
        self._registry = None
        if layer is Layer.SHARD:
            context = Context(node="runtime", evict_after=plan.flow.runtime.evict_after)
            self._registry = self.nodes[SENSOR_REGISTRY] = SensorRegistry(
                context, plan.flow.runtime.max_fields
            )
        # Readings that go straight to a later layer pass through the shard.
        own = [task.name for task in self.tasks + (plan.layer(Layer.SOURCE) if self._registry else [])]
        self._exports = [
            (name, task)
            for task in plan.tasks.values()
            if task.layer > layer
            for name in task.inputs
            if name in own
        ]
        self._trimmers = {
            task.name: setup.build(task) for _, task in self._exports if task.settings.role == "sink"
        }
        fitted = {
            task.node: self._processor(task)
            for task in self.tasks
            if task.settings.fitted and (layer is Layer.GROUP) == bool(task.settings.grouper)
        }
        self._fits = FitClient(supervisor, (layer, index), fitted) if supervisor and fitted else None
        self._clocks = {task.name: Clock(MIN_TIME) for task in plan.layer(Layer.SOURCE) if self._registry}
        self._watermarks: dict[str, int] = {}
        sensors = self._registry.sensors if self._registry else None
        self._monitor = Monitor(plan, self.nodes, sensors, instances, setup.charts)

    def step(self, step: Step, *transfers: list[Output]) -> Report | list[Any]:
        """The step's report, then what goes to each of its receivers, if it has any."""
        with self.in_order(step.number):
            outputs = self._receive(step, transfers)
            if self._fits:
                self._fits.receive(idle=not any(output.frame.height for output in outputs.values()))
            for task in self.tasks:
                with errors_naming(task.node):
                    self._run(task, step, outputs)
            if self._fits:
                self._fits.send()
            for output in outputs.values():
                if output.consumer is None:
                    self._monitor.see(output.task, output.frame, output.clock)
            exported = self._export(outputs)
        report = self.report()
        report.final = all(clock.final for clock in self._clocks.values())
        report.waiting = sum(node.waiting() for node in self.nodes.values() if isinstance(node, Processor))
        report.sensors = self._registry.active if self._registry else 0
        return [report, *exported] if exported else report

    def inspect(self, sid: int) -> dict[str, list[dict[str, Any]]]:
        processors = [node for node in self.nodes.values() if isinstance(node, Processor)]
        return {node.context.node: found for node in processors if (found := node.inspect(sid))}

    def ask(self, question: str, *arguments: Any) -> Any:
        """The answer of one of `Monitor`'s methods."""
        return getattr(self._monitor, question)(*arguments)

    def some_sensors(self) -> list[str]:
        return self._registry.sensors.labels["sensor"].head(3).to_list() if self._registry else []

    def _processor(self, task: Task) -> Processor[Any]:
        node = self.nodes[task.name]
        assert isinstance(node, Processor)
        return node

    def _receive(self, step: Step, transfers: Sequence[list[Output]]) -> dict[tuple[str, str | None], Output]:
        arrived = defaultdict(list)
        for transfer in transfers:
            for output in transfer:
                arrived[output.task, output.consumer].append(output)
        outputs = {}
        for (name, consumer), parts in arrived.items():
            frame = stack([part.frame for part in parts])
            self._clocks[name] = earliest(part.clock for part in parts)
            if self._registry:
                frame = self._registry.admit(frame, step.allowances[self.index])
            outputs[name, consumer] = Output(name, frame, self._clocks[name], consumer)
        if self._registry:
            sources = [task.name for task in self.setup.plan.layer(Layer.SOURCE)]
            if step.ending:
                self._clocks |= {name: replace(self._clocks[name], final=True) for name in sources}
            self._registry.evict(self._clock(SENSOR_REGISTRY, sources).watermark)
        return outputs

    def _clock(self, name: str, inputs: Sequence[str]) -> Clock:
        clocks = {upstream: self._clocks[upstream] for upstream in inputs if upstream in self._clocks}
        known = [
            c for n, c in clocks.items() if c.watermark > MIN_TIME or not self.setup.plan.tasks[n].pushed
        ]
        self._watermarks[name] = max(earliest(known).watermark, self._watermarks.get(name, MIN_TIME))
        final = all(clock.final for clock in clocks.values())
        return Clock(self._watermarks[name], final, earliest(known).silent_until)

    def _batch(self, output: Output, consumer: Task) -> Batch:
        producer = self.setup.plan.tasks[output.task]
        assert producer.settings.gives is not None
        frame = output.frame if consumer.settings.sees_escalations else without_withheld(output.frame)
        return Batch(producer.settings.gives, producer.node, frame)

    def _run(self, task: Task, step: Step, outputs: dict[tuple[str, str | None], Output]) -> None:
        node, clock = self.nodes[task.name], self._clock(task.name, task.inputs)
        inputs = [outputs.get((name, task.name)) or outputs.get((name, None)) for name in task.inputs]
        inputs = [output for output in inputs if output and output.frame.height]
        if isinstance(node, Sink):
            for output in filter(None, inputs):
                batch = self._batch(output, task)
                batch = batch if output.consumer else replace(batch, frame=node.trim(batch))
                if batch.frame.height:
                    node.write(batch)
            node.advance(clock)
            if step.health and self.index == 0:
                node.report(step.health)
            return
        processor = self._processor(task)
        for captions in step.captions if task.merger else ():
            processor.take_captions(captions)
        frame = processor.process([self._batch(output, task) for output in filter(None, inputs)], clock)
        if (held := processor.held_since()) is not None:
            clock = replace(
                clock, watermark=min(clock.watermark, held - 1), final=clock.final and not processor.waiting()
            )
        for table in processor.tables.values():
            table.evict(clock.watermark)
        self._clocks[task.name] = clock
        outputs[task.name, None] = Output(task.name, frame, clock)

    def _export(self, outputs: dict[tuple[str, str | None], Output]) -> list[list[Output]]:
        transfers: dict[tuple[Layer, int], list[Output]] = {receiver: [] for receiver in self._receivers}
        for name, consumer in self._exports:
            output = outputs.get((name, None)) or Output(name, pl.DataFrame(), self._clocks[name])
            frame = output.frame
            if consumer.name in self._trimmers and frame.height:
                frame = self._trimmers[consumer.name].trim(self._batch(output, consumer))
            receivers = [receiver for receiver in transfers if receiver[0] is consumer.layer]
            shares = [frame] * len(receivers)
            if len(receivers) > 1 and frame.height:
                routing = self.setup.routing
                shares = (
                    routing.split(frame)
                    if self._layer is Layer.GROUP
                    else routing.groups.split(frame, "group")
                )
            for receiver, share in zip(receivers, shares, strict=True):
                transfers[receiver].append(Output(name, share, self._clocks[name], consumer.name))
        return list(transfers.values())
