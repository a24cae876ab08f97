"""What the runtime asks of a node.

A node is constructed, perhaps restored, opened, used and closed, by one thread. Constructors do no I/O. All
that must outlive a restart is kept in `tables`, `frames` or `memory`; snapshots follow from that. Nodes raise
`InputError` or `RunError` with a message for the user, to which the runtime adds the node's name.
"""

import copy
import logging
import pkgutil
import threading
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar

import polars as pl

from oddflow.node.commands import Commands
from oddflow.node.settings import Settings
from oddflow.node.state import State
from oddflow.node.table import Table
from oddflow.records.compiled import Array
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.records.times import NEVER

S = TypeVar("S", bound=Settings)

# The longest that a source with nothing to give may wait before it says so, in seconds.
POLL = 0.2
# Set when the process exits. A long `fit` should look at it, and give up.
EXITING = threading.Event()


@dataclass(frozen=True)
class Context:
    flow: str = "flow"
    node: str = "node"
    timezone: str = "UTC"
    # The record kinds wired to this node.
    inputs: frozenset[Kind] = frozenset()
    # The nodes that are wired to it; empty if that is not known.
    origins: tuple[str, ...] = ()
    # Rows that a source should give at a time.
    batch_size: int = 100_000
    evict_after: int | None = None
    # A local folder for this node alone, perhaps not yet created. It outlives the run if the flow has state.
    folder: Path | None = None
    # The flow continues from a checkpoint, whether or not this node does.
    continued: bool = False
    # The longest `summary_interval` of the nodes that are wired to this one beside others.
    summary_interval: int = 0
    # Some node of the flow that leads to this one gives predictions with `FURTHER_COLUMNS`.
    further_columns: bool = False
    # Which of how many instances this is.
    index: int = 0
    instances: int = 1


@dataclass(frozen=True)
class Clock:
    # Every record up to and including this event time has now been given, late ones apart. MIN_TIME if unknown.
    watermark: int
    # The input has ended: give up what is held back. A later run may still continue from this state.
    final: bool = False
    # Silence after this time proves nothing yet, as the source does not know how late its writers are.
    silent_until: int = NEVER


@dataclass(frozen=True)
class Chunk:
    readings: pl.DataFrame
    clock: Clock


@dataclass(frozen=True)
class FitJob:
    node: str
    # Jobs of one node with the same id are the same work.
    id: str
    arrays: dict[str, Array]
    # Fits at a start or after a change go before scheduled ones.
    urgent: bool = True


@dataclass(frozen=True)
class FitResult:
    node: str
    id: str
    arrays: dict[str, Array] = field(default_factory=dict)
    # Why the fit failed; `arrays` may be empty then.
    error: str | None = None


@dataclass(frozen=True)
class Health:
    """How the whole flow is doing. Counts are totals since the run started."""

    time: int
    readings: int
    readings_per_second: float
    lag_seconds: float | None
    sensors: int
    retrains: int
    failed_retrains: int
    waiting: int
    dropped: int
    grave_incidents: int = 0


@dataclass(frozen=True)
class Backlog:
    """What one receiver has yet to get from a sink's outbox."""

    receiver: str
    waiting: int
    set_aside: int
    oldest_seconds: float
    # Why it cannot be reached, or why it last refused a message.
    problem: str | None


class Node(Generic[S]):
    def __init__(self, settings: S, context: Context) -> None:
        self.settings = settings
        self.context = context
        self.log = logging.getLogger(f"oddflow.node.{context.node}")
        self.tables: dict[str, Table] = {}
        # A frame with a `sid` column follows its sensors when the shard count changes.
        self.frames: dict[str, pl.DataFrame] = {}
        # JSON. In a node that is divided among shards it must not depend on which sensors the shard has.
        self.memory: dict[str, Any] = {}
        self.counts: Counter[str] = Counter()
        # What people have asked for. The runtime replaces it between steps; it is no part of the node's state.
        self.commands = Commands()

    def table(
        self, name: str, labels: Sequence[str] = (), evicts: bool = True, shared: bool = False
    ) -> Table:
        """Create a table that is part of this node's state. Every shard gets all rows of a `shared` one."""
        evict_after = self.context.evict_after if evicts and not shared else None
        self.tables[name] = Table(labels, evict_after, shared)
        return self.tables[name]

    def count(self, what: str, amount: int = 1) -> None:
        """Add to the run's summary, where it reads "<amount> <what>"."""
        if amount:
            self.counts[what] += int(amount)

    def drop(self, reason: str, amount: int = 1) -> None:
        """Count readings or records that are lost to the flow for a fault, such as "unreadable time"."""
        self.count(f"dropped: {reason}", amount)

    def explain(self, sensor: str) -> list[dict[str, Any]]:
        """How the node judges a sensor, for `oddflow explain` and the console: plain JSON for each series.

        Keys that end in `time` or `since` hold nanoseconds. A list of flat mappings is shown as a table, and `path`,
        a list of `[time, expected, lower, upper]`, is drawn after the readings.
        """
        return []

    def open(self) -> None:
        """Connect, and fail now if that cannot work."""

    def close(self) -> None:
        """Finish and let go of everything. Also called after a failure, and when `open` was not."""

    def snapshot(self) -> State:
        """The arrays are views, valid until the node is next used."""
        tables = {name: table.snapshot() for name, table in self.tables.items()}
        return State(tables, dict(self.frames), copy.deepcopy(self.memory))

    def restore(self, state: State) -> None:
        for name, table in state.tables.items():
            self.tables[name].restore(table)
        self.frames.update(state.frames)
        self.memory.update(copy.deepcopy(state.memory))

    def committed(self, memory: dict[str, Any]) -> None:
        """The checkpoint that held this `memory` is now the oldest that the flow can return to."""


