"""A run of a flow: starts its actors from the last checkpoint, and again whenever one of them is lost."""

import contextlib
import logging
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from oddflow.actors.backend import ActorLost, Backend
from oddflow.actors.checkpoints import Checkpoints, Damaged, Manifest, still_applies
from oddflow.actors.command_log import CommandLog
from oddflow.actors.local import LocalBackend
from oddflow.actors.lock import exclusive
from oddflow.actors.pool import ActorPool, Call
from oddflow.actors.routing import Routing
from oddflow.actors.scheduler import Controls, StepScheduler
from oddflow.actors.store import Store
from oddflow.actors.totals import RunTotals
from oddflow.actors.troubles import Troubles
from oddflow.actors.worker import Setup
from oddflow.connectors.retry import LONGEST_PAUSE, Unavailable
from oddflow.errors import RunError
from oddflow.flows.model import Flow
from oddflow.flows.plan import Layer, plan_flow
from oddflow.records.keys import text_id
from oddflow.records.times import format_moment

log = logging.getLogger(__name__)

# Losses in a row, with no reading made safe in between, after which the cause is taken to be the flow itself.
MAX_RECOVERIES = 5
MAX_AUTO_SHARDS = 256


def _answer(call: Call) -> Any:
    if not call.backend.done(call.pending, 20):
        raise RunError("the flow's actors are busy; ask again in a moment")
    return call.backend.result(call.pending)


