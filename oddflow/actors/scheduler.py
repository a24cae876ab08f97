"""Drives the actors of a run: keeps a bounded number of steps in progress, and takes checkpoints between them."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import polars as pl

from oddflow.actors.checkpoints import Checkpoints, Manifest
from oddflow.actors.pool import ActorPool, Call, StepCalls
from oddflow.actors.stage import Step, earliest
from oddflow.actors.totals import RunTotals
from oddflow.actors.worker import Report
from oddflow.errors import RunError
from oddflow.flows.plan import Layer
from oddflow.node.base import Clock
from oddflow.records.times import MIN_TIME, SECOND

log = logging.getLogger(__name__)

# With this many readings in mailboxes the sources pause, which bounds memory in a storm of retrains.
MAX_WAITING = 1_000_000
HEALTH_SECONDS = 5.0
DRAIN_SECONDS = 60.0
REMARK_SECONDS = 60.0


@dataclass
class Controls:
    """How the caller follows and steers a run."""

    # Asked often; True drains the flow.
    stopping: Callable[[], bool] = lambda: False
    # Whether the state is thrown away after this stop, so that the nodes must give up all they hold.
    for_good: Callable[[], bool] = lambda: False
    progress: Callable[[RunTotals], None] = lambda totals: None
    # Raises if the state is no longer this run's.
    confirm_lock: Callable[[], None] = lambda: None
    # Called before each step is launched. What it asks of the actors reaches all of them after the same step.
    between_steps: Callable[[], None] = lambda: None


@dataclass
class _Saving:
    number: int
    calls: list[Call]
    # Set once all steps before it have come through.
    manifest: Manifest | None = None
    totals: Report | None = None


class StepScheduler:
    def __init__(
        self,
        pool: ActorPool,
        totals: RunTotals,
        controls: Controls,
        checkpoints: Checkpoints | None,
        restored: int | None,
    ) -> None:
        self._pool = pool
        self._totals = totals
        self._controls = controls
        self._checkpoints = checkpoints
        self._runtime = pool.setup.plan.flow.runtime
        self._pending: deque[StepCalls | _Saving] = deque()
        self._clocks = {task.name: Clock(MIN_TIME) for task in pool.setup.plan.layer(Layer.SOURCE)}
        self._sensors = [0] * len(pool.setup.routing)
        self._steps = 0
        self._final = self._ending = False
        self._draining: list[str] = []
        self._captions: list[pl.DataFrame] = []
        # Calls whose failure must not go unnoticed, though nothing waits for them.
        self._unanswered: list[Call] = []
        self._remark_at = math.inf
        self._saving: _Saving | None = None
        self._next_save = self._next_health = self._next_relay = 0.0
        self._stop_by: float | None = None
        self._explain_at = math.inf
        self.committed = restored
        self.committed_totals = totals.snapshot()

    def wait(self, calls: list[Call]) -> list[Any]:
        """Results in order, so that the first failure is the cause and not a consequence."""
        results = []
        for call in calls:
            while not call.backend.done(call.pending, 0.25):
                self._check_controls()
            results.append(call.backend.result(call.pending))
        return results

    def run(self) -> None:
        # Fixes what depends on the moment of the start, such as `start: -7d`, before anything is written.
        self._save_now()
        for report in self.wait(self._pool.call_all(list(self._pool.sources.values()), "report")):
            self._take(report)
        self._totals.flowing_since = self._totals.flowing_since or time.monotonic()
        self._next_health = time.monotonic() + HEALTH_SECONDS
        while not self._final:
            self._check_controls()
            if self._stop_by and self._drained(self._stop_by):
                break
            self._controls.between_steps()
            self._launch()
            if self._checkpoints and not self._saving and time.monotonic() >= self._next_save:
                self._begin_save(self._checkpoints)
            # With no input there is nothing to overlap.
            self._collect(self._pool.depth - 1 if self._readable() else 0)
        self._collect(0)
        self._next_health = 0.0
        self._launch(reading=False)
        self._save_now()
        for report in self.wait(self._unanswered + self._pool.call_all(self._pool.all_actors, "close")):
            self._take(report)
        self._remark()

    def _take(self, report: Report | None) -> None:
        if report:
            self._totals.add(report)
            self._captions += [] if report.captions is None else [report.captions]

    def _remark(self) -> None:
        """Once a run, when it has had readings for a while or at its end."""
        if self._totals.readings and not self._totals.remarked:
            self._totals.remarked = True
            for name, node in self._pool.setup.plan.flow.nodes.items():
                for remark in node.settings.remarks(self._totals.counts.get(name, {})):
                    logging.getLogger(f"oddflow.node.{name}").warning("%s", remark)

    def _check_controls(self) -> None:
        now = time.monotonic()
        if self._stop_by is None and self._controls.stopping():
            self._stop_by, self._explain_at = now + DRAIN_SECONDS, now + 3
        if now > self._explain_at:
            self._explain_at = math.inf
            log.info("draining, for up to %g s; a second signal stops at once", DRAIN_SECONDS)
        if self._stop_by and now > max(self._stop_by, self._totals.last_step_at + DRAIN_SECONDS):
            kept = self._checkpoints and not self._controls.for_good()
            outlook = (
                "The next run continues from the last checkpoint."
                if kept
                else "What was not written is lost."
            )
            raise RunError(f"the flow did not drain within {DRAIN_SECONDS:g} s. {outlook}")
        if now >= self._next_relay:
            self._next_relay = now + 1
            self._pool.relay_logs()
        self._controls.progress(self._totals)

    def _drained(self, deadline: float) -> bool:
        """Whether a flow that is stopping can take its last checkpoint now."""
        self._collect(0)
        sources = self._pool.sources
        pushed = [name for name in sources if self._pool.setup.plan.tasks[name].settings.pushed]
        given = self.wait(self._pool.call_all([sources[name] for name in pushed], "wind_down"))
        self._draining = [name for name, all_given in zip(pushed, given, strict=True) if not all_given]
        if not self._checkpoints or self._controls.for_good():
            self._ending = not self._draining
            return False
        # What is left after half the time is safe in spools and mailboxes.
        return not (self._draining or self._totals.waiting) or deadline - time.monotonic() < DRAIN_SECONDS / 2

    def _allowances(self) -> list[int]:
        """Shards fill at the same time, so none may take all the room: at most its share and six deviations."""
        limit = self._runtime.max_sensors
        share, room = limit / self._pool.setup.routing.shards, limit - sum(self._sensors)
        # A dedicated actor has no share: its pattern may match any number of sensors.
        most = [math.ceil(share + 6 * math.sqrt(share))] * self._pool.setup.routing.shards
        most += [limit] * (len(self._sensors) - len(most))
        return [min(own + room, cap) for own, cap in zip(self._sensors, most, strict=True)]

    def _readable(self) -> list[str]:
        if self._totals.waiting > MAX_WAITING:
            return []
        if self._stop_by:
            return self._draining
        running = {name: clock.watermark for name, clock in self._clocks.items() if not clock.final}
        plan = self._pool.setup.plan
        ordered = [watermark for name, watermark in running.items() if not plan.tasks[name].pushed]
        # What a source reads ahead of those it is interleaved with would only be held in memory.
        limit = min(ordered) if plan.interleaves and ordered else None
        return [
            n
            for n, watermark in running.items()
            if limit is None or plan.tasks[n].pushed or watermark <= limit
        ]

    def _launch(self, reading: bool = True) -> None:
        pool, names = self._pool, self._readable() if reading else []
        sliced = [name for name in names if name in pool.readers]
        plans = self.wait([pool.call(pool.sources[name], "plan") for name in sliced])
        health = None
        if time.monotonic() >= self._next_health:
            self._next_health = time.monotonic() + HEALTH_SECONDS
            health = self._totals.health()
        step = Step(self._steps, self._allowances(), self._ending, health, self._captions)
        self._captions = []
        self._pending.append(pool.launch(step, names, dict(zip(sliced, plans, strict=True))))
        self._steps += 1

    def _collect(self, leaving: int) -> None:
        """Take in the oldest steps until only so many are in progress, and any others that are through."""
        while self._pending and (len(self._pending) > leaving or self._is_done(self._pending[0])):
            entry = self._pending.popleft()
            if isinstance(entry, StepCalls):
                self._take_reports(entry)
            else:
                self._take_saves(entry)
        if self._saving and self._saving.manifest:
            self._commit_if_saved(self._saving, wait=False)

    def _is_done(self, entry: StepCalls | _Saving) -> bool:
        calls = entry.calls if isinstance(entry, _Saving) else entry.shards + entry.others
        return all(call.backend.done(call.pending, 0) for call in reversed(calls))

    def _take_reports(self, entry: StepCalls) -> None:
        pool, totals = self._pool, self._totals
        sources = dict(zip(entry.sources, self.wait(list(entry.sources.values())), strict=True))
        shards, others = self.wait(entry.shards), self.wait(entry.others)
        told = [
            pool.call(pool.sources[n], "fetched", plan, sources[n].readings, sources[n].summary)
            for n, plan in entry.plans.items()
        ]
        for report in [*sources.values(), *shards, *others, *self.wait(told), *self.wait(self._unanswered)]:
            self._take(report)
        self._unanswered = []
        self._clocks |= {name: report.clock for name, report in sources.items()}
        self._sensors = [report.sensors for report in shards]
        self._final = all(report.final for report in shards + others)
        known = earliest(clock for clock in self._clocks.values() if clock.watermark > MIN_TIME).watermark
        totals.watermark = known if known > MIN_TIME else totals.watermark
        totals.sensors, totals.waiting = sum(self._sensors), sum(report.waiting for report in shards + others)
        totals.record_step()
        if totals.readings:
            self._remark_at = min(self._remark_at, time.monotonic() + REMARK_SECONDS)
        if time.monotonic() > self._remark_at:
            self._remark()

    def _begin_save(self, checkpoints: Checkpoints) -> None:
        """Each actor runs calls in order, so all save after the same step, and none waits for another."""
        number = checkpoints.next_number()
        self._saving = _Saving(number, self._pool.call_all(self._pool.stateful, "save", number))
        self._pending.append(self._saving)

    def _take_saves(self, saving: _Saving) -> None:
        stalled = max(self.wait(saving.calls))
        self._next_save = time.monotonic() + max(self._runtime.checkpoint_every / SECOND, 10 * stalled)
        setup, totals = self._pool.setup, self._totals
        saving.totals = totals.snapshot()
        saving.manifest = Manifest(
            number=saving.number,
            flow=setup.plan.flow.name,
            time=time.time_ns(),
            shards=setup.routing.shards,
            dedicated=list(setup.routing.dedicated),
            tasks=self._pool.stored_tasks(),
            sensors=totals.sensors,
            watermark=totals.watermark,
        )
        saving.calls = self._pool.call_all(self._pool.stateful, "saved", False)

    def _commit_if_saved(self, saving: _Saving, wait: bool) -> None:
        assert self._checkpoints and saving.manifest and saving.totals
        if wait:
            saving.calls = self._pool.call_all(self._pool.stateful, "saved", True)
        elif not self._is_done(saving):
            return
        if not all(self.wait(saving.calls)):
            saving.calls = self._pool.call_all(self._pool.stateful, "saved", False)
            return
        with self._checkpoints.store.explaining("write a checkpoint"):
            self._controls.confirm_lock()
        self._checkpoints.commit(saving.manifest, previous=self.committed)
        if self.committed is not None:
            self._unanswered += self._pool.call_all(self._pool.stateful, "committed", self.committed)
        self.committed = self._totals.checkpoint = saving.number
        self.committed_totals, self._saving = saving.totals, None

    def _save_now(self) -> None:
        self._finish_pending()
        if self._checkpoints:
            self._begin_save(self._checkpoints)
            self._finish_pending()
        else:
            self.wait(self._pool.call_all(self._pool.stateful, "flush"))

    def _finish_pending(self) -> None:
        self._collect(0)
        if self._saving:
            self._commit_if_saved(self._saving, wait=True)
