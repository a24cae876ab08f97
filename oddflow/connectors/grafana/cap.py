"""Decides which events are marked one by one. It goes by event time alone, so a replay decides the same."""

from collections.abc import Iterator
from typing import Any

import polars as pl

from oddflow.connectors.grafana.annotations import Annotation, Composer

# Incidents that never close must not fill the state.
_MOST_OPEN = 50_000
# Spans that are kept after their end, so that late events still meet the cap.
_SPANS_KEPT = 100


class Cap:
    """Keeps in `memory` the marked incidents that are `open`, and what happened in recent `spans`."""

    def __init__(self, memory: dict[str, Any], composer: Composer, limit: int, span: int) -> None:
        self._open: dict[str, bool] = memory.setdefault("open", {})
        self._spans: dict[str, dict[str, Any]] = memory.setdefault("spans", {})
        self._composer = composer
        self._limit = limit
        self._span = span

    def admit(self, events: pl.DataFrame) -> Iterator[Annotation]:
        # An incident of the whole fleet must not be crowded out by those of single sensors.
        quota = pl.when(pl.col("sensor") == "*").then("fleet " + pl.col("topic")).otherwise("topic")
        events = events.with_columns(
            quota=quota,
            name=pl.format("{}/{}", "origin", "id"),
            span=pl.col("time") // self._span * self._span,
        ).sort("time", "sensor", "field", "name")
        graver = pl.col("escalation").fill_null(False)
        openings = events.filter(pl.col("closes").ne_missing(True), ~graver)
        for (start, topic), group in openings.group_by("span", "quota", maintain_order=True):
            for event in self._choose(start, topic, group).iter_rows(named=True):
                if event["closes"] is not None:
                    self._open[event["name"]] = True
                yield self._composer.event(event)
        for event in events.filter(graver | pl.col("closes"), _among("name", list(self._open))).iter_rows(
            named=True
        ):
            if event["closes"]:
                self._open.pop(event["name"], None)
            yield self._composer.event(event)
        while len(self._open) > _MOST_OPEN:
            del self._open[next(iter(self._open))]

    def summaries(self, until: int) -> Iterator[Annotation]:
        """One for each span that has ended with events left out, and again if late ones have added to those."""
        starts = sorted(map(int, self._spans))
        for age, start in enumerate(reversed(starts)):
            span = self._spans[str(start)]
            if start + self._span - 1 > until:
                continue
            if span.pop("untold", False):
                yield self._composer.summary(start, span["first"], span["last"], span["left_out"])
            if age >= _SPANS_KEPT:
                del self._spans[str(start)]

    def _choose(self, start: int, topic: str, events: pl.DataFrame) -> pl.DataFrame:
        span = self._spans.setdefault(str(start), {"marked": {}, "left_out": {}})
        marked = span["marked"].setdefault(topic, [])
        fresh = events.filter(~_among("name", marked))
        chosen = fresh.unique("name", keep="first", maintain_order=True).head(
            max(self._limit - len(marked), 0)
        )
        marked.extend(chosen["name"])
        times = fresh.filter(~_among("name", marked))["time"]
        if len(times):
            span["left_out"][topic] = span["left_out"].get(topic, 0) + len(times)
            span["first"] = min(span.get("first", times[0]), times[0])
            span["last"] = max(span.get("last", times[-1]), times[-1])
            span["untold"] = True
        return chosen


def _among(column: str, names: list[str]) -> pl.Expr:
    return pl.col(column).is_in(pl.Series(names, dtype=pl.String).implode())