class Run:
    def __init__(self, flow: Flow, backend: Backend | None = None, controls: Controls | None = None) -> None:
        self.flow = flow
        self.totals = RunTotals()
        self.troubles = Troubles()
        self.notes: list[str] = []
        # Called once the state is this run's alone.
        self.on_start: Callable[[], None] = lambda: None
        # Whether the latest verdicts are kept for the console. Set it before `execute`.
        self.charts = False
        self._backend = backend or LocalBackend()
        self._controls = replace(controls or Controls(), between_steps=self._apply_commands)
        self._plan = plan_flow(flow)
        self._store = Store(flow.state) if flow.state else None
        self._checkpoints = Checkpoints(self._store) if self._store else None
        self.command_log = CommandLog(self._store)
        self._pool: ActorPool | None = None
        self._scheduler: StepScheduler | None = None

    def execute(self) -> RunTotals:
        """Returns once the sources have ended or the controls have stopped the flow, and all is written."""
        with self._own_state() as work_folder:
            self.command_log.load()
            self.on_start()
            losses, safe = 0, 0
            while True:
                try:
                    with self.troubles.listening():
                        self._attempt(work_folder)
                    return self.totals
                except ActorLost as loss:
                    if self._scheduler:
                        self.totals.restore(self._scheduler.committed_totals)
                    losses, safe = 1 if self.totals.readings > safe else losses + 1, self.totals.readings
                    self._prepare_recovery(loss, losses)
                except Unavailable as outage:
                    # At the first start it is more likely a mistake in the flow than an outage.
                    if not self.totals.recoveries or self._controls.stopping():
                        raise
                    log.warning("%s Trying again in %g s.", outage, LONGEST_PAUSE)
                    time.sleep(LONGEST_PAUSE)

    def inspect(self, sensor: str) -> dict[str, list[dict[str, Any]]]:
        """What each node holds for one sensor. May be called from another thread."""
        pool, sid = self._running_pool(), text_id(sensor)
        identity = pl.DataFrame({"sensor": [sensor], "sid": pl.Series([sid], dtype=pl.UInt64)})
        shard = int(pool.setup.routing.shard_of(identity)[0])
        actors = [
            pool.stages[layer][shard] for layer in (Layer.SHARD, Layer.PREDICTOR) if layer in pool.stages
        ]
        answers = map(_answer, pool.call_all(actors, "inspect", sid))
        return {node: units for answer in answers for node, units in answer.items()}

    def some_sensors(self) -> list[str]:
        """A few keys, to show what they look like."""
        pool = self._running_pool()
        answers = map(_answer, pool.call_all(pool.stages[Layer.SHARD], "some_sensors"))
        return sorted(sensor for answer in answers for sensor in answer)[:3]

    def ask(self, question: str, *arguments: Any, layer: Layer | None = None) -> list[Any]:
        """The answers of the stages' monitors, of all or of one layer. May be called from another thread."""
        pool = self._running_pool()
        actors = pool.stage_actors if layer is None else pool.stages.get(layer, [])
        return [_answer(call) for call in pool.call_all(actors, "ask", question, *arguments)]

    def _apply_commands(self) -> None:
        assert self._pool and self._scheduler
        self.command_log.apply_submitted(self._pool, self._scheduler.wait, self._controls.confirm_lock)

    def _running_pool(self) -> ActorPool:
        if (pool := self._pool) is None:
            raise RunError("the flow is starting; ask again in a moment")
        return pool

    @contextlib.contextmanager
    def _own_state(self) -> Iterator[Path]:
        """Gives the local folder for spools and the like."""
        if self._store is None:
            with tempfile.TemporaryDirectory(prefix="oddflow-", ignore_cleanup_errors=True) as folder:
                yield Path(folder)
            return
        with exclusive(self._store) as confirm:
            self._controls = replace(self._controls, confirm_lock=confirm)
            beside_flow = self.flow.folder / ".oddflow" / self.flow.name
            yield (Path(self._store.location) if self._store.is_local else beside_flow) / "nodes"

    def _prepare_recovery(self, loss: ActorLost, losses: int) -> None:
        if self._store is None:
            raise RunError(f"{loss}. With `state` set, the flow would recover by itself.") from loss
        if losses > MAX_RECOVERIES:
            raise RunError(f"{loss}, {losses} times in a row. Is a machine out of memory?") from loss
        self.totals.recoveries += 1
        log.warning("%s; returning to the last checkpoint", loss)
        time.sleep(0.25 * 2**losses)

    def _attempt(self, work_folder: Path) -> None:
        self._scheduler = None
        for manifest in self._checkpoints.newest_first() if self._checkpoints else ():
            try:
                return self._run_from(manifest, work_folder)
            except Damaged as damage:
                log.warning("checkpoint %d is damaged: %s", manifest.number, damage)
        return self._run_from(None, work_folder)

    def _run_from(self, manifest: Manifest | None, work_folder: Path) -> None:
        runtime = self.flow.runtime
        shards = min(self._backend.cpus(), MAX_AUTO_SHARDS) if runtime.shards == "auto" else runtime.shards
        routing = Routing(shards, tuple(runtime.dedicated))
        setup = Setup(self._plan, routing, self._store, work_folder, manifest is not None, self.charts)
        pool = ActorPool(setup, self._backend)
        scheduler = StepScheduler(
            pool, self.totals, self._controls, self._checkpoints, manifest.number if manifest else None
        )
        try:
            pool.start()
            if manifest:
                self._restore(pool, scheduler, manifest)
            scheduler.wait(self.command_log.distribute(pool))
            # Sources first: a flow that cannot read must not touch its outputs.
            sources = list(pool.sources.values())
            scheduler.wait(pool.call_all(sources, "open"))
            scheduler.wait(
                pool.call_all([actor for actor in pool.all_actors if actor not in sources], "open")
            )
            self.notes = [
                line for lines in scheduler.wait(pool.call_all(sources, "describe")) for line in lines
            ]
            for line in [] if self.totals.recoveries else self.notes:
                log.info("%s", line)
            self._pool, self._scheduler = pool, scheduler
            scheduler.run()
        finally:
            self._pool = None
            pool.stop(grace=3)

    def _restore(self, pool: ActorPool, scheduler: StepScheduler, manifest: Manifest) -> None:
        if manifest.flow != self.flow.name:
            raise RunError(
                f"the state in {self._store} belongs to the flow '{manifest.flow}'."
                " Give this flow that name, or a `state` of its own."
            )
        scheduler.wait(pool.call_all(pool.stateful, "restore", manifest, still_applies(manifest, self._plan)))
        self.totals.sensors, self.totals.watermark = manifest.sensors, manifest.watermark
        log.info("continuing from checkpoint %d of %s", manifest.number, format_moment(manifest.time))
