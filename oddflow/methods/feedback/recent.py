"""The latest record of each incident that a person may still ask about."""

import polars as pl

from oddflow.records import frames
from oddflow.records.kinds import Kind

# Beyond this many closed incidents the oldest go, and those that needed nobody before the others.
MOST_CLOSED = 20_000
# The frame's name in the state of `incidents`.
STORED_AS = "recent"


class RecentIncidents:
    def __init__(self, stored: pl.DataFrame | None = None) -> None:
        self._latest = frames.empty(Kind.INCIDENT) if stored is None else stored
        self._new: list[pl.DataFrame] = []
        self._new_rows = 0

    def add(self, records: pl.DataFrame) -> None:
        if records.height:
            self._new.append(records)
            self._new_rows += records.height
            if len(self._new) > 256 or self._new_rows > max(self._latest.height, MOST_CLOSED):
                self.latest()

    def latest(self) -> pl.DataFrame:
        if self._new:
            records = pl.concat([self._latest, *self._new], how="diagonal_relaxed", rechunk=True)
            records = records.unique("id", keep="last", maintain_order=True)
            closed = records.filter(state="closed")
            if closed.height > MOST_CLOSED:
                closed = closed.sort(pl.col("severity") != "info", "time", "id").tail(MOST_CLOSED)
                # Adding "" copies the texts, which would otherwise keep those of the dropped records alive.
                records = pl.concat([closed, records.filter(state="open")]).with_columns(
                    pl.col(pl.String) + ""
                )
            self._latest, self._new, self._new_rows = records, [], 0
        return self._latest
