"""What every actor that holds nodes does with them: restore, open, save and close."""

import contextlib
import errno
import time
import zipfile
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from oddflow.actors.archive import read_state, write_state
from oddflow.actors.backend import ActorLost
from oddflow.actors.checkpoints import SENSOR_REGISTRY, Damaged, Manifest, state_file
from oddflow.actors.routing import Routing
from oddflow.actors.store import Store
from oddflow.errors import OddflowError, RunError
from oddflow.flows.plan import Layer, Plan, Task
from oddflow.node.base import Backlog, Clock, Context, Node, Sink, build
from oddflow.node.commands import Command, Commands
from oddflow.node.state import State, merge
from oddflow.records.compiled import Array
from oddflow.records.kinds import Kind


@dataclass(frozen=True)
class Setup:
    """What all actors of a run are told."""

    plan: Plan
    routing: Routing
    store: Store | None
    # On the machine of the run; each node has a folder below it.
    work_folder: Path
    continued: bool = False
    # Whether stages keep their latest records for the console's charts.
    charts: bool = False

    def context(self, task: Task, index: int = 0, instances: int = 1) -> Context:
        flow = self.plan.flow
        kinds = frozenset(kind for name in task.inputs if (kind := self.plan.tasks[name].settings.gives))
        return Context(
            flow=flow.name,
            node=task.node,
            timezone=flow.timezone,
            inputs=kinds,
            origins=tuple(self.plan.tasks[name].node for name in task.inputs),
            batch_size=flow.runtime.batch_for(self.routing.shards),
            evict_after=flow.runtime.evict_after,
            folder=self.work_folder / task.node,
            continued=self.continued,
            summary_interval=task.summary_interval,
            further_columns=Kind.PREDICTION in kinds and self._has_further_columns(task),
            index=index,
            instances=instances,
        )

    def _has_further_columns(self, task: Task) -> bool:
        inputs = [self.plan.tasks[name] for name in task.inputs]
        return any(
            upstream.settings.further_columns or self._has_further_columns(upstream)
            for upstream in inputs
            if upstream.settings.gives is Kind.PREDICTION
        )

    def build(self, task: Task, index: int = 0, instances: int = 1) -> Any:
        with errors_naming(task.node):
            context = self.context(task, index, instances)
            return build(task.settings, context, task.merger, task.layer is Layer.GROUP)

    def instances(self, layer: Layer) -> int:
        if layer in (Layer.SOURCE, Layer.FLEET):
            return 1
        return len(self.routing.groups if layer is Layer.GROUP else self.routing)

    def receivers(self, layer: Layer, index: int) -> list[tuple[Layer, int]]:
        """The actors to which this one sends at every step: all on the way to and from groups, otherwise one."""
        links = {
            (self.plan.tasks[name].layer, task.layer)
            for task in self.plan.tasks.values()
            for name in task.inputs
        }
        # Readings that go straight to a later layer pass through the shard.
        later = sorted({end for start, end in links if max(start, Layer.SHARD) is layer and end > layer})
        return [
            (end, receiver)
            for end in later
            for receiver in (
                range(self.instances(end)) if Layer.GROUP in (layer, end) else [index % self.instances(end)]
            )
        ]


@dataclass
class Report:
    """What one actor did in one step."""

    counts: dict[str, dict[str, int]] = field(default_factory=dict)
    # The clock of a source; of other actors, only whether all they will give has been given.
    clock: Clock | None = None
    final: bool = True
    readings: int = 0
    sensors: int = 0
    waiting: int = 0
    backlogs: dict[str, list[Backlog]] = field(default_factory=dict)
    # Of sources.
    summary: Any = None
    captions: pl.DataFrame | None = None


@contextlib.contextmanager
def errors_naming(node: str) -> Iterator[None]:
    """Say in a failure's message which node it was."""
    try:
        yield
    except ActorLost:
        raise
    except OddflowError as error:
        raise type(error)(f"node '{node}': {error}") from error
    except OSError as error:
        place = f" ({error.filename})" if error.filename else ""
        raise RunError(f"node '{node}': {error.strerror or error}{place}") from error


def _close(node: Node[Any]) -> None:
    with errors_naming(node.context.node):
        node.close()


