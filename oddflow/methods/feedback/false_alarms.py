"""Clears the flags of outliers that are like a false alarm of their series."""

from typing import Any

import numpy as np
import polars as pl

from oddflow.methods.feedback import episodes
from oddflow.methods.feedback.episodes import EPISODE, EXCUSE, LESSON, LEVEL, RAISE, SHAPE_NAMES
from oddflow.node.base import Node
from oddflow.node.commands import Action, Commands
from oddflow.node.table import Table
from oddflow.records import frames
from oddflow.records.compiled import Array, column, read_only
from oddflow.records.frames import MARKS, SEVERITIES
from oddflow.records.keys import combine_ids, text_ids
from oddflow.records.times import MIN_TIME, NEVER

# Finished episodes that a shard remembers, so that an incident can be called false after it has closed.
REMEMBERED = 50_000

_KEPT = ["sid", "key", "start", "end", *SHAPE_NAMES]


def _as_frame(found: Array) -> pl.DataFrame:
    return pl.DataFrame({name: found[name].copy() for name in _KEPT})


class FalseAlarms:
    """Part of a node, in whose state it keeps the episodes."""

    def __init__(self, node: Node[Any], series: Table) -> None:
        """`series` is the node's table with a row for each detector and series."""
        self._node, self._series = node, series
        series.declare("level", LEVEL)
        self._idle = node.context.evict_after or NEVER
        self._table = node.table("episodes", evicts=False)
        self._table.declare("episode", EPISODE)
        node.frames["episodes"] = _as_frame(np.zeros(0, EPISODE))
        self._lessons: tuple[Commands | None, Array] = None, np.zeros(0, LESSON)

    def review(self, verdicts: pl.DataFrame, origin: np.uint64) -> pl.DataFrame:
        """The verdicts as `incidents` should see them. `origin` is the id of their detector."""
        table, flags = self._table, column(verdicts.select(pl.col("outlier").fill_null(False)), "outlier")
        ids = verdicts["key"].to_numpy() ^ origin
        named = verdicts.with_columns(key=pl.Series(ids))
        series_rows = self._series.rows(named)
        if flags.any():
            table.rows(named.select("key", "sid", "time").filter(flags))
        rows, lessons = table.find(ids), self._current_lessons()
        # Pages that the kernel does not write to take no memory.
        finished = np.empty(table.size + np.count_nonzero(flags), EPISODE)
        rulings, starts = np.zeros(len(ids), np.uint8), np.zeros(len(ids), np.int64)
        bands = np.zeros((len(ids), 2))
        value, expected, lower, upper, score = map(
            read_only, verdicts["value", "expected", "lower", "upper", "score"]
        )
        count = episodes.review(
            self._series["level"], table["episode"], np.zeros(1, EPISODE), lessons, lessons["key"].copy(), self._idle,
            series_rows, rows, read_only(verdicts["sid"]), read_only(verdicts["key"]), read_only(verdicts["time"]),
            flags, frames.codes(verdicts["kind"]),
            value, expected, lower, upper, score,
            finished, rulings, bands, starts,
        )  # fmt: skip
        self._remember(finished[:count])
        if not rulings.any():
            return verdicts
        self._node.count("outliers like a false alarm", int(np.count_nonzero(rulings == EXCUSE)))
        return _ruled(verdicts, rulings, bands, starts)

    def forget(self, watermark: int) -> None:
        """Drop the rows of episodes that are over, once there are enough to be worth the work."""
        found = self._table["episode"]
        unused = ~found["active"] | (found["latest"] < max(watermark - self._idle, MIN_TIME))
        if np.count_nonzero(unused) * 4 > self._table.size:
            self._table.drop(unused)

    def shapes(self, sid: int, field: str, start: int, end: int) -> list[dict[str, Any]]:
        """What an incident looked like: its own series' episodes, and the plain ones that began during it."""
        current = self._table["episode"][self._table.of_sensor(sid)]
        past = self._node.frames["episodes"].filter(pl.col("sid") == sid)
        own = int(combine_ids(np.array([sid], np.uint64), text_ids(pl.Series([field])))[0])
        took_part = pl.col("key").is_in(pl.Series([own, sid], dtype=pl.UInt64).implode())
        took_part |= (pl.col("start") >= start) & (pl.col("marks") == 0)
        found = pl.concat([past, _as_frame(current[current["active"]])])
        found = found.filter(took_part, pl.col("start") <= end, pl.col("end") >= start)
        return found.sort(-pl.max_horizontal("rise", "fall")).head(32).select("key", *SHAPE_NAMES).to_dicts()

    def _current_lessons(self) -> Array:
        commands = self._node.commands
        if self._lessons[0] is not commands:
            rows = [
                (shape["key"], command.time, command.until, *(shape[name] for name in SHAPE_NAMES))
                for command in commands.of(Action.FALSE_ALARM)
                for shape in command.shapes
                if "key" in shape
            ]
            self._lessons = commands, np.array(sorted(rows), LESSON)
        return self._lessons[1]

    def _remember(self, finished: Array) -> None:
        if len(finished):
            kept = pl.concat([self._node.frames["episodes"], _as_frame(finished)]).tail(REMEMBERED)
            self._node.frames["episodes"] = kept.rechunk() if kept.n_chunks() > 64 else kept


def _ruled(verdicts: pl.DataFrame, rulings: Array, bands: Array, starts: Array) -> pl.DataFrame:
    """By the time an episode outgrows a false alarm, its detector may have got used to it, and flags nothing."""
    excused, raised = pl.lit(pl.Series(rulings == EXCUSE)), pl.lit(pl.Series(rulings == RAISE))
    base, reach = (pl.lit(pl.Series(bands[:, i], nan_to_null=True)) for i in range(2))
    unflagged, warning = raised & ~pl.col("outlier"), pl.lit("warning", SEVERITIES)
    told = pl.col("severity").cast(SEVERITIES) if "severity" in verdicts else pl.lit(None, SEVERITIES)
    score = pl.when(reach > 0).then((pl.col("value") - base).abs() / reach).fill_null(0).clip(1.01, 1e6)
    band = {"expected": base, "lower": base - reach, "upper": base + reach}
    return verdicts.with_columns(
        outlier=(pl.col("outlier") | raised) & ~excused,
        kind=pl.when(unflagged).then(pl.lit("shift", MARKS)).otherwise("kind"),
        since=pl.when(raised).then(pl.Series(starts)).otherwise("since" if "since" in verdicts else None),
        score=pl.when(unflagged).then(score).otherwise("score"),
        severity=pl.when(raised & told.ne_missing("critical")).then(warning).when(~excused).then(told),
        **{name: pl.when(raised & base.is_not_null()).then(v).otherwise(name) for name, v in band.items()},
    )
