"""Sensors that go silent in a storm and come back, taken in bulk. The results are those of taking them one by one."""

import numpy as np
import polars as pl

from oddflow.methods.incidents.events import ALL, CLOSE, NO_EVENTS, OPEN, SILENCE
from oddflow.methods.incidents.storms import CROWD, LULL, OpeningRate, Storm
from oddflow.records.compiled import Array

# A shorter run of events is quicker one by one.
SHORTEST_RUN = 2000


def runs(events: pl.DataFrame) -> list[tuple[int, int]]:
    """The first and the end of each long run of silences that open, or that close."""
    if events.height < SHORTEST_RUN:
        return []
    actions = events["action"].to_numpy()
    sorts = np.where((events["lane"].to_numpy() == SILENCE) & np.isin(actions, [OPEN, CLOSE]), actions, -1)
    edges = np.concatenate([[0], np.flatnonzero(np.diff(sorts)) + 1, [events.height]])
    long = np.flatnonzero((np.diff(edges) >= SHORTEST_RUN) & (sorts[edges[:-1]] >= 0))
    return [(int(edges[i]), int(edges[i + 1])) for i in long]


def _leading(fits: Array) -> int:
    return len(fits) if fits.all() else int(fits.argmin())


class SilentMembers:
    """The openings of storm members that have no `Incident` of their own yet, each with its `storm`."""

    def __init__(self) -> None:
        self.openings = NO_EVENTS.with_columns(storm=pl.lit("")).clear()

    def take(self, chosen: pl.Expr) -> pl.DataFrame:
        """Hands some over, to be followed one by one."""
        taken = self.openings.filter(chosen)
        if taken.height:
            self.openings = self.openings.filter(~chosen)
        return taken

    def admit(self, events: pl.DataFrame, storm: Storm, rate: OpeningRate, silent: list[int]) -> int:
        """Takes the first openings that only add to the storm, and returns how many. `silent` have incidents."""
        times, windows = events["time"].to_numpy(), 3 * events["pace"].to_numpy()
        if not rate.crowded(1) or times[0] < storm.opened:
            return 0
        count = _leading(
            (times < rate.window_end)
            & (rate.window_end - times <= 2 * windows)
            & (times <= storm.admits_until)
        )
        known = pl.concat([self.openings["sid"], pl.Series(silent, dtype=pl.UInt64)])
        is_new = pl.col("sid").is_first_distinct() & ~pl.col("sid").is_in(known.implode())
        is_plain = (pl.col("field") == ALL) & ~pl.col("broken") & (pl.col("severity") <= storm.severity)
        if count := _leading(events[:count].select(is_new & is_plain).to_series().to_numpy()):
            last = int(times[count - 1])
            self.openings = pl.concat([self.openings, events[:count].with_columns(storm=pl.lit(storm.id))])
            storm.members, storm.remaining = storm.members + count, storm.remaining + count
            storm.end, storm.admits_until = max(storm.end, last), last + LULL * storm.window
            rate.count += count
        return count

    def release(self, events: pl.DataFrame, storm: Storm) -> int:
        """Takes the first closings of members that cannot end the storm, and returns how many."""
        tracks, held = events["track"].head(max(storm.remaining - CROWD, 0)), self.openings["track"]
        if count := _leading((tracks.is_in(held.implode()) & tracks.is_first_distinct()).to_numpy()):
            self.openings = self.openings.filter(~held.is_in(tracks[:count].implode()))
            storm.remaining -= count
            storm.recovered_at = max(storm.recovered_at, events["time"][count - 1])
            storm.end = max(storm.end, int(events["end"][:count].to_numpy().max()))
        return count