class Source(Node[S], ABC):
    @abstractmethod
    def read(self) -> Chunk:
        """The next readings, perhaps none. Not called again in this run after a final clock."""

    def wind_down(self) -> bool:
        """The flow is stopping: accept no more. Returns whether `read` has given all that was accepted."""
        return True

    def captions(self) -> pl.DataFrame | None:
        """The `sensor`, `name` and `unit` of sensors that it has learnt of since it was last asked."""
        return None

    def describe(self) -> list[str]:
        """Lines that tell the user how the input is being read. Called after `open`."""
        return []


class SlicedSource(Source[S]):
    """A source that can be read in parallel: one instance plans slices and others, without state, fetch them.

    All are opened, the planner with `context.index` 0 and the others from 1. The chunks are used in the order of
    their plans. The planner's `memory` is the position.
    """

    @abstractmethod
    def plan(self) -> tuple[Any, Clock]:
        """Describe the next slice, or None if there is none yet, and the clock once it has been given."""

    @abstractmethod
    def fetch(self, plan: Any) -> pl.DataFrame:
        """The readings of a slice; an empty frame for None."""

    def fetched(self, plan: Any, rows: int) -> None:
        """Tells the planner how large a slice turned out, perhaps a few plans later."""

    def summary(self, plan: Any) -> Any:
        """Asked of the instance that has just fetched this slice: what else the planner should know of it."""

    def take_summary(self, plan: Any, summary: Any) -> None:
        """Gives the planner that, along with `fetched`."""

    def read(self) -> Chunk:
        plan, clock = self.plan()
        frame = self.fetch(plan)
        self.fetched(plan, frame.height)
        self.take_summary(plan, self.summary(plan))
        return Chunk(frame, clock)


class Processor(Node[S], ABC):
    @abstractmethod
    def process(self, batches: Sequence[Batch], clock: Clock) -> pl.DataFrame:
        """Called at every step, also with no batches, as time alone can give records. One batch an origin."""

    def take_captions(self, captions: pl.DataFrame) -> None:
        """Mergers get what `Source.captions` gives, at every start too."""

    def held_since(self) -> int | None:
        """The earliest time of a record that may still be given for input already taken."""
        return None

    def inspect(self, sid: int) -> list[dict[str, Any]]:
        """One sensor's actor for `oddflow status`: a flat JSON mapping per series."""
        return []

    # Only for nodes whose settings say `fitted`.

    def waiting(self) -> int:
        """Readings in mailboxes, waiting for a model."""
        return 0

    def fit_jobs(self, limit: int) -> list[FitJob]:
        """At most `limit` jobs not yet handed out. After a restore, all unanswered ones are handed out again."""
        return []

    def fit(self, job: FitJob) -> FitResult:
        """Runs in a retrain actor, on an instance without state. The same job must give the same result."""
        raise NotImplementedError

    def install(self, result: FitResult) -> None:
        """Take the answer to a job."""
        raise NotImplementedError


class Sink(Node[S], ABC):
    """After a failure the records since the last snapshot are written again, perhaps in other batches."""

    def trim(self, batch: Batch) -> pl.DataFrame:
        """The rows this sink wants. Runs where they are made, on an unopened instance, to save moving the rest."""
        return batch.frame

    @abstractmethod
    def write(self, batch: Batch) -> None:
        """Take trimmed records, never none. Blocking here slows the sources."""

    def advance(self, clock: Clock) -> None:
        """Called at every step, after its writes."""

    def flush(self) -> None:
        """Return once all that was written is stored, there or in this node's state. Precedes every snapshot."""

    def report(self, health: Health) -> None:
        """Called on the first instance every few seconds and at the end."""

    def backlog(self) -> list[Backlog]:
        """What waits in its outbox, for `oddflow status`."""
        return []

    def trials(self) -> list[tuple[str, Callable[[], str]]]:
        """For `check --send`, on an unopened instance: each receiver's name, and a function that tries it."""
        return []


def build(settings: Settings, context: Context, merger: bool = False, grouper: bool = False) -> Any:
    path = settings.merger if merger else settings.grouper if grouper else settings.implementation
    assert path is not None
    return pkgutil.resolve_name(path)(settings, context)
