"""The newest points, which may still be arriving."""

import base64
from typing import Any

import numpy as np
import polars as pl

from oddflow.connectors.influxdb.backlogs import Backlogs
from oddflow.connectors.influxdb.catalog import Catalog
from oddflow.connectors.influxdb.positions import Positions, summarise
from oddflow.connectors.influxdb.queries import Queries, whole_span
from oddflow.connectors.influxdb.spans import Spans
from oddflow.records.compiled import column
from oddflow.records.keys import combine_ids


class Follower:
    """Reads the unsettled span again and again, and gives each reading the first time it is seen.

    It keeps in the source's memory `position`, before which all is settled, `head`, up to which it has looked,
    and `given`, the ids of the readings between the two.
    """

    def __init__(
        self, queries: Queries, catalog: Catalog, positions: Positions, spans: Spans, backlogs: Backlogs,
        memory: dict[str, Any],
    ) -> None:  # fmt: skip
        self._queries = queries
        self._catalog = catalog
        self._positions = positions
        self._spans = spans
        self._backlogs = backlogs
        self._memory = memory

    def read(self, settled: int, head: int) -> pl.DataFrame:
        """The new readings before `head`, after any backlog of their series. The position moves to `settled`."""
        start = self._memory["position"]
        head = max(head, self._memory.get("head", start))
        settled = min(max(settled, start), head)
        found = self._look(start, head)
        times = column(found, "time")
        ids = combine_ids(column(found, "key"), times.view(np.uint64))
        given = np.frombuffer(base64.b64decode(self._memory.get("given", "")), "<u8")
        new = ~pl.Series(ids).is_in(pl.Series(given).implode()).to_numpy()

        self._backlogs.suspect(found.filter(new))
        backlog = self._backlogs.read()
        # A series with more of its backlog to come gets these readings later, as part of it.
        rows = self._positions.table.find(column(found, "key"))
        withheld = new.copy()
        withheld[new] = self._positions.series["has_backlog"][rows[new]]

        unsettled = ids[~withheld & (times >= settled)].astype("<u8")
        self._memory.update(position=settled, head=head, given=base64.b64encode(unsettled.tobytes()).decode())
        self._spans.extend(start, settled)
        self._spans.add(times[~withheld & (times < settled)])
        arrived = found.filter(new & ~withheld)
        self._positions.note(summarise(arrived))
        return pl.concat([backlog, arrived])

    def _look(self, start: int, end: int) -> pl.DataFrame:
        """The catalog is refreshed afterwards, or a point with a new tag could be given under two keys."""
        while True:
            found = self._queries.readings(whole_span(self._catalog.measurements.values(), start, end))
            if not self._catalog.refresh(since=start):
                return found
