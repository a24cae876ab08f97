"""The newest points of a measurement, which may still be arriving."""

import base64
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from oddflow.connectors.influxdb.measurement import Columns, Measurement
from oddflow.records.compiled import column
from oddflow.records.keys import combine_ids
from oddflow.records.times import SECOND


@dataclass
class _Tally:
    start: int
    end: int
    readings: int
    columns: Columns


class Follower:
    """Reads the unsettled span again and again, and gives each reading the first time it is seen.

    It keeps in the source's memory `position`, before which all is settled, `head`, up to which it has looked,
    and `given`, the ids of the readings between the two.
    """

    def __init__(self, measurement: Measurement, memory: dict[str, Any], lateness: int) -> None:
        self._measurement = measurement
        self._memory = memory
        self._tally_length = max(4 * lateness, SECOND)
        self._tallies: deque[_Tally] = deque()

    def read(self, columns: Columns, settled: int, head: int) -> pl.DataFrame:
        """The new readings before `head`. No more are expected before `settled`."""
        start = self._memory["position"]
        head = max(head, self._memory.get("head", start))
        settled = min(max(settled, start), head)
        found = self._measurement.readings(columns, start, head)
        times = column(found, "time")
        ids = combine_ids(column(found, "key"), times.view(np.uint64))
        given = np.frombuffer(base64.b64decode(self._memory.get("given", "")), "<u8")
        unsettled = ids[times >= settled].astype("<u8")
        self._memory.update(position=settled, head=head, given=base64.b64encode(unsettled.tobytes()).decode())
        self._tally(_Tally(start, settled, len(ids) - len(unsettled), columns))
        return found.filter(~pl.Series(ids).is_in(pl.Series(given).implode()))

    def missed(self) -> int:
        """Readings that have appeared in a settled span. Each span is counted once, some time after it settled."""
        if not self._tallies or self._memory["position"] < self._tallies[0].end + self._tally_length:
            return 0
        tally = self._tallies[0]
        stored = self._measurement.count(tally.columns, tally.start, tally.end)
        self._tallies.popleft()
        return max(stored - tally.readings, 0)

    def _tally(self, new: _Tally) -> None:
        last = self._tallies[-1] if self._tallies else None
        continues = last and (last.end, last.columns) == (new.start, new.columns)
        if last and continues and last.end - last.start < self._tally_length:
            last.end, last.readings = new.end, last.readings + new.readings
        elif new.columns.fields and new.end > new.start:
            self._tallies.append(new)
