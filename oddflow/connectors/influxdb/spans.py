"""How many readings of each span of time are accounted for, to compare with the server's count."""

import time
from typing import Any

import numpy as np

from oddflow.connectors.influxdb.slicer import LONGEST_SPAN
from oddflow.records.compiled import Array
from oddflow.records.times import DAY, MINUTE, SECOND

# Points that come this much later than `catch_up` allows are not even counted.
COUNTED_BEYOND_CATCH_UP = 30 * DAY
# Counting this many takes a server about a second.
_MOST_READINGS = 5_000_000
_SHORTEST_SPAN = 30 * SECOND
_SHORTEST_WAIT = 2 * SECOND
# A large span is checked as seldom as if the server counted a reading in this long.
_WAIT_PER_READING = SECOND // 10_000

# In `memory["spans"]`, oldest first: mappings with `start`, `end`, `readings` and `checked_at`.
Span = dict[str, int]


class Spans:
    """Spans are joined as they age, so that a few dozen cover weeks."""

    def __init__(self, memory: dict[str, Any], catch_up: int) -> None:
        self._memory = memory
        self._kept = catch_up + COUNTED_BEYOND_CATCH_UP
        # It is being checked, and must stay as it is.
        self.in_use: Span | None = None

    @property
    def _spans(self) -> list[Span]:
        spans: list[Span] = self._memory.setdefault("spans", [])
        return spans

    def extend(self, start: int, end: int) -> None:
        """The source's position moves on from `start` to `end`."""
        now = time.time_ns()
        oldest = now - self._kept
        new = [
            {"start": at, "end": min(at + LONGEST_SPAN, end), "readings": 0, "checked_at": now}
            for at in range(max(start, oldest - LONGEST_SPAN), end, LONGEST_SPAN)
        ]
        joined: list[Span] = []
        for span in (span for span in self._spans + new if span["end"] > oldest):
            if joined and self._may_join(joined[-1], span, end):
                last = joined[-1]
                last["end"], last["readings"] = span["end"], last["readings"] + span["readings"]
                last["checked_at"] = min(last["checked_at"], span["checked_at"])
            else:
                joined.append(span)
        self._memory["spans"] = joined

    def add(self, times: Array, each: int = 1) -> None:
        """Readings of these times have been given."""
        spans = self._spans
        places = np.searchsorted([span["start"] for span in spans], times, "right")
        for span, count in zip(
            spans, np.bincount(places, minlength=len(spans) + 1)[1:].tolist(), strict=True
        ):
            span["readings"] += count * each

    def most_due(self, checked_before: int | None = None) -> Span | None:
        """The span to check next, if any: young ones often and old ones seldom.

        With `checked_before`, the youngest that has not been checked since.
        """
        if checked_before is not None:
            return next((span for span in reversed(self._spans) if span["checked_at"] < checked_before), None)
        now = time.time_ns()

        def age(span: Span) -> int:
            return max(int(self._memory["position"]) - span["end"], 0)

        def is_due(span: Span) -> bool:
            wait = min(age(span) // 4, max(MINUTE, span["readings"] * _WAIT_PER_READING))
            return abs(now - span["checked_at"]) >= max(wait, _SHORTEST_WAIT)

        due = filter(is_due, self._spans)
        return max(due, key=lambda span: abs(now - span["checked_at"]) / (age(span) + MINUTE), default=None)

    def _may_join(self, earlier: Span, later: Span, position: int) -> bool:
        longest = min(_SHORTEST_SPAN + (position - later["end"]) // 2, LONGEST_SPAN)
        return (
            later["end"] - earlier["start"] <= longest
            and earlier["readings"] + later["readings"] <= _MOST_READINGS
            and earlier is not self.in_use
            and later is not self.in_use
        )
