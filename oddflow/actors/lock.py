"""Keeps two runs from sharing a state folder."""

import contextlib
import json
import logging
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock

from oddflow.actors.store import Store
from oddflow.errors import RunError

log = logging.getLogger(__name__)

RENEW_SECONDS = 5.0
_LEASE = "lease.json"


@contextlib.contextmanager
def exclusive(store: Store) -> Iterator[Callable[[], None]]:
    """Hold the state for this run. Gives a function that raises if another run has taken it over."""
    with (_file_lock if store.is_local else _lease)(store) as confirm:
        yield confirm


def _in_use(store: Store) -> RunError:
    return RunError(
        f"another run is using the state in {store}. Stop it, or give this flow a `state` of its own."
    )


@contextlib.contextmanager
def _file_lock(store: Store) -> Iterator[Callable[[], None]]:
    lock = filelock.FileLock(Path(store.location, "lock"))
    with store.explaining("keep state"):
        Path(store.location).mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(timeout=1)
        except filelock.Timeout:
            raise _in_use(store) from None
    try:
        yield lambda: None
    finally:
        lock.release()


@contextlib.contextmanager
def _lease(store: Store) -> Iterator[Callable[[], None]]:
    """Object stores have no locks. A lease that is not renewed belongs to a run that has died."""
    owner, stopped = uuid.uuid4().hex, threading.Event()
    turn = threading.Lock()

    def renew() -> None:
        store.write(_LEASE, json.dumps({"owner": owner, "renewed": time.time()}).encode())

    def confirm() -> None:
        with turn:
            if owner.encode() not in (store.read(_LEASE) or b""):
                raise _in_use(store)

    def keep() -> None:
        while not stopped.wait(RENEW_SECONDS):
            with contextlib.suppress(Exception):  # the next checkpoint reports what is wrong
                confirm()
                with turn:
                    renew()

    with store.explaining("keep state"):
        if found := store.read(_LEASE):
            log.info("waiting %g s to see whether another run is using the state", 3 * RENEW_SECONDS)
            time.sleep(3 * RENEW_SECONDS)
            if store.read(_LEASE) not in (found, None):
                raise _in_use(store)
        renew()
    keeper = threading.Thread(target=keep, daemon=True)
    keeper.start()
    try:
        yield confirm
    finally:
        stopped.set()
        keeper.join()
        with contextlib.suppress(Exception):
            confirm()
            store.remove(_LEASE)
