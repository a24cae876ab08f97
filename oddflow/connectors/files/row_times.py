"""Gives each row of a file its time, also where that depends on the rows before it."""

import numpy as np
import polars as pl

from oddflow.connectors.files.layout import MEASUREMENT, Layout
from oddflow.connectors.files.pages import copied
from oddflow.connectors.files.sensor_keys import SENSOR
from oddflow.connectors.files.table import LINE, TIME, Table, skipped
from oddflow.records.times import DAY, SECOND, WEEK

_REPEAT = "\0repeat"


class RowTimes:
    def __init__(self, layout: Layout, zone: str) -> None:
        self._layout = layout
        self._zone = zone
        self._rows_so_far = pl.DataFrame(schema={SENSOR: pl.String, "count": pl.Int64})
        self._last_clock: int | None = None
        self._in_repeated_hour: list[pl.DataFrame] = []

    def add_to(self, rows: pl.DataFrame) -> Table:
        """The rows with `TIME`. Those in an hour that clocks show twice are kept for `rest`."""
        columns = self._layout.time
        if columns is None:
            return Table(rows.with_columns((self._positions(rows) * SECOND).alias(TIME)))
        times = columns.parse(rows, self._zone)
        rows = rows.with_columns(times["time"].alias(TIME), times["repeat"].alias(_REPEAT))
        problems = []
        if rows[TIME].has_nulls():
            timeless = rows.filter(pl.col(TIME).is_null())
            cells = pl.lit(columns.cells(timeless))
            reason = pl.when(cells.is_null()).then(pl.lit("row without a time"))
            problems.append(skipped(timeless, reason.otherwise(pl.lit("row with an unreadable time")), cells))
            rows = rows.drop_nulls(TIME)
        if columns.style.kind == "clock" and rows.height:
            rows = self._over_midnight(rows)
        if (repeated := rows[_REPEAT] != 0).any():
            self._in_repeated_hour.append(copied(rows.filter(repeated)))
            rows = rows.filter(~repeated)
        return Table(rows, problems)

    def rest(self) -> pl.DataFrame | None:
        """The rows of repeated hours. A series' second pass starts where its time steps back or repeats."""
        if not self._in_repeated_hour:
            return None
        rows = pl.concat(self._in_repeated_hour, how="diagonal_relaxed")
        rows = rows.reverse() if self._layout.newest_first else rows
        time = pl.col(TIME)
        steps_back = (time.diff() < 0).fill_null(False)
        is_second = pl.when(steps_back.any()).then(steps_back.cum_max()).otherwise(~time.is_first_distinct())
        series = [name for name in (SENSOR, self._layout.field, MEASUREMENT) if name and name in rows]
        is_second = is_second.over(*series, time // WEEK)
        return rows.with_columns(time + pl.col(_REPEAT) * is_second.cast(pl.Int64)).sort(LINE)

    def _positions(self, rows: pl.DataFrame) -> pl.Series:
        """How many rows of the same series came before each one."""
        series = pl.col(SENSOR)
        if self._layout.field:
            series += "\0" + pl.col(self._layout.field).cast(pl.String).fill_null("")
        before = rows.select(series).join(self._rows_so_far, on=SENSOR, how="left", maintain_order="left")
        positions = before.with_columns(pl.col("count").fill_null(0) + pl.int_range(pl.len()).over(SENSOR))
        counts = positions.with_columns(pl.col("count") + 1)
        self._rows_so_far = copied(pl.concat([self._rows_so_far, counts]).unique(SENSOR, keep="last"))
        return positions["count"]

    def _over_midnight(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Times of day with no date: a step of more than half a day passes midnight."""
        clock = rows[TIME].to_numpy()
        start = clock[0] if self._last_clock is None else self._last_clock
        times = np.unwrap(np.concatenate([[start], clock]), period=DAY)[1:]
        self._last_clock = int(times[-1])
        return rows.with_columns(pl.Series(TIME, times, pl.Int64))
