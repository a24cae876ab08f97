"""Finds the few timestamps that lie far from all others, as those with a mistyped year do.

One in the future would carry the flow's clock with it, and so make every sensor look silent.
"""

import numpy as np
import polars as pl

from oddflow.records.compiled import Array
from oddflow.records.times import DAY, MIN_TIME, NEVER

MOST_STRAYS = 5
# The distinct times that are kept at each end, and the fewest by which the usual step can be told.
_KEPT, _FEWEST = 64, 24
_STEPS = 100
# Beyond a year a time is a stray; beyond a month, if that is longer than all the rest.
_YEAR, _MONTH = 300 * DAY, 25 * DAY


class StrayTimes:
    def __init__(self) -> None:
        self._ends = np.zeros(0, np.int64)

    def add(self, times: pl.Series) -> None:
        ends = np.union1d(self._ends, times.unique().to_numpy())
        self._ends = np.append(ends[:_KEPT], ends[-_KEPT:]) if len(ends) > 2 * _KEPT else ends

    def plausible(self) -> tuple[int, int]:
        """The first and last time that is no stray."""
        if len(self._ends) < _FEWEST:
            return MIN_TIME, NEVER
        return -_last_plausible(-self._ends[::-1]), _last_plausible(self._ends)


def _last_plausible(times: Array) -> int:
    least = _STEPS * float(np.median(np.diff(times[-_KEPT:])))
    for strays in range(MOST_STRAYS, 0, -1):
        last = int(times[-strays - 1])
        gap, rest = int(times[-strays]) - last, last - int(times[MOST_STRAYS])
        if gap > max(least, min(_YEAR, max(_MONTH, rest))):
            return last
    return int(times[-1])
