"""Actors as threads of this process: `--local`."""

import atexit
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

from oddflow.actors.backend import Actor, ActorLost
from oddflow.node.base import EXITING

_Call = tuple[str, tuple[Any, ...], list[Future[Any]]]
_FIT_PATIENCE_SECONDS = 60.0
_fitting: set[Future[Any]] = set()


@atexit.register
def _end_fits() -> None:
    """Python ends daemon threads wherever they are, and inside a native library that aborts the process."""
    EXITING.set()
    wait(list(_fitting), _FIT_PATIENCE_SECONDS)


class ThreadActor:
    # Daemon threads, not an executor: an actor that is waiting out an outage must not keep the process alive.
    def __init__(
        self, name: str, create: Callable[..., object], arguments: tuple[Any, ...], threads: int
    ) -> None:
        self._instance = create(*arguments)
        self._calls: queue.SimpleQueue[_Call | None] = queue.SimpleQueue()
        self._killed = False
        self._threads = [threading.Thread(target=self._serve, name=name, daemon=True) for _ in range(threads)]
        for thread in self._threads:
            thread.start()

    def call(self, method: str, *arguments: Any) -> Future[Any]:
        return self.call_many(1, method, *arguments)[0]

    def call_many(self, count: int, method: str, *arguments: Any) -> list[Future[Any]]:
        futures: list[Future[Any]] = [Future() for _ in range(count)]
        if self._killed:
            raise ActorLost("an actor has been stopped")
        self._calls.put((method, arguments, futures))
        return futures

    def result(self, pending: Future[Any]) -> Any:
        return pending.result()

    def kill(self) -> None:
        self._killed = True
        for _ in self._threads:
            self._calls.put(None)

    def _serve(self) -> None:
        while call := self._calls.get():
            self._run(*call)
            del call

    def _run(self, method: str, arguments: tuple[Any, ...], futures: list[Future[Any]]) -> None:
        if method == "fit":
            _fitting.add(futures[0])
            futures[0].add_done_callback(_fitting.discard)
        try:
            values = [value.result() if isinstance(value, Future) else value for value in arguments]
            if self._killed:
                raise ActorLost("an actor has been stopped")
            returned = getattr(self._instance, method)(*values)
            results = returned if len(futures) > 1 else [returned]
        except BaseException as error:  # handed to whoever asks for the result
            for future in futures:
                future.set_exception(error)
        else:
            for future, result in zip(futures, results, strict=True):
                future.set_result(result)


class LocalBackend:
    def cpus(self) -> int:
        return 1

    def spawn(
        self, name: str, create: Callable[..., object], *arguments: Any, threads: int = 1, here: bool = False
    ) -> Actor:
        return ThreadActor(name, create, arguments, threads)

    def done(self, pending: Future[Any], seconds: float) -> bool:
        return bool(wait([pending], seconds).done)

    def result(self, pending: Future[Any]) -> Any:
        return pending.result()

    def relay_logs(self, actors: list[Actor], wait: bool) -> None:
        """They log in this process already."""
