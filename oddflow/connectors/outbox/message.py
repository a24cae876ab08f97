"""What waits in an outbox, and what a receiver must do with it."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

from oddflow.errors import RunError


class Refused(RunError):
    """The receiver will not take this request, however often it is sent."""


class Message(NamedTuple):
    """The latest news of one thing, such as an incident."""

    key: str
    # A higher version takes the place of one that waits. A version that was seen before is ignored.
    version: int
    # ASCII or UTF-8 JSON, without secrets. It is worded when it is sent, so that an edit applies to what waits.
    content: str
    urgent: bool = False
    # The rest is filled in by the outbox: when the key began to wait, in seconds since 1970;
    since: float = 0.0
    # why it was set aside;
    refusal: str | None = None
    # and the version of this key that the receiver has already.
    delivered: int | None = None


class Phase(IntEnum):
    RUNNING = 0
    # The flow stops, and a later run continues from its state.
    STOPPING = 1
    # The input has ended, and there may be no later run.
    ENDING = 2


class Receiver(ABC):
    """Where the messages of one outbox go. All but `trial` is called by that outbox's thread."""

    # The most messages in one call of `send`.
    batch_size = 1
    # Whether a message that fails keeps its place. Otherwise the others go first.
    ordered = True

    def __init__(self, name: str, identity: str = "") -> None:
        # Shown to users, so it holds no secret.
        self.name = name
        # Tells a node's receivers apart from one run to the next.
        self.identity = identity
        # JSON that is stored with every delivery.
        self.notes: dict[str, Any] = {}

    def due(self, waiting: Collection[Message], phase: Phase) -> list[Message]:
        """Those to send together now, perhaps none."""
        return list(itertools.islice(waiting, self.batch_size))

    @abstractmethod
    def send(self, messages: Sequence[Message]) -> None:
        """Deliver, or raise `Unavailable` or `Refused`."""

    @abstractmethod
    def trial(self) -> str:
        """Try the address and the credentials, for `oddflow check --send`. Returns what was done."""
