"""A node's latest records, for the console's charts."""

from collections import deque
from collections.abc import Sequence

import polars as pl

# Sensors whose records are kept beyond the others', and how many of each series.
MOST_FOLLOWED, FOLLOWED_ROWS = 100, 1000
# Small batches are joined up to this size, so that there are never many.
_BLOCK_ROWS = 20_000
_UNUSED = ("tag_names", "key", "hidden", "kind", "cause", "severity")


class RecentRecords:
    """Holds on to whole batches, which costs no copy. In a large fleet they span few readings of each sensor."""

    def __init__(self, room: int, ranked: bool = False) -> None:
        self._unused = _UNUSED if ranked else (*_UNUSED, "sensor", "score")
        self._room, self._rows = room, 0
        self._blocks: deque[pl.DataFrame] = deque()
        self._followed: dict[int, None] = {}
        self._older: list[pl.DataFrame] = []

    def add(self, frame: pl.DataFrame) -> None:
        frame = frame.drop(self._unused, strict=False)
        self._rows += frame.height
        if self._blocks and self._blocks[-1].height < _BLOCK_ROWS and self._blocks[-1].schema == frame.schema:
            frame = pl.concat([self._blocks.pop(), frame])
        self._blocks.append(frame.rechunk() if frame.n_chunks() > 32 else frame)
        while self._rows > self._room and len(self._blocks) > 1:
            oldest = self._blocks.popleft()
            self._rows -= oldest.height
            if self._followed:
                self._keep(oldest)

    def follow(self, sids: Sequence[int]) -> None:
        earlier = [sid for sid in self._followed if sid not in sids]
        self._followed = dict.fromkeys([*earlier, *sids][-MOST_FOLLOWED:])

    def of(self, sid: int) -> pl.DataFrame:
        self.follow([sid])
        parts = [block.filter(block["sid"] == sid) for block in (*self._older, *self._blocks)]
        return pl.concat(parts, how="diagonal_relaxed").drop("sid") if parts else pl.DataFrame()

    def highest_scores(self, limit: int) -> pl.DataFrame:
        """The series whose latest `score` is highest. Only if `ranked`."""
        parts = [block.select("sid", "sensor", "field", "score") for block in self._blocks]
        if not parts:
            return pl.DataFrame()
        latest = pl.concat(parts).drop_nulls("score").unique(["sid", "field"], keep="last")
        return latest.top_k(limit, by="score").drop("sid")

    def _keep(self, block: pl.DataFrame) -> None:
        followed = pl.col("sid").is_in(pl.Series(list(self._followed), dtype=pl.UInt64).implode())
        if (own := block.filter(followed)).height:
            # Adding "" copies a text, which would otherwise keep its whole batch alive.
            self._older.append(own.with_columns(pl.col(pl.String) + ""))
        if len(self._older) > 32:
            older = pl.concat(self._older, how="diagonal_relaxed", rechunk=True)
            latest = pl.int_range(pl.len()).reverse().over("sid", "field") < FOLLOWED_ROWS
            self._older = [older.filter(followed & latest)]
