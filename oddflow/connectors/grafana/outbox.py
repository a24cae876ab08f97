"""A bounded queue of annotations, and the thread that sends them."""

import logging
import threading
import time
from collections import Counter

from oddflow.connectors.grafana.annotations import Annotation
from oddflow.connectors.grafana.client import Client, Denied, Refused
from oddflow.connectors.retry import Backoff, Unavailable

CAPACITY = 10_000


class Outbox:
    """An annotation stays in the queue until Grafana has it, so `waiting` never misses one that is under way."""

    def __init__(self, client: Client, log: logging.Logger) -> None:
        self._client = client
        self._log = log
        self._backoff = Backoff(log, client.name, holds_up=False)
        self._queue: dict[str, Annotation] = {}
        self._counts: Counter[str] = Counter()
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._send_all, name="grafana", daemon=True)
        self._stopping = self._failing = False
        self._progressed = 0.0
        self._warned: set[str] = set()

    def start(self) -> None:
        try:
            self._client.greet()
        except Unavailable as error:
            self._fail(error)
        self._thread.start()

    def stop(self) -> None:
        with self._changed:
            self._stopping = True
            self._changed.notify_all()
        if self._thread.is_alive():
            self._thread.join(1)

    def add(self, annotation: Annotation) -> None:
        """A full queue slows the caller while Grafana works, and loses its oldest while Grafana does not."""
        key = annotation["key"]
        with self._changed:
            while len(self._queue) >= CAPACITY and key not in self._queue:
                if self._failing or not self._thread.is_alive():
                    del self._queue[next(iter(self._queue))]
                    self._lose("no room to wait for Grafana", f"{CAPACITY:,} annotations are waiting.")
                else:
                    self._changed.wait(1)
            if annotation["replaces"] or key not in self._queue:
                self._queue[key] = annotation
            self._changed.notify_all()

    def waiting(self) -> list[Annotation]:
        with self._changed:
            return list(self._queue.values())

    def take_counts(self) -> Counter[str]:
        with self._changed:
            counts, self._counts = self._counts, Counter()
        return counts

    def drain(self, patience: float) -> None:
        """Wait until all are sent, or none has been for `patience` seconds."""
        began = time.monotonic()
        with self._changed:
            while self._queue and (left := max(began, self._progressed) + patience - time.monotonic()) > 0:
                self._changed.wait(left)

    def _send_all(self) -> None:
        while annotation := self._next():
            refusal = None
            try:
                self._client.put(annotation)
            except Refused as error:
                refusal = error
            except (Unavailable, Denied) as error:
                # A token that has expired can be replaced; the queue outlives the restart.
                self._fail(error if isinstance(error, Unavailable) else Unavailable(str(error)))
                continue
            self._backoff.succeeded()
            with self._changed:
                if self._queue.get(annotation["key"]) is annotation:
                    del self._queue[annotation["key"]]
                if refusal:
                    self._lose("refused by Grafana", str(refusal))
                else:
                    self._counts["annotations sent"] += 1
                self._failing, self._progressed = False, time.monotonic()
                self._changed.notify_all()

    def _next(self) -> Annotation | None:
        with self._changed:
            while not self._stopping and ((pause := self._backoff.pause()) or not self._queue):
                self._changed.wait(pause or None)
            if self._stopping:
                return None
            # To the back, so that one on which Grafana always fails does not hold up the rest.
            key = next(iter(self._queue))
            self._queue[key] = self._queue.pop(key)
            return self._queue[key]

    def _fail(self, error: Unavailable) -> None:
        self._backoff.failed(error)
        with self._changed:
            self._failing = True
            self._changed.notify_all()

    def _lose(self, reason: str, message: str) -> None:
        self._counts[f"dropped: {reason}"] += 1
        if reason not in self._warned:
            self._warned.add(reason)
            self._log.warning("%s An annotation is lost; more for this cause are only counted.", message)
