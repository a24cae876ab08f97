"""Decides, between polls, when to look for late readings, and counts those that cannot be scored."""

import time
from collections.abc import Iterator

import polars as pl

from oddflow.connectors.influxdb.backlogs import Backlogs
from oddflow.connectors.influxdb.catalog import Catalog
from oddflow.connectors.influxdb.queries import Queries, whole_span
from oddflow.connectors.influxdb.spans import Span, Spans
from oddflow.node.base import Node
from oddflow.records.times import format_duration
from oddflow.specs.influxdb import InfluxIn

BEHIND_NEWER = "reached InfluxDB after a newer one of the same series"
TOO_LATE = "reached InfluxDB later than `catch_up`"

# Asking and counting each take at most this share of the time. Polls take up to half.
_SHARE = 0.04
_SECONDS_BETWEEN_QUESTIONS = 1.0
# With a series' own wait of up to a minute, a backlog is noticed within two.
_LONGEST_PAUSE_SECONDS = 45.0
_SECONDS_FOR_A_FULL_CHECK = 15.0


class CatchUp:
    def __init__(
        self, node: Node[InfluxIn], queries: Queries, catalog: Catalog, backlogs: Backlogs, spans: Spans
    ) -> None:
        self._node = node
        self._queries = queries
        self._catalog = catalog
        self._backlogs = backlogs
        self._spans = spans
        self._next_question = self._next_check = 0.0
        self._check: Iterator[None] | None = None
        self._full_check: tuple[int, float] | None = None
        self._warned: set[str] = set()

    def is_due(self) -> bool:
        now = time.monotonic()
        if self._backlogs.waiting or self._check or now >= self._next_question:
            return True
        return now >= self._next_check and self._spans.most_due() is not None

    def step(self) -> pl.DataFrame | None:
        """Do one piece of the work that is due. Returns the late readings that it has found, if any."""
        began = time.monotonic()
        if began >= self._next_question:
            self._backlogs.ask_overdue()
            pause = min((time.monotonic() - began) / _SHARE, _LONGEST_PAUSE_SECONDS)
            self._next_question = time.monotonic() + max(pause, _SECONDS_BETWEEN_QUESTIONS)
        elif not self._backlogs.waiting:
            self._go_on_checking(self._spans.most_due())
            self._next_check = max(self._next_check, began) + (time.monotonic() - began) / _SHARE
        return self._backlogs.read() if self._backlogs.waiting else None

    def finish(self) -> tuple[pl.DataFrame | None, bool]:
        """Like `step`, but looks for all that is late now. Call it until the second result is True."""
        if self._full_check is None:
            self._backlogs.ask_overdue(everyone=True)
            self._full_check = time.time_ns(), time.monotonic() + _SECONDS_FOR_A_FULL_CHECK
        if self._backlogs.waiting:
            return self._backlogs.read(), False
        since, deadline = self._full_check
        span = self._spans.most_due(since) if time.monotonic() < deadline else None
        if span is None and self._check is None:
            self._full_check = None
            return None, True
        self._go_on_checking(span)
        return None, False

    def _go_on_checking(self, span: Span | None) -> None:
        check, self._check = self._check or (self._compare(span) if span else None), None
        if check and next(check, True) is None:
            self._check = check

    def _compare(self, span: Span) -> Iterator[None]:
        """Account for the readings that a span has gained. It pauses wherever backlogs must be read first."""
        self._spans.in_use = span
        try:
            start, end = span["start"], span["end"]
            stored = self._queries.count(whole_span(self._catalog.measurements.values(), start, end))
            span["checked_at"] = time.time_ns()
            # Fewer than before have been deleted, or have expired.
            span["readings"] = min(span["readings"], stored)
            if span["readings"] < stored:
                self._backlogs.ask_overdue(everyone=True)
                yield
            if span["readings"] < stored:
                self._backlogs.search(start, end, stored)
                yield
            if span["readings"] < stored:
                expired = start < time.time_ns() - self._node.settings.catch_up
                self._drop(TOO_LATE if expired else BEHIND_NEWER, stored - span["readings"])
                span["readings"] = stored
        finally:
            self._spans.in_use = None

    def _drop(self, reason: str, amount: int) -> None:
        self._node.drop(reason, amount)
        if reason not in self._warned:
            self._warned.add(reason)
            advice = {
                TOO_LATE: f"Raise `catch_up`, which is {format_duration(self._node.settings.catch_up)}.",
                BEHIND_NEWER: "Have writers send each series oldest first.",
            }[reason]
            self._node.log.warning("Not scored: %d readings that %s. %s", amount, reason, advice)
