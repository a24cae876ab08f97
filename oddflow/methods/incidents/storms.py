"""Tells a storm, in which many sensors fail together, from a fleet's ordinary run of incidents.

Sensors that follow over the next readings join the storm. A lone incident is given at once, so about three
sensors can have incidents of their own just before one.
"""

from dataclasses import dataclass

from oddflow.records.kinds import Severity
from oddflow.records.times import MIN_TIME, NEVER

# This many incidents in a window are never held back to see whether a storm follows.
HANDFUL = 3
# With less than half the fleet, a storm takes all of: this many sensors, this share, this multiple of the usual.
CROWD, SHARE, MULTIPLE = 20, 0.008, 5
# Windows without a crowd after which a storm takes no more sensors.
LULL = 3
# Windows without a recovery after which a storm's last few sensors get incidents of their own.
STRAGGLING = 30


@dataclass
class Storm:
    id: str
    lane: int
    kind: str
    cause: str
    opened: int
    start: int
    window: int
    admits_until: int
    recovered_at: int
    end: int
    members: int = 0
    remaining: int = 0
    peak: float = 0.0
    severity: int = Severity.WARNING.value

    def closes_at(self) -> int:
        if self.remaining >= CROWD or 2 * self.remaining > self.members:
            return NEVER
        return max(self.admits_until, self.recovered_at + (STRAGGLING * self.window if self.remaining else 0))


@dataclass
class OpeningRate:
    """How many incidents open in one lane, counted in windows of about one reading's interval."""

    window_end: int = MIN_TIME
    count: int = 0
    usual: float = 0.0
    # No storm starts before this time: the events ahead have been looked at.
    clear_until: int = MIN_TIME

    def advance(self, time: int, window: int, stormy: bool) -> None:
        if self.window_end - time > 2 * window:  # A slower sensor began this window.
            self.window_end = time + window
            self.clear_until = min(self.clear_until, self.window_end)
        elif time >= self.window_end:
            rate = 1 / 64 if stormy else 1 / 8
            self.usual += rate * (min(self.count, 3 * self.usual + HANDFUL) - self.usual)
            self.usual *= (1 - 1 / 64) ** ((time - self.window_end) // window)
            self.window_end, self.count = time + window, 0

    def crowded(self, more: int) -> bool:
        return self.count + more > HANDFUL + 2 * self.usual

    def threshold(self, fleet: int, fewest: int) -> float:
        unusual = max(CROWD, SHARE * fleet, MULTIPLE * self.usual + CROWD / 2)
        return max(fewest, min(unusual, fleet / 2) if fleet else unusual)
