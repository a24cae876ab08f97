"""Cuts history into spans of about equal size.

A span is at most 72 hours, and holds about `runtime.batch_size` readings. On 1.x each query has a cost per
series, so for a large fleet it holds up to eight times that, and 800,000 at most. Empty stretches are
skipped, and a span that the server finds too large is halved.
"""

import math
from dataclasses import dataclass

from oddflow.connectors.influxdb.catalog import Measurement
from oddflow.connectors.influxdb.client import TooMuch
from oddflow.connectors.influxdb.queries import Queries, whole_span
from oddflow.connectors.retry import Unavailable
from oddflow.records.times import HOUR, MINUTE, SECOND

# InfluxDB 3 Core refuses to read more at once.
LONGEST_SPAN = 72 * HOUR
_SLICES_PER_COUNT = 16


@dataclass(frozen=True)
class Slice:
    start: int
    end: int
    measurements: tuple[Measurement, ...]


class Slicer:
    """Counts the readings of a stretch before cutting it, so that a sudden rise in rate cannot exhaust memory."""

    def __init__(self, queries: Queries, target: int) -> None:
        self._queries = queries
        self._target = target
        self._counted_until: int | None = None
        self._width = self._least_width = 1
        self._stretch = MINUTE
        self._leap = LONGEST_SPAN
        self._may_leap_far = True
        self._seeking = True
        self._rate = math.inf

    def cut(self, measurements: tuple[Measurement, ...], start: int, limit: int) -> tuple[int, bool]:
        """The end of the next span, and whether that span holds readings. It may be of no length."""
        if self._counted_until is None or start >= self._counted_until:
            if self._seeking:
                return self._seek(measurements, start, limit), False
            end = min(start + self._stretch, limit)
            count = self._count(measurements, start, end)
            if count is None:
                return start, False
            if count == 0:
                self._seeking = True
                return end, False
            self._rate = count / (end - start)
            slices = max(round(count / self._target), 1)
            self._counted_until, self._width = end, -((start - end) // slices)
        return min(start + max(self._width, self._least_width), self._counted_until, limit), True

    def fetched(self, span: Slice, rows: int) -> None:
        """A fleet that reports in step leaves empty slices between its reports, unless they are wider."""
        if rows == 0:
            self._least_width = max(self._least_width, 2 * (span.end - span.start))
        elif rows > 2 * self._target:
            self._least_width = self._least_width * 7 // 8

    def _seek(self, measurements: tuple[Measurement, ...], start: int, limit: int) -> int:
        end = min(start + self._leap, limit)
        try:
            first = self._queries.first_time(whole_span(measurements, start, end))
        except TooMuch:
            if self._leap <= SECOND:
                raise
            self._leap, self._may_leap_far = min(self._leap // 2, LONGEST_SPAN), False
            return start
        if first is not None:
            self._seeking, self._leap = False, min(self._leap, LONGEST_SPAN)
            return first
        # Asking for one row is cheap over any span, so empty years take a few queries.
        self._leap = 4 * self._leap if self._may_leap_far else min(2 * self._leap, LONGEST_SPAN)
        return end

    def _count(self, measurements: tuple[Measurement, ...], start: int, end: int) -> int | None:
        """The readings in the stretch, or None if another length should be tried. Sets the next length."""
        length, wanted = end - start, _SLICES_PER_COUNT * self._target
        try:
            count = self._queries.count(whole_span(measurements, start, end), in_parts=False)
        except (TooMuch, Unavailable) as error:
            # A count that times out looks like an outage.
            self._stretch = max(length // 4, SECOND)
            if isinstance(error, Unavailable) or length <= SECOND:
                raise
            return None
        if count > 2 * self._target and count > 4 * self._rate * length and length > SECOND:
            # The rise may be crowded into the last slice: approach it in smaller steps.
            self._stretch = max(length // 4, SECOND)
            return None
        fitting = length * wanted // max(count, 1)
        self._stretch = min(max(min(fitting, 16 * self._stretch), SECOND), LONGEST_SPAN)
        return None if count > 2 * wanted and length > SECOND else count
