"""The one path of commands from people: stamped between two steps, written to disk, and then given to all nodes."""

import json
import queue
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from typing import Any

from oddflow.actors.backend import ActorLost
from oddflow.actors.pool import ActorPool, Call
from oddflow.actors.store import Store
from oddflow.errors import InputError, OddflowError, RunError
from oddflow.node.commands import Action, Command, Commands
from oddflow.records.times import MIN_TIME, NEVER

FILE = "commands.jsonl"
FORMAT = 1
MAX_COMMANDS = 50_000
PATIENCE_SECONDS = 30.0

Wait = Callable[[list[Call]], list[Any]]


def read_commands(store: Store | None) -> Commands:
    if store is None:
        return Commands()
    with store.explaining("read the commands"):
        lines = (store.read(FILE) or b"").splitlines()
    log = []
    for number, line in enumerate(lines, 1):
        try:
            entry = json.loads(line)
            if entry.pop("format") > FORMAT:
                raise RunError(f"the commands in {store} were stored by a later release; upgrade oddflow")
            log.append(Command(**entry))
        except (ValueError, TypeError, KeyError, AttributeError):
            if line.strip():
                raise RunError(
                    f"line {number} of {FILE} in {store} is damaged; restore or remove it"
                ) from None
    return Commands(log)


class CommandLog:
    """Any thread may `submit`; the thread that drives the flow does the rest."""

    def __init__(self, store: Store | None) -> None:
        self.commands = Commands()
        self._store = store
        self._requests: queue.SimpleQueue[tuple[Command, int | None, Future[Command]]] = queue.SimpleQueue()

    def load(self) -> None:
        self.commands = read_commands(self._store)

    def submit(self, draft: Command, duration: int | None = None) -> Command:
        """Returns the command with its number and times, once it is stored."""
        answer: Future[Command] = Future()
        self._requests.put((draft, duration, answer))
        try:
            return answer.result(PATIENCE_SECONDS)
        except TimeoutError:
            if answer.cancel():
                raise RunError(
                    "the flow is waiting for a server or stopping; the command was not taken"
                ) from None
            return answer.result()

    def distribute(self, pool: ActorPool) -> list[Call]:
        return pool.call_all(pool.stage_actors, "obey", self.commands.log)

    def apply_submitted(self, pool: ActorPool, wait: Wait, confirm_lock: Callable[[], None]) -> None:
        """Call this between two steps. Actors run calls in order, so all take a command after the same step."""
        while not self._requests.empty():
            draft, duration, answer = self._requests.get()
            if answer.cancelled():
                continue
            try:
                clocks = wait(pool.call_all(pool.stage_actors, "ask", "clocks", draft.sensor, draft.action))
            except ActorLost:
                self._requests.put((draft, duration, answer))
                raise
            if not answer.set_running_or_notify_cancel():
                continue
            try:
                confirm_lock()
                command = self._append(self._stamped(draft, duration, *map(max, zip(*clocks, strict=True))))
            except (OddflowError, OSError) as error:
                answer.set_exception(error)
                continue
            answer.set_result(command)
            self.distribute(pool)

    def _stamped(self, draft: Command, duration: int | None, watermark: int, newest: int) -> Command:
        log, now = self.commands.log, time.time_ns()
        stamp = max(watermark, newest, *(earlier.time for earlier in log if earlier.number == draft.undoes))
        until = NEVER if duration is None else min((stamp if stamp > MIN_TIME else now) + duration, NEVER)
        number = log[-1].number + 1 if log else 1
        return replace(draft, number=number, time=stamp, watermark=watermark, until=until, given=now)

    def _append(self, command: Command) -> Command:
        log = (*self.commands.log, command)
        if len(log) > MAX_COMMANDS and command.action != Action.UNDO:
            raise InputError(
                f"the log holds {MAX_COMMANDS:,} commands; stop the flow and remove old ones from {FILE}"
            )
        if self._store:
            # The whole file is replaced, which is atomic in a folder and in an object store alike.
            lines = "".join(json.dumps({"format": FORMAT, **vars(entry)}) + "\n" for entry in log)
            with self._store.explaining("store the command"):
                self._store.write(FILE, lines.encode())
        self.commands = Commands(log)
        return command
