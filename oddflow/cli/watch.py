"""`run --watch`: an edit drains the flow to a checkpoint, and the new flow starts from there."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

from oddflow.actors.run import Run
from oddflow.cli.output import log
from oddflow.cli.running import Session
from oddflow.console.routes import Console
from oddflow.errors import InputError, OddflowError
from oddflow.flows.loader import load_flow
from oddflow.flows.model import Flow

# Editors save in several writes, so a file must stay the same this long.
SETTLE_SECONDS = 0.5


class _Watcher:
    def __init__(self, path: Path, flow: Flow) -> None:
        self._path = path
        self.latest = flow
        self._applied = self._seen = self._stamp()
        self._next_look = 0.0
        self.edit: Flow | None = None

    def edited(self) -> bool:
        if time.monotonic() >= self._next_look:
            self._next_look = time.monotonic() + SETTLE_SECONDS
            before, self._seen = self._seen, self._stamp()
            if before == self._seen != self._applied:
                self._applied = self._seen
                self._load()
        return self.edit is not None

    def _stamp(self) -> tuple[int, int] | None:
        try:
            found = self._path.stat()
        except OSError:
            return None
        return found.st_mtime_ns, found.st_size

    def _load(self) -> None:
        try:
            flow = load_flow(self._path)
        except InputError as error:
            log.error("the edit is not applied, and the flow runs on as it was:\n%s", error)
            return
        if flow != self.latest:
            self.edit = self.latest = flow


def run_watching(session: Session, path: Path, flow: Flow, console: Console) -> Run:
    watcher = _Watcher(path, flow)
    last_good: Flow | None = None
    with tempfile.TemporaryDirectory(prefix="oddflow-") as scratch:
        while True:
            # Without `state`, what the nodes have learned still has to cross from one version to the next.
            with_state = replace(flow, state=flow.state or f"{scratch}/{flow.name}")
            current = session.prepare(with_state, watcher.edited, scratch_state=flow.state is None)
            try:
                with console.serving(current, flow):
                    current.execute()
            except OddflowError as error:
                if last_good is None or current.totals.flowing_since or session.signalled:
                    raise
                log.error("the edited flow cannot start, so the one before it runs again: %s", error)
                flow, last_good = last_good, None
                watcher.latest = watcher.edit or flow
                continue
            if session.signalled or watcher.edit is None:
                return current
            last_good, flow, watcher.edit = flow, watcher.edit, None
            log.info("applying the edit of %s", path)
