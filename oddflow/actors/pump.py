"""Drives one crew: keeps a bounded number of steps in flight, and takes checkpoints between them."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from oddflow.actors.checkpoints import Checkpoints, Manifest
from oddflow.actors.crew import Call, Crew, Flight
from oddflow.actors.stage import Step, earliest
from oddflow.actors.tally import Tally
from oddflow.actors.worker import Report
from oddflow.errors import RunError
from oddflow.flows.plan import Layer
from oddflow.node.base import Clock
from oddflow.records.times import DAWN, SECOND

log = logging.getLogger(__name__)

# With this many readings in mailboxes the sources pause, which bounds memory in a storm of retrains.
MAX_WAITING = 1_000_000
HEALTH_SECONDS = 5.0
DRAIN_SECONDS = 60.0


@dataclass
class Controls:
    """How the caller follows and steers a run."""

    # Asked often; True drains the flow.
    stopping: Callable[[], bool] = lambda: False
    # Whether the state is thrown away after this stop, so that the nodes must give up all they hold.
    for_good: Callable[[], bool] = lambda: False
    progress: Callable[[Tally], None] = lambda tally: None
    # Raises if the state is no longer this run's.
    confirm_lock: Callable[[], None] = lambda: None


@dataclass
class _Saving:
    number: int
    calls: list[Call]
    # Set once all steps before it have come through.
    manifest: Manifest | None = None
    mark: Report | None = None


class Pump:
    def __init__(
        self,
        crew: Crew,
        tally: Tally,
        controls: Controls,
        checkpoints: Checkpoints | None,
        restored: int | None,
    ) -> None:
        self._crew = crew
        self._tally = tally
        self._controls = controls
        self._checkpoints = checkpoints
        self._runtime = crew.setup.plan.flow.runtime
        self._flights: deque[Flight | _Saving] = deque()
        self._clocks = {task.name: Clock(DAWN) for task in crew.setup.plan.layer(Layer.SOURCE)}
        self._sensors = [0] * len(crew.setup.routing)
        self._steps = 0
        self._final = self._ending = False
        self._winding: list[str] = []
        self._saving: _Saving | None = None
        self._next_save = self._next_health = self._next_relay = 0.0
        self._stop_by: float | None = None
        self._explain_at = math.inf
        self.committed = restored
        self.committed_mark = tally.mark()

    def wait(self, calls: list[Call]) -> list[Any]:
        """Results in order, so that the first failure is the cause and not a consequence."""
        results = []
        for call in calls:
            while not call.backend.done(call.pending, 0.25):
                self._look_up()
            results.append(call.backend.result(call.pending))
        return results

    def run(self) -> None:
        # Fixes what depends on the moment of the start, such as `start: -7d`, before anything is written.
        self._save_now()
        self._tally.flowing_since = self._tally.flowing_since or time.monotonic()
        self._next_health = time.monotonic() + HEALTH_SECONDS
        while not self._final:
            self._look_up()
            if self._stop_by and self._drained(self._stop_by):
                break
            self._launch()
            if self._checkpoints and not self._saving and time.monotonic() >= self._next_save:
                self._begin_save(self._checkpoints)
            # With no input there is nothing to overlap.
            self._land(self._crew.depth - 1 if self._readable() else 0)
        self._land(0)
        self._next_health = 0.0
        self._launch(reading=False)
        self._save_now()
        for report in self.wait(self._crew.call_all(self._crew.everyone, "close")):
            self._tally.add(report)

    def _look_up(self) -> None:
        now = time.monotonic()
        if self._stop_by is None and self._controls.stopping():
            self._stop_by, self._explain_at = now + DRAIN_SECONDS, now + 3
        if now > self._explain_at:
            self._explain_at = math.inf
            log.info("draining, for up to %g s; a second signal stops at once", DRAIN_SECONDS)
        if self._stop_by and now > max(self._stop_by, self._tally.moved + DRAIN_SECONDS):
            kept = self._checkpoints and not self._controls.for_good()
            outlook = (
                "The next run continues from the last checkpoint."
                if kept
                else "What was not written is lost."
            )
            raise RunError(f"the flow did not drain within {DRAIN_SECONDS:g} s. {outlook}")
        if now >= self._next_relay:
            self._next_relay = now + 1
            self._crew.relay_logs()
        self._controls.progress(self._tally)

    def _drained(self, deadline: float) -> bool:
        """Whether a flow that is stopping can take its last checkpoint now."""
        self._land(0)
        sources = self._crew.sources
        pushed = [name for name in sources if self._crew.setup.plan.tasks[name].settings.pushed]
        given = self.wait(self._crew.call_all([sources[name] for name in pushed], "wind_down"))
        self._winding = [name for name, all_given in zip(pushed, given, strict=True) if not all_given]
        if not self._checkpoints or self._controls.for_good():
            self._ending = not self._winding
            return False
        # What is left after half the time is safe in spools and mailboxes.
        return not (self._winding or self._tally.waiting) or deadline - time.monotonic() < DRAIN_SECONDS / 2

    def _allowances(self) -> list[int]:
        """Shards fill at the same time, so none may take all the room: at most its share and six deviations."""
        limit = self._runtime.max_sensors
        share, room = limit / self._crew.setup.routing.shards, limit - sum(self._sensors)
        return [min(own + room, math.ceil(share + 6 * math.sqrt(share))) for own in self._sensors]

    def _readable(self) -> list[str]:
        if self._tally.waiting > MAX_WAITING:
            return []
        if self._stop_by:
            return self._winding
        running = {name: clock.watermark for name, clock in self._clocks.items() if not clock.final}
        plan = self._crew.setup.plan
        ordered = [watermark for name, watermark in running.items() if not plan.tasks[name].pushed]
        # What a source reads ahead of those it is interleaved with would only be held in memory.
        limit = min(ordered) if plan.interleaves and ordered else None
        return [
            n
            for n, watermark in running.items()
            if limit is None or plan.tasks[n].pushed or watermark <= limit
        ]

    def _launch(self, reading: bool = True) -> None:
        crew, names = self._crew, self._readable() if reading else []
        sliced = [name for name in names if name in crew.readers]
        plans = self.wait([crew.call(crew.sources[name], "plan") for name in sliced])
        health = None
        if time.monotonic() >= self._next_health:
            self._next_health = time.monotonic() + HEALTH_SECONDS
            health = self._tally.health()
        step = Step(self._steps, self._allowances(), self._ending, health)
        self._flights.append(crew.launch(step, names, dict(zip(sliced, plans, strict=True))))
        self._steps += 1

    def _land(self, leaving: int) -> None:
        """Take in the oldest steps until only so many are in flight, and any others that are through."""
        while self._flights and (len(self._flights) > leaving or self._is_through(self._flights[0])):
            flight = self._flights.popleft()
            if isinstance(flight, Flight):
                self._take_reports(flight)
            else:
                self._take_saves(flight)
        if self._saving and self._saving.manifest:
            self._commit_if_saved(self._saving, wait=False)

    def _is_through(self, flight: Flight | _Saving) -> bool:
        calls = flight.calls if isinstance(flight, _Saving) else flight.shards + flight.others
        return all(call.backend.done(call.pending, 0) for call in reversed(calls))

    def _take_reports(self, flight: Flight) -> None:
        crew, tally = self._crew, self._tally
        sources = dict(zip(flight.sources, self.wait(list(flight.sources.values())), strict=True))
        shards, others = self.wait(flight.shards), self.wait(flight.others)
        told = [
            crew.call(crew.sources[n], "fetched", plan, sources[n].readings)
            for n, plan in flight.plans.items()
        ]
        for report in [*sources.values(), *shards, *others, *self.wait(told)]:
            tally.add(report)
        self._clocks |= {name: report.clock for name, report in sources.items()}
        self._sensors = [report.sensors for report in shards]
        self._final = all(report.final for report in shards + others)
        known = earliest(clock for clock in self._clocks.values() if clock.watermark > DAWN).watermark
        tally.watermark = known if known > DAWN else tally.watermark
        tally.sensors, tally.waiting = sum(self._sensors), sum(report.waiting for report in shards + others)
        tally.stepped()

    def _begin_save(self, checkpoints: Checkpoints) -> None:
        """Each actor runs calls in order, so all save after the same step, and none waits for another."""
        number = checkpoints.next_number()
        self._saving = _Saving(number, self._crew.call_all(self._crew.stateful, "save", number))
        self._flights.append(self._saving)

    def _take_saves(self, saving: _Saving) -> None:
        stalled = max(self.wait(saving.calls))
        self._next_save = time.monotonic() + max(self._runtime.checkpoint_every / SECOND, 10 * stalled)
        setup, tally = self._crew.setup, self._tally
        saving.mark = tally.mark()
        saving.manifest = Manifest(
            number=saving.number,
            flow=setup.plan.flow.name,
            time=time.time_ns(),
            shards=setup.routing.shards,
            dedicated=list(setup.routing.dedicated),
            tasks=self._crew.stored_tasks(),
            sensors=tally.sensors,
            watermark=tally.watermark,
        )
        saving.calls = self._crew.call_all(self._crew.stateful, "saved", False)

    def _commit_if_saved(self, saving: _Saving, wait: bool) -> None:
        assert self._checkpoints and saving.manifest and saving.mark
        if wait:
            saving.calls = self._crew.call_all(self._crew.stateful, "saved", True)
        elif not self._is_through(saving):
            return
        if not all(self.wait(saving.calls)):
            saving.calls = self._crew.call_all(self._crew.stateful, "saved", False)
            return
        with self._checkpoints.store.explaining("write a checkpoint"):
            self._controls.confirm_lock()
        self._checkpoints.commit(saving.manifest, previous=self.committed)
        if self.committed is not None:
            self._crew.call_all(self._crew.stateful, "committed", self.committed)
        self.committed = self._tally.checkpoint = saving.number
        self.committed_mark, self._saving = saving.mark, None

    def _save_now(self) -> None:
        self._settle()
        if self._checkpoints:
            self._begin_save(self._checkpoints)
            self._settle()
        else:
            self.wait(self._crew.call_all(self._crew.stateful, "flush"))

    def _settle(self) -> None:
        self._land(0)
        if self._saving:
            self._commit_if_saved(self._saving, wait=True)
