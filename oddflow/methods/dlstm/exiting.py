"""Lets a fit in a daemon thread leave PyTorch before Python exits, which would otherwise abort the process."""

import atexit
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from oddflow.errors import RunError


@contextmanager
def holding_up_exit() -> Iterator[threading.Event]:
    """Python's exit sets the event and waits for the block to end. The block's result is then refused."""
    exiting, left = threading.Event(), threading.Event()

    def wait() -> None:
        exiting.set()
        left.wait()

    atexit.register(wait)
    try:
        yield exiting
    finally:
        left.set()
        if not exiting.is_set():
            atexit.unregister(wait)
    if exiting.is_set():
        raise RunError("the process is exiting")
