"""One receiver's bounded queue, and the thread that empties it."""

import logging
import math
import threading
import time
from collections import Counter, OrderedDict
from collections.abc import Iterable
from pathlib import Path

from oddflow.connectors.outbox.message import Message, Phase, Receiver, Refused
from oddflow.connectors.outbox.store import OutboxStore
from oddflow.connectors.retry import Backoff, Unavailable
from oddflow.node.base import Backlog

# Of one receiver. The receipts, which keep a replay from sending again, are limited to as many.
MOST_MESSAGES = 100_000
MOST_BYTES = 64 * 2**20
# In seconds: how long the end of a run waits for a receiver that fails, and for one that has yet to answer.
PATIENCE = 5.0
REPLY_PATIENCE = 30.0
_POLL = 0.25


class Outbox:
    """A message is on disk from `add` until its receiver has it, so it arrives at least once."""

    def __init__(self, receiver: Receiver, path: Path | None, log: logging.Logger, noun: str) -> None:
        self.receiver = receiver
        self._store = OutboxStore(path, log)
        self._log = log
        self._noun = noun
        self._backoff = Backoff(log, receiver.name, holds_up=False)
        self._waiting: OrderedDict[str, Message] = OrderedDict()
        self._set_aside: OrderedDict[str, Message] = OrderedDict()
        self._receipts: OrderedDict[str, int] = OrderedDict()
        self._bytes = 0
        self._counts: Counter[str] = Counter()
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._serve, name="outbox", daemon=True)
        self._phase = Phase.RUNNING
        self._outage: Unavailable | None = None
        self._failure: Exception | None = None
        self._sending = self._closed = self._try_now = False
        self._progressed = 0.0
        self._warned: set[str] = set()

    def open(self, copies: Iterable[Message]) -> None:
        """Take up the stored messages and the checkpoint's copies. Those set aside get another try."""
        stored = self._store.open()
        self._waiting.update((message.key, message) for message in stored.messages)
        self._bytes = sum(map(_size, stored.messages))
        self._receipts.update(stored.receipts)
        self.receiver.notes = stored.notes
        self.add(copies)
        self._thread.start()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
            self._store.close()

    def add(self, messages: Iterable[Message]) -> None:
        """Never waits for the receiver. A full outbox loses what was set aside, and then its oldest."""
        added, removed, now = [], [], time.time()
        with self._changed:
            if not self._waiting:
                self._progressed = time.monotonic()
            for message in messages:
                if message.version <= self.version(message.key):
                    continue
                earlier = self._waiting.get(message.key) or self._set_aside.pop(message.key, None)
                self._bytes += _size(message) - (_size(earlier) if earlier else 0)
                added.append(message._replace(since=(earlier or message).since or now))
                self._waiting[message.key] = added[-1]
            while len(self._waiting) + len(self._set_aside) > MOST_MESSAGES or self._bytes > MOST_BYTES:
                removed.append((self._set_aside or self._waiting).popitem(last=False)[1])
                self._bytes -= _size(removed[-1])
            if removed:
                self._counts[f"dropped: no room to wait for {self.receiver.name}"] += len(removed)
                self._warn_once(
                    f"The outbox for {self.receiver.name} is full, and loses its oldest messages."
                )
            if added:
                self._store.queued(added, removed)
                self._changed.notify_all()

    def version(self, key: str) -> int:
        """The highest that was added under this key, or -1."""
        with self._changed:
            pending = self._waiting.get(key) or self._set_aside.get(key)
            return pending.version if pending else self._receipts.get(key, -1)

    def pending(self) -> list[Message]:
        """All that the receiver does not have, with those under way."""
        with self._changed:
            return [*self._set_aside.values(), *self._waiting.values()]

    def backlog(self) -> Backlog:
        with self._changed:
            first = next(iter(self._waiting.values()), None)
            refused = next(reversed(self._set_aside.values()), None)
            return Backlog(
                receiver=self.receiver.name,
                waiting=len(self._waiting),
                set_aside=len(self._set_aside),
                oldest_seconds=max(time.time() - first.since, 0.0) if first else 0.0,
                problem=str(self._outage) if self._outage else refused.refusal if refused else None,
            )

    def take_counts(self) -> Counter[str]:
        """Also raises what has stopped the thread, such as a full disk."""
        if self._failure:
            raise self._failure
        with self._changed:
            counts, self._counts = self._counts, Counter()
        return counts

    def enter(self, phase: Phase) -> None:
        """Stop waiting for more to group, and give a receiver that was failing a try at once."""
        with self._changed:
            if phase > self._phase:
                self._phase, self._progressed = phase, time.monotonic()
                self._try_now = self._outage is not None and not self._outage.pause
                self._changed.notify_all()

    def drain(self, seconds: float = math.inf) -> None:
        """Wait until all that is due has been sent, or the receiver has stopped taking any."""
        deadline = time.monotonic() + seconds
        with self._changed:
            while not self._failure and (self._sending or self._due()):
                patience = PATIENCE if self._outage else REPLY_PATIENCE
                if (left := min(self._progressed + patience, deadline) - time.monotonic()) <= 0:
                    return
                self._changed.wait(min(left, _POLL))

    def _due(self) -> list[Message]:
        return self.receiver.due(self._waiting.values(), self._phase) if self._waiting else []

    def _serve(self) -> None:
        try:
            while messages := self._next():
                error = self._attempt(messages)
                with self._changed:
                    if self._closed:
                        return
                    self._settle(messages, error)
                    self._sending = False
                    self._changed.notify_all()
        except Exception as failure:  # raised again in the node's own thread
            self._failure = failure

    def _next(self) -> list[Message]:
        with self._changed:
            while not self._closed:
                pause = 0.0 if self._try_now else self._backoff.pause()
                if not pause and (due := self._due()):
                    self._sending, self._try_now = True, False
                    return [message._replace(delivered=self._receipts.get(message.key)) for message in due]
                self._changed.wait(pause or (_POLL if self._waiting else None))
            return []

    def _attempt(self, messages: list[Message]) -> Unavailable | Refused | None:
        try:
            self.receiver.send(messages)
        except (Unavailable, Refused) as error:
            return error
        except Exception as error:  # one message must not stop the rest; the error's text might hold a secret
            return Refused(f"Sending to {self.receiver.name} failed with {type(error).__name__}.")
        return None

    def _settle(self, messages: list[Message], error: Unavailable | Refused | None) -> None:
        # The others were replaced or dropped while they were under way.
        current = [
            m for m in messages if m.key in self._waiting and self._waiting[m.key].version == m.version
        ]
        if isinstance(error, Unavailable):
            self._outage = error
            self._backoff.failed(error)
            for message in [] if self.receiver.ordered else current:
                self._waiting.move_to_end(message.key)
            return
        self._backoff.succeeded()
        self._outage, self._progressed = None, time.monotonic()
        for message in current:
            del self._waiting[message.key]
        if error:
            self._set_aside.update((m.key, m._replace(refusal=str(error))) for m in current)
            self._counts[f"{self._noun} set aside"] += len(current)
            self._warn_once(
                f"{error} What is refused is set aside, and tried again when the flow next starts."
            )
            return
        self._bytes -= sum(map(_size, current))
        for message in messages:
            self._receipts[message.key] = message.version
            self._receipts.move_to_end(message.key)
        forgotten = [
            self._receipts.popitem(last=False)[0] for _ in range(len(self._receipts) - MOST_MESSAGES)
        ]
        self._store.delivered(messages, forgotten, self.receiver.notes)
        self._counts[f"{self._noun} sent"] += len(messages)

    def _warn_once(self, text: str) -> None:
        if text not in self._warned and len(self._warned) < 20:
            self._warned.add(text)
            self._log.warning("%s", text)


def _size(message: Message) -> int:
    return len(message.content.encode())
