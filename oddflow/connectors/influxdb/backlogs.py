"""Finds and reads what single series have gained behind the source's position."""

import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from oddflow.connectors.influxdb.catalog import Catalog, Measurement
from oddflow.connectors.influxdb.positions import Positions, summarise
from oddflow.connectors.influxdb.queries import Queries, Selection, sensor_condition, whole_span
from oddflow.connectors.influxdb.replies import by_time
from oddflow.connectors.influxdb.spans import Spans
from oddflow.records import frames
from oddflow.records.compiled import Array, column
from oddflow.records.keys import key_part
from oddflow.records.kinds import Kind
from oddflow.records.times import MINUTE, SECOND

# How many series one statement names, and how many statements go in one request.
_NAMED = 250
_STATEMENTS = 100
# Naming a series costs a server about as much as looking at ten.
_WORTH_NAMING = 0.1
# The most overdue series asked for at a time. More are an outage, and their return shows in other ways.
_MOST_ASKED = 5000
_LONGEST_WAIT = MINUTE
# Up to this many series, no guess is made as to which may have skipped a reading.
_FEW = 500


@dataclass(frozen=True)
class _Group:
    """Series of one measurement that are asked for together: `row`, `sensor`, `field` and `start` of each."""

    measurement: Measurement
    series: pl.DataFrame
    # Multiplies the size of its page.
    scale: int = 1