class Worker:
    def __init__(self, setup: Setup, tasks: list[Task], index: int = 0, instances: int = 1) -> None:
        self.setup = setup
        self.index = index
        self.instances = instances
        self.tasks = tasks
        self.nodes: dict[str, Node[Any]] = {task.name: setup.build(task, index, instances) for task in tasks}
        self._memories: dict[int, dict[str, dict[str, Any]]] = {}
        self._publishing: Future[None] | None = None
        self._publisher = ThreadPoolExecutor(1)
        self._drafts: dict[str, Path] = {}
        self._step = 0
        self._failure: BaseException | None = None
        self._closed = False

    def restore(self, manifest: Manifest, kept: dict[str, str]) -> None:
        """`kept` has the name under which each task's state is stored."""
        self._memories[manifest.number] = {}
        for name, node in self.nodes.items():
            if name in kept:
                state = self._load(manifest, kept[name])
                for table in state.tables.values():
                    table.disposable = True
                node.restore(state)
                self._memories[manifest.number][name] = state.memory

    def obey(self, log: tuple[Command, ...]) -> None:
        commands = Commands(log)
        for node in self.nodes.values():
            node.commands = commands

    def open(self) -> None:
        for node in self.nodes.values():
            with errors_naming(node.context.node):
                node.open()

    def close(self) -> Report:
        with contextlib.ExitStack() as all_closed:
            all_closed.callback(self._discard_drafts)
            for node in [] if self._closed else self.nodes.values():
                all_closed.callback(_close, node)
            self._closed = True
        return self.report()

    def flush(self) -> None:
        for node in self.nodes.values():
            if isinstance(node, Sink):
                with errors_naming(node.context.node):
                    node.flush()

    def save(self, number: int) -> float:
        """Write the state to local files, which `saved` makes durable. Returns the seconds that took."""
        store = self.setup.store
        assert store is not None
        with self.in_order():
            self.flush()
            started, self._drafts = time.monotonic(), {}
            drafts = self._drafts
            self._memories[number] = {}
            for name, node in self.nodes.items():
                with errors_naming(node.context.node):
                    state = node.snapshot()
                self._memories[number][name] = state.memory
                target = state_file(number, name, self.index)
                with store.explaining("write a checkpoint"):
                    drafts[target] = store.draft(target)
                    with drafts[target].open("wb") as file:
                        write_state(state, file)

        def publish() -> None:
            with store.explaining("write a checkpoint"):
                for target, draft in drafts.items():
                    store.publish(draft, target)

        self._publishing = self._publisher.submit(publish)
        return time.monotonic() - started

    def saved(self, wait: bool) -> bool:
        assert self._publishing is not None
        if wait or self._publishing.done():
            self._publishing.result()
            return True
        return False

    def committed(self, oldest: int) -> None:
        """No checkpoint before this one is kept any more."""
        for name, memory in self._memories.get(oldest, {}).items():
            with errors_naming(self.nodes[name].context.node):
                self.nodes[name].committed(memory)
        self._memories = {number: kept for number, kept in self._memories.items() if number > oldest}

    @contextlib.contextmanager
    def in_order(self, step: int | None = None) -> Iterator[None]:
        """Calls already queued must not run on after one has failed or been skipped: they would give wrong records."""
        if not self._failure and step not in (None, self._step):
            self._failure = ActorLost("a batch was lost")
        if self._failure:
            raise self._failure  # The same one, as the driver may look at this call first.
        try:
            yield
        except BaseException as failure:
            self._failure = failure
            raise
        self._step += step is not None

    def report(self) -> Report:
        report = Report()
        for node in self.nodes.values():
            if isinstance(node, Sink) and (backlog := node.backlog()):
                report.backlogs[node.context.node] = backlog
            # A source's own threads may be counting meanwhile.
            for what in list(node.counts):
                counts = report.counts.setdefault(node.context.node, {})
                counts[what] = counts.get(what, 0) + node.counts.pop(what)
        return report

    def _discard_drafts(self) -> None:
        """Those of a save that failed would otherwise stay among the temporary files."""
        self._publisher.shutdown()
        for draft in self._drafts.values():
            draft.unlink(missing_ok=True)

    def _load(self, manifest: Manifest, name: str) -> State:
        stored, routing = manifest.tasks[name].instances, self.setup.routing
        same_routing = Routing(manifest.shards, tuple(manifest.dedicated)) == routing
        if stored == self.instances and (same_routing or stored == 1):
            return self._read(manifest, name, self.index)
        if self.instances == 1:
            return merge([self._read(manifest, name, instance) for instance in range(stored)])
        elsewhere = self._dedicated_sensors(manifest)
        if any(task.layer is Layer.GROUP for task in self.tasks):
            routing, elsewhere = routing.groups, elsewhere.clear()

        def owns(frame: pl.DataFrame) -> Array:
            shard = pl.Series(routing.hashed(frame["sid"].to_numpy()))
            moved = frame["sid"].replace_strict(elsewhere["sid"], elsewhere["shard"], default=shard)
            return np.asarray(moved.to_numpy() == self.index)

        return merge([self._read(manifest, name, instance).share(owns) for instance in range(stored)])

    def _dedicated_sensors(self, manifest: Manifest) -> pl.DataFrame:
        """State knows sensors by id, and patterns by name; the sensor registry has both."""
        routing, found = self.setup.routing, [pl.DataFrame(schema={"sid": pl.UInt64, "shard": pl.UInt16})]
        for instance in range(manifest.tasks[SENSOR_REGISTRY].instances if routing.dedicated else 0):
            table = self._read(manifest, SENSOR_REGISTRY, instance).tables["sensors"]
            assert table.labels is not None
            sensors = table.labels.with_columns(sid=pl.Series(table.arrays["sid"]))
            found.append(sensors.select("sid", shard=pl.Series(routing.shard_of(sensors))))
        return pl.concat(found).filter(pl.col("shard") >= routing.shards).unique("sid")

    def _read(self, manifest: Manifest, name: str, instance: int) -> State:
        store, target = self.setup.store, state_file(manifest.number, name, instance)
        assert store is not None
        with store.explaining("read a checkpoint"):
            try:
                with store.open(target) as file:
                    return read_state(file)
            except OSError as error:
                # A bad offset inside the file is damage; an unreachable store is not.
                if not isinstance(error, FileNotFoundError) and error.errno != errno.EINVAL:
                    raise
                raise Damaged(f"{target} is missing or cut short") from error
            except (zipfile.BadZipFile, ValueError, KeyError, EOFError, SyntaxError, RuntimeError) as error:
                raise Damaged(f"{target} fails its checksum") from error
