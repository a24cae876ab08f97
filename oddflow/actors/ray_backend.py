"""Actors on Ray. Import this only through `ray_start`."""

import contextlib
import functools
import gc
import logging
import os
from collections import deque
from collections.abc import Callable
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from oddflow.actors.backend import Actor, ActorLost, Pending


class _Keep(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.records: deque[tuple[str, int, str, Any]] = deque(maxlen=1000)

    def emit(self, record: logging.LogRecord) -> None:
        self.records.append(
            (record.name, record.levelno, record.getMessage(), getattr(record, "outage", None))
        )


class Host:
    """The Ray actor around one of ours. The environment is set before anything heavy is imported."""

    def __init__(self, environment: dict[str, str]) -> None:
        os.environ.update(environment)
        self._log = _Keep()
        logger = logging.getLogger("oddflow")
        logger.addHandler(self._log)
        logger.setLevel(logging.INFO)
        logger.propagate = False
        self._instance: object = None
        self._failure: Exception | None = None

    def create(self, create: Callable[..., object], *arguments: Any) -> None:
        try:
            self._instance = create(*arguments)
        except Exception as error:
            self._failure = error
        # Otherwise each full collection walks through all that Ray, polars and numba have imported.
        gc.freeze()

    def call(self, method: str, *arguments: Any) -> Any:
        if self._failure:
            raise self._failure
        return getattr(self._instance, method)(*arguments)

    # In a thread of its own, so that an actor can say why it is stuck.
    @ray.method(concurrency_group="logs")
    def logs(self) -> list[tuple[str, int, str, Any]]:
        return [self._log.records.popleft() for _ in range(len(self._log.records))]


@functools.cache
def _host(role: str) -> Any:
    """Named for its role, which is what `ps` and Ray's own tools show."""
    return ray.remote(num_cpus=0, concurrency_groups={"logs": 1})(type(role, (Host,), {}))


def _result(pending: Pending) -> Any:
    try:
        return ray.get(pending)
    except RayError as error:
        cause: BaseException = error
        while isinstance(cause, RayTaskError):
            cause = cause.cause
        if isinstance(cause, RayError):
            raise ActorLost(f"an actor was lost ({type(cause).__name__})") from error
        raise cause from error


class RayActor:
    def __init__(self, handle: Any) -> None:
        self._handle = handle
        self._logs: Pending = None

    def call(self, method: str, *arguments: Any) -> Pending:
        return self._handle.call.remote(method, *arguments)

    def call_many(self, count: int, method: str, *arguments: Any) -> list[Pending]:
        return list(self._handle.call.options(num_returns=count).remote(method, *arguments))

    def result(self, pending: Pending) -> Any:
        return _result(pending)

    def kill(self) -> None:
        ray.kill(self._handle)

    def relay_logs(self, wait: bool) -> None:
        """Without waiting, this passes on the answer to the question before, as a busy actor must not stall us."""
        if self._logs is not None and not wait and not ray.wait([self._logs], timeout=0)[0]:
            return
        answered, self._logs = [self._logs] if self._logs else [], self._handle.logs.remote()
        if wait:
            answered, self._logs = [*answered, self._logs], None
        with contextlib.suppress(ActorLost):  # the next step notices
            for pending in answered:
                for name, level, message, outage in _result(pending):
                    logging.getLogger(name).log(level, "%s", message, extra={"outage": outage})


class RayBackend:
    def __init__(self, environment: dict[str, str]) -> None:
        self._environment = environment

    def cpus(self) -> int:
        return max(1, int(ray.cluster_resources().get("CPU", 1)))

    def spawn(
        self, name: str, create: Callable[..., object], *arguments: Any, threads: int = 1, here: bool = False
    ) -> Actor:
        node = ray.get_runtime_context().get_node_id()
        placement = NodeAffinitySchedulingStrategy(node, soft=False) if here else "SPREAD"
        # There is an actor per core already.
        environment = self._environment if here else {**self._environment, "POLARS_MAX_THREADS": "1"}
        options = {"scheduling_strategy": placement, "max_concurrency": threads}
        handle = _host(name).options(**options).remote(environment)
        created = handle.create.remote(create, *arguments)
        if threads > 1:
            _result(created)  # its calls are not ordered
        return RayActor(handle)

    def done(self, pending: Pending, seconds: float) -> bool:
        return bool(ray.wait([pending], timeout=seconds)[0])

    def result(self, pending: Pending) -> Any:
        return _result(pending)

    def relay_logs(self, actors: list[Actor], wait: bool) -> None:
        for actor in actors:
            if isinstance(actor, RayActor):
                actor.relay_logs(wait)
