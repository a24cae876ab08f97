"""A run's figures, added up from the actors' reports."""

import time
from collections import Counter, deque
from dataclasses import dataclass, field

from oddflow.actors.worker import Report
from oddflow.node.base import Backlog, Health
from oddflow.records.times import SECOND

RATE_SECONDS = 10


@dataclass
class RunTotals:
    started: float = field(default_factory=time.monotonic)
    counts: dict[str, Counter[str]] = field(default_factory=dict)
    backlogs: dict[str, list[Backlog]] = field(default_factory=dict)
    readings: int = 0
    sensors: int = 0
    waiting: int = 0
    watermark: int | None = None
    checkpoint: int | None = None
    recoveries: int = 0
    remarked: bool = False
    # When a step last finished, and when the first one started.
    last_step_at: float = field(default_factory=time.monotonic)
    flowing_since: float | None = None
    _recent: deque[tuple[float, int]] = field(default_factory=deque)

    def add(self, report: Report) -> None:
        self.readings += report.readings
        self.backlogs = self.backlogs | report.backlogs
        for node, counts in report.counts.items():
            self.counts.setdefault(node, Counter()).update(counts)

    def record_step(self) -> None:
        self.last_step_at = time.monotonic()
        self._recent.append((self.last_step_at, self.readings))
        while len(self._recent) > 2 and self._recent[1][0] < self.last_step_at - RATE_SECONDS:
            self._recent.popleft()

    def snapshot(self) -> Report:
        """The totals now, for `restore` when the flow returns to a checkpoint."""
        return Report(
            {node: dict(counts) for node, counts in list(self.counts.items())}, readings=self.readings
        )

    def restore(self, snapshot: Report) -> None:
        self.counts, self.readings = {}, 0
        self._recent.clear()
        self.add(snapshot)

    def total(self, *prefixes: str) -> int:
        everything = self.snapshot().counts.values()
        return sum(n for counts in everything for what, n in counts.items() if what.startswith(prefixes))

    def health(self) -> Health:
        now = time.time_ns()
        since, before = self._recent[0] if self._recent else (self.started, 0)
        return Health(
            time=now,
            readings=self.readings,
            readings_per_second=(self.readings - before) / max(time.monotonic() - since, 1e-3),
            lag_seconds=None if self.watermark is None else max(now - self.watermark, 0) / SECOND,
            sensors=self.sensors,
            retrains=self.total("fits", "relearned"),
            failed_retrains=self.total("failed fits"),
            waiting=self.waiting,
            dropped=self.total("dropped", "late", "duplicate"),
            grave_incidents=self.total("grave"),
        )
