"""The supervisor: takes the shards' requests for fits, bounds and orders them, and feeds the retrain actors."""

import heapq
import itertools
import logging
import threading
from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import Any

from oddflow.actors.backend import Actor, ActorLost, Backend
from oddflow.actors.retrainer import Retrainer
from oddflow.actors.worker import Setup
from oddflow.node.base import POLL, FitJob, FitResult, Processor

log = logging.getLogger(__name__)

# A job that has killed this many retrain actors is taken to be the cause.
ATTEMPTS = 3
# Requests beyond this stay with their shards, where they are a flag per sensor and not a copy of its history.
JOBS_PER_RETRAINER = 8


class Supervisor:
    def __init__(self, setup: Setup, backend: Backend, retrainers: int) -> None:
        self._setup = setup
        self._backend = backend
        self._share = max(2, JOBS_PER_RETRAINER * retrainers // len(setup.routing))
        self._queue: list[tuple[bool, int, FitJob]] = []
        self._arrival = itertools.count()
        self._askers: dict[tuple[str, str], list[Hashable]] = {}
        self._answers: dict[Hashable, list[FitResult]] = defaultdict(list)
        self._changed = threading.Condition()
        self._closed = False
        self._retrainers: dict[int, Actor] = {}
        for slot in range(retrainers):
            threading.Thread(target=self._feed, args=(slot,), daemon=True).start()

    def share(self) -> int:
        """How many jobs one shard may have outstanding."""
        return self._share

    def submit(self, shard: Hashable, jobs: list[FitJob]) -> None:
        with self._changed:
            for job in jobs:
                askers = self._askers.setdefault((job.node, job.id), [])
                if not askers:
                    heapq.heappush(self._queue, (not job.urgent, next(self._arrival), job))
                askers.append(shard)
            self._changed.notify_all()

    def collect(self, shard: Hashable, seconds: float) -> list[FitResult]:
        with self._changed:
            self._changed.wait_for(lambda: self._answers[shard], seconds)
            return self._answers.pop(shard)

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        for retrainer in list(self._retrainers.values()):
            retrainer.kill()

    def _feed(self, slot: int) -> None:
        while True:
            with self._changed:
                # A further retrain actor is started only when those before it cannot keep up.
                self._changed.wait_for(
                    lambda: (
                        self._closed
                        or (self._queue and (slot in self._retrainers or len(self._askers) > slot))
                    )
                )
                if self._closed:
                    return
                job = heapq.heappop(self._queue)[2]
            result = self._fit(slot, job)
            with self._changed:
                for shard in self._askers.pop((job.node, job.id)):
                    self._answers[shard].append(result)
                self._changed.notify_all()

    def _fit(self, slot: int, job: FitJob) -> FitResult:
        for _ in range(ATTEMPTS):
            if self._closed:
                break
            try:
                if slot not in self._retrainers:
                    self._retrainers[slot] = self._backend.spawn("Retrainer", Retrainer, self._setup)
                result: FitResult = self._backend.result(self._retrainers[slot].call("fit", job))
                return result
            except ActorLost:
                self._retrainers.pop(slot, None)
                if not self._closed:
                    log.warning("a retrain actor died; its work goes to a new one")
            except BaseException as error:  # unanswered, the job would hold its sensors for ever
                return FitResult(job.node, job.id, error=f"{type(error).__name__}: {error}")
        return FitResult(job.node, job.id, error=f"the fit killed {ATTEMPTS} retrain actors")


class FitClient:
    """A shard's side of the exchange."""

    def __init__(self, supervisor: Actor, shard: Hashable, nodes: Mapping[str, Processor[Any]]) -> None:
        self._supervisor = supervisor
        self._shard = shard
        self._nodes = dict(nodes)
        self._share: int = self._ask("share")
        self._outstanding = dict.fromkeys(nodes, 0)

    def receive(self, idle: bool) -> None:
        if any(self._outstanding.values()):
            stalled = idle and any(node.waiting() for node in self._nodes.values())
            for result in self._ask("collect", self._shard, POLL if stalled else 0):
                self._outstanding[result.node] -= 1
                self._nodes[result.node].install(result)

    def send(self) -> None:
        jobs = []
        for name, node in self._nodes.items():
            if (room := self._share - self._outstanding[name]) > 0:
                jobs += (new := node.fit_jobs(room))
                self._outstanding[name] += len(new)
        if jobs:
            self._ask("submit", self._shard, jobs)

    def _ask(self, method: str, *arguments: Any) -> Any:
        return self._supervisor.result(self._supervisor.call(method, *arguments))
