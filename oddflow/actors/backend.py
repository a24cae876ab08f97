"""What the runtime needs of Ray, so that the same actors can also run in one process."""

from collections.abc import Callable
from typing import Any, Protocol

from oddflow.errors import RunError

# A result that may not exist yet. As an argument of a call, it is replaced by that result.
Pending = Any


class ActorLost(RunError):
    """An actor, or a result it held, is gone. The flow can return to its last checkpoint."""


class Actor(Protocol):
    def call(self, method: str, *arguments: Any) -> Pending:
        """Calls from one caller run in the order they were made, unless the actor has several threads."""

    def call_many(self, count: int, method: str, *arguments: Any) -> list[Pending]:
        """Call a method that returns `count` results, each of which can go its own way."""

    def result(self, pending: Pending) -> Any: ...

    def kill(self) -> None: ...


class Backend(Protocol):
    def cpus(self) -> int:
        """How many shards are worth having."""

    def spawn(
        self, name: str, create: Callable[..., object], *arguments: Any, threads: int = 1, here: bool = False
    ) -> Actor:
        """Start an actor; with `here`, on this machine, whose files and ports the flow names."""

    def done(self, pending: Pending, seconds: float) -> bool:
        """Wait up to this long for a result or its failure."""

    def result(self, pending: Pending) -> Any: ...

    def relay_logs(self, actors: list[Actor], wait: bool) -> None:
        """Pass on to this process's log what these actors have logged."""
