"""The base of sinks that hand their messages to outboxes."""

import itertools
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import polars as pl

from oddflow.connectors.outbox import store
from oddflow.connectors.outbox.message import Message, Phase, Receiver
from oddflow.connectors.outbox.queue import Outbox
from oddflow.node.base import Backlog, Clock, Context, S, Sink
from oddflow.node.state import State

# The longest wait for a receiver that works, where what is left is not lost.
DRAIN_SECONDS = 10.0

_COPIES = pl.Schema(
    {
        "outbox": pl.Int64,
        "key": pl.String,
        "version": pl.Int64,
        "content": pl.String,
        "urgent": pl.Boolean,
        "since": pl.Float64,
    }
)


class OutboxSink(Sink[S]):
    """Each receiver has an outbox of its own in the node's folder, so that none waits for another.

    A checkpoint holds a copy of what waits, for a run that continues on a machine without that folder.
    """

    # What the summary calls the messages.
    noun = "messages"

    def __init__(self, settings: S, context: Context) -> None:
        super().__init__(settings, context)
        self.outboxes: dict[int, Outbox] = {}
        # The checkpoint's messages, by the number of their outbox.
        self.copies: dict[int, list[Message]] = {}
        self.restored = False
        self._ended = False

    @abstractmethod
    def receivers(self) -> list[Receiver]:
        """New ones, which have contacted nothing yet."""

    def open(self) -> None:
        self.open_outboxes(self.receivers())

    def open_outboxes(self, receivers: Sequence[Receiver]) -> None:
        numbers = _numbered([receiver.identity for receiver in receivers], self.memory.get("outboxes", {}))
        self.memory["outboxes"] = numbers
        kept = {self._path(number) for number in numbers.values()} if self.restored else set()
        for path in set(self.context.folder.glob("outbox-*.sqlite") if self.context.folder else ()) - kept:
            store.remove(path)
        for receiver in receivers:
            number = numbers[receiver.identity]
            outbox = Outbox(receiver, self._path(number), self.log, self.noun)
            outbox.open(self.copies.pop(number, ()))
            self.outboxes[number] = outbox
        self.drop("their receiver was removed", sum(map(len, self.copies.values())))
        self.copies = {}

    def send(self, messages: Iterable[Message]) -> None:
        """Put them in every outbox."""
        if listed := list(messages):
            for outbox in self.outboxes.values():
                outbox.add(listed)

    def advance(self, clock: Clock) -> None:
        """Subclasses call this last."""
        self._ended = clock.final
        for outbox in self.outboxes.values():
            if clock.final:
                outbox.enter(Phase.ENDING)
            self.counts.update(outbox.take_counts())

    def flush(self) -> None:
        # So that the last checkpoint holds no copies of what is about to be sent.
        for outbox in self.outboxes.values() if self._ended else ():
            outbox.drain(DRAIN_SECONDS)
            self.counts.update(outbox.take_counts())

    def close(self) -> None:
        outboxes, self.outboxes = list(self.outboxes.values()), {}
        for outbox in outboxes:
            outbox.enter(Phase.STOPPING)
        for outbox in outboxes:
            outbox.drain(float("inf") if self._ended else DRAIN_SECONDS)
            outbox.close()
        for outbox in outboxes:
            self.counts.update(outbox.take_counts())
            if left := len(outbox.pending()):
                self.count(f"{self.noun} not sent", left)
                self.log.warning(
                    "Not sent to %s: %d. With `state`, the next run sends them.", outbox.receiver.name, left
                )

    def trials(self) -> list[tuple[str, Callable[[], str]]]:
        return [(receiver.name, receiver.trial) for receiver in self.receivers()]

    def backlog(self) -> list[Backlog]:
        return [outbox.backlog() for outbox in self.outboxes.values()]

    def snapshot(self) -> State:
        state = super().snapshot()
        rows = [
            (number, message.key, message.version, message.content, bool(message.urgent), message.since)
            for number, outbox in self.outboxes.items()
            for message in outbox.pending()
        ]
        state.frames["outbox"] = pl.DataFrame(rows, schema=_COPIES, orient="row")
        return state

    def restore(self, state: State) -> None:
        super().restore(state)
        self.restored = True
        for number, *message in self.frames.pop("outbox", _COPIES.to_frame()).iter_rows():
            self.copies.setdefault(number, []).append(Message(*message))

    def _path(self, number: int) -> Path | None:
        return self.context.folder and self.context.folder / f"outbox-{number}.sqlite"


def _numbered(identities: Sequence[str], before: dict[str, int]) -> dict[str, int]:
    """A receiver keeps its outbox. A new one inherits that of one that is gone, as when a URL was corrected."""
    vacated = [number for identity, number in before.items() if identity not in identities]
    free = itertools.chain(vacated, itertools.count(max(before.values(), default=-1) + 1))
    return {identity: before[identity] if identity in before else next(free) for identity in identities}