class Backlogs:
    """Every method changes the source's state only after its last query, so an outage loses nothing."""

    def __init__(
        self, queries: Queries, catalog: Catalog, positions: Positions, spans: Spans,
        memory: dict[str, Any], batch_size: int,
    ) -> None:  # fmt: skip
        self._queries = queries
        self._catalog = catalog
        self._positions = positions
        self._spans = spans
        self._memory = memory
        self._batch_size = batch_size

    @property
    def waiting(self) -> bool:
        """Whether `read` has something to do."""
        return bool(self._positions.series["has_backlog"].any())

    def suspect(self, arrived: pl.DataFrame) -> None:
        """New readings must not overtake older ones: note the series that may have some in between."""
        firsts = arrived.unique("key", keep="first", maintain_order=True)
        rows = self._positions.rows(firsts)
        series, last = self._positions.series, self._positions.last[rows]
        possible = self._positions.unread_from(rows, self._positions.horizon()) < self._memory["position"]
        if possible.sum() > _FEW:
            possible &= (column(firsts, "time") - last) / 1.5 > series["interval"][rows]
        series["has_backlog"][rows[possible]] = True

    def ask_overdue(self, everyone: bool = False) -> None:
        """Ask for the series whose next reading is missing: less often the longer they have been quiet."""
        positions, now, position = self._positions, time.time_ns(), self._memory["position"]
        series, horizon = positions.series, positions.horizon()
        overdue = (position - positions.last > np.maximum(series["interval"], 1)) & (horizon < position)
        rows = np.flatnonzero(overdue & (everyone | (series["ask_at"] <= now)))
        if not len(rows):
            return
        rows = rows[np.argsort(series["ask_at"][rows], kind="stable")[:_MOST_ASKED]]
        selections = [
            self._selection(group, named=True)
            for whole in self._groups(self._described(rows, horizon), "field")
            for group in _cut(whole, _NAMED)
        ]
        self._note_newer(self._queries.newest(selections), horizon)
        series = positions.series
        series["ask_at"][rows] = now + np.clip((now - series["heard_at"][rows]) // 4, 0, _LONGEST_WAIT)

    def search(self, start: int, end: int, stored: int) -> None:
        """Ask for all series in a span that holds `stored` readings. This finds those that were never seen."""
        horizon = self._positions.horizon()
        selections = whole_span(self._catalog.measurements.values(), max(start, horizon), end)
        # A server gives about five readings in the time that it takes to find one series' last.
        few = stored <= 5 * self._positions.table.size
        self._note_newer((self._queries.readings if few else self._queries.newest)(selections), horizon)

    def read(self) -> pl.DataFrame:
        """About a batch of the backlogs that are waiting, each from its beginning."""
        if not self.waiting:
            return frames.empty(Kind.READING)
        horizon = self._positions.horizon()
        rows = np.flatnonzero(self._positions.series["has_backlog"])
        work = deque(group for whole in self._backlog_groups(rows, horizon) for group in self._sized(whole))
        pages, unfinished = [frames.empty(Kind.READING)], [np.zeros(0, np.int64)]
        while work and sum(map(len, pages)) < self._batch_size:
            asked = [work.popleft() for _ in range(min(len(work), _STATEMENTS))]
            page, again, cut_short = self._read_pages(asked)
            pages.append(page)
            unfinished.append(cut_short)
            work.extendleft(again)
        unfinished += [group.series["row"].to_numpy() for group in work]
        backlog = self._positions.series["has_backlog"]
        backlog[rows], backlog[np.concatenate(unfinished)] = False, True
        found = by_time(pl.concat(pages))
        self._positions.note(summarise(found))
        self._spans.add(found["time"].to_numpy())
        return found

    def _read_pages(self, groups: list[_Group]) -> tuple[pl.DataFrame, list[_Group], Array]:
        """New readings, groups to try in place of those that wasted their page, and the rows with more to come."""
        selections = []
        for number, group in enumerate(groups):
            one = self._selection(group, named=group.series.height <= _NAMED)
            share = self._batch_size // (len(groups) * len(one.measurement.fields))
            limit = max(share, 2 * group.series.height + 100) * group.scale
            selections.append(replace(one, limit=limit, number=number))
        found, cuts = self._queries.pages(selections)
        wanted = pl.concat(
            group.series.select("key", "start", selection=pl.lit(number, pl.Int64))
            for number, group in enumerate(groups)
        )
        new = found.join(wanted, on=["selection", "key"], maintain_order="left")
        new = new.filter(pl.col("time") >= pl.col("start"))
        again, cut_short = [], [np.zeros(0, np.int64)]
        for number in cuts:
            group, gained = groups[number], (new["selection"] == number).sum()
            if gained >= (selections[number].limit // 4 if group.series.height > 1 else 1):
                cut_short.append(group.series["row"].to_numpy())
                continue
            # The page is full of other series, or of readings that were given before.
            new = new.filter(pl.col("selection") != number)
            halves = _cut(group, (group.series.height + 1) // 2)
            smaller = [part for half in halves for part in self._sized(half)]
            again += smaller if group.series.height > 1 else [replace(group, scale=8 * group.scale)]
        return new.drop("selection", "start"), again, np.concatenate(cut_short)

    def _note_newer(self, found: pl.DataFrame, horizon: int) -> None:
        rows = self._positions.rows(found)
        newer = column(found, "time") >= self._positions.unread_from(rows, horizon)
        self._positions.series["has_backlog"][rows[newer]] = True

    def _described(self, rows: Array, horizon: int) -> pl.DataFrame:
        table = self._positions.table
        described = table.labels[rows].with_columns(
            row=pl.Series(rows),
            key=pl.Series(table["key"][rows]),
            start=pl.Series(self._positions.unread_from(rows, horizon)),
        )
        return described.filter(pl.col("start") < self._memory["position"])

    def _backlog_groups(self, rows: Array, horizon: int) -> Iterator[_Group]:
        """Series that are about as far behind go together, and so do the fields of a sensor that reports as one."""
        sids = self._positions.table["sid"]
        family = self._described(np.flatnonzero(np.isin(sids, sids[rows])), horizon)
        start, asked = pl.col("start"), pl.col("row").is_in(pl.Series(rows).implode())
        family = family.with_columns(earliest=start.filter(asked).min().over("sensor"))
        together = (start - pl.col("earliest")).abs() <= MINUTE
        behind = self._memory["position"] - pl.when(together).then("earliest").otherwise(start)
        family = family.filter(asked | together).with_columns(distance=(behind // SECOND + 1).log(2).floor())
        return self._groups(family, "distance")

    def _groups(self, series: pl.DataFrame, also_by: str) -> Iterator[_Group]:
        """By measurement, and without the series of measurements and fields that are no longer read."""
        known = self._catalog.measurements
        name = key_part(pl.col("sensor"), 0) if self._catalog.several else pl.lit(next(iter(known), ""))
        ordered = series.with_columns(measurement=name).sort("start", "sensor")
        for (measurement, _), part in ordered.group_by("measurement", also_by, maintain_order=True):
            if measurement in known:
                read = part.filter(pl.col("field").is_in(known[measurement].field_names))
                yield from [_Group(known[measurement], read)] if read.height else []

    def _sized(self, group: _Group) -> list[_Group]:
        """Parts that are small enough to name their series, unless it is cheaper to ask for all."""
        broad = group.series.height > _WORTH_NAMING * self._positions.table.size
        return [group] if broad else _cut(group, _NAMED)

    def _selection(self, group: _Group, named: bool) -> Selection:
        series, measurement = group.series, group.measurement
        wanted = set(series["field"].unique())
        narrowed = replace(measurement, fields=tuple(one for one in measurement.fields if one.name in wanted))
        condition = sensor_condition(measurement, series["sensor"]) if named else ""
        return Selection(narrowed, int(series["start"].to_numpy().min()), self._memory["position"], condition)


def _cut(group: _Group, size: int) -> list[_Group]:
    return [replace(group, series=part) for part in group.series.iter_slices(size)]
