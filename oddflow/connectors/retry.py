"""Waiting out a server that is down or overloaded."""

import logging
import random
import time
from collections.abc import Callable
from datetime import UTC
from email.utils import parsedate_to_datetime
from typing import NamedTuple, TypeVar

from oddflow.errors import RunError

T = TypeVar("T")

# In seconds.
FIRST_PAUSE = 0.25
LONGEST_PAUSE = 10.0
LONGEST_RETRY_AFTER = 300.0
REMIND_EVERY = 600.0


class Unavailable(RunError):
    """A failure that may pass by itself, so that the same request is worth sending again."""

    def __init__(self, message: str, retry_after: str | None = None) -> None:
        super().__init__(message)
        self.pause = retry_after_seconds(retry_after)


class Outage(NamedTuple):
    """Goes with a log record, as its `outage`, when a server fails and when it is back."""

    server: str
    reason: str  # empty once it is back
    holds_up: bool  # the flow waits for it


def is_transient(status: int) -> bool:
    """Whether an HTTP status says "not now" rather than "no"."""
    return status in (408, 425, 429) or (status >= 500 and status not in (501, 505))


def retry_after_seconds(header: str | None) -> float:
    """The pause that a `Retry-After` header asks for, as seconds or as a date; 0 if it makes no sense."""
    text = (header or "").strip()
    try:
        if text.replace(".", "", 1).isdecimal():
            seconds = float(text)
        else:
            moment = parsedate_to_datetime(text)
            seconds = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() - time.time()
    except (ValueError, OverflowError):
        return 0.0
    return min(max(seconds, 0.0), LONGEST_RETRY_AFTER)


def root_cause(error: BaseException) -> str:
    """What went wrong on the network, such as "Connection refused", without HTTP libraries' wrapping."""
    while inner := error.__cause__ or error.__context__:
        error = inner
    return getattr(error, "strerror", None) or str(error) or type(error).__name__


class Backoff:
    """Paces the attempts on one server, and logs an outage when it begins and ends rather than at each attempt.

    `persist` blocks. A caller that must not block asks for `pause()` and reports `failed` or `succeeded`.
    """

    def __init__(self, log: logging.Logger, server: str, holds_up: bool = True) -> None:
        self._log = log
        self._holds_up = holds_up
        self._server = server
        self._down_since: float | None = None
        self._next_pause = FIRST_PAUSE
        self._due = self._reminder = 0.0

    def pause(self) -> float:
        """Seconds until the next attempt may be made."""
        return max(self._due - time.monotonic(), 0.0)

    def failed(self, error: Unavailable) -> None:
        now = time.monotonic()
        if self._down_since is None:
            self._down_since = self._reminder = now
        if now >= self._reminder:
            self._log.warning("%s Trying again until it works.", error, extra=self._outage(str(error)))
            self._reminder = now + REMIND_EVERY
        # Jitter keeps parallel writers from returning all at once.
        self._due = now + max(error.pause, self._next_pause * random.uniform(0.75, 1.0))
        self._next_pause = min(2 * self._next_pause, LONGEST_PAUSE)

    def succeeded(self) -> None:
        if self._down_since is not None:
            seconds = time.monotonic() - self._down_since
            self._log.warning("%s is back after %.0f s.", self._server, seconds, extra=self._outage(""))
        self._down_since, self._next_pause, self._due = None, FIRST_PAUSE, 0.0

    def _outage(self, reason: str) -> dict[str, Outage]:
        return {"outage": Outage(self._server, reason, self._holds_up)}

    def persist(self, attempt: Callable[[], T], patience: float = float("inf")) -> T:
        """Repeat while it raises `Unavailable`; raise that when waiting on would exceed `patience` seconds."""
        deadline = time.monotonic() + patience
        while True:
            if pause := self.pause():
                time.sleep(min(pause, max(deadline - time.monotonic(), 0.0)))
            try:
                result = attempt()
            except Unavailable as error:
                self.failed(error)
                if self._due > deadline:
                    raise
            else:
                self.succeeded()
                return result
