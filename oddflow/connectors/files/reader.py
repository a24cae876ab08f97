"""Reads one file into readings."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from oddflow.connectors.files import numbers
from oddflow.connectors.files.formats import open_format
from oddflow.connectors.files.layout import MEASUREMENT, Layout, fits, fitting, listed
from oddflow.connectors.files.pages import copied
from oddflow.connectors.files.table import LINE, Table, Unreadable, edges, skipped
from oddflow.errors import suggestion
from oddflow.records.keys import join_key, join_text
from oddflow.records.times import DAY, SECOND
from oddflow.specs.files import FileIn

TIME, SENSOR, TAG_NAMES = "\0time", "\0sensor", "\0tag_names"
_REPEAT = "\0repeat"
_MAX_SAMPLE_BLOCKS = 2000


@dataclass(frozen=True)
class Problem:
    line: int
    detail: str


class FileReader:
    """One file, surveyed on construction. Raises `Unreadable` and `OSError`.

    `name` is the parts of the key of the sensor that the file stands for if it names none. Problems up to
    line `known_lines` were counted by an earlier run.
    """

    def __init__(self, path: Path, name: list[str], settings: FileIn, zone: str) -> None:
        self._name = name
        self._settings = settings
        self._zone = settings.timezone or zone
        self.known_lines = 0
        self._file = open_format(path, settings.encoding, settings.decimal == "comma")
        self.dropped: Counter[str] = Counter()
        self.first_problems: dict[str, Problem] = {}
        self.fields: dict[str, None] = {}
        self.lines = 0

        tables = self._file.tables(skim=True)
        first = next(tables, Table(pl.DataFrame(schema={LINE: pl.Int64})))
        later = [
            copied(edges(table.rows)) for table, _ in zip(tables, range(_MAX_SAMPLE_BLOCKS), strict=False)
        ]
        self._only_table = None if later else first
        sample = pl.concat([first.rows, *later], how="diagonal_relaxed")
        self.columns = [name for name in sample.columns if name != LINE]
        self.layout = Layout(sample, not later, self._file, settings)
        self._is_local = False
        # As in InfluxDB, each measurement has its own tags.
        self._tags_of: dict[str | None, list[str]] = {}
        if MEASUREMENT in sample:
            for (measurement,), rows in sample.partition_by(MEASUREMENT, as_dict=True).items():
                self._tags_of[measurement] = [tag for tag in self.layout.sensor if rows[tag].count()]
        self._only_measurement = next(iter(self._tags_of)) if len(self._tags_of) == 1 else None
        self._positions = pl.DataFrame(schema={SENSOR: pl.String, "count": pl.Int64})
        self._last_clock: int | None = None

    def readings(self) -> Iterator[pl.DataFrame]:
        """Frames of `time, sensor, field, value, tag_names, line`, nearly in the file's order."""
        had_rows = False
        for rows in self.rows():
            had_rows |= rows.height > 0
            self.layout.admit(rows)
            frame = self._long(rows) if self.layout.field else self._wide(rows)
            if frame.height:
                yield frame
        if had_rows and not self.layout.styles and not self._settings.fields:
            raise Unreadable(
                f"no column holds measurements; its columns are {listed(self.columns)}. Name them with `fields`"
            )

    def rows(self) -> Iterator[pl.DataFrame]:
        """The rows that have a time, with `TIME`, `SENSOR` and `TAG_NAMES` beside their cells."""
        repeated = []
        for table in [self._only_table] if self._only_table else self._file.tables():
            for problems in table.skipped:
                self._note(problems)
                self.lines = max(self.lines, int(problems["line"].to_numpy().max(initial=0)))
            if table.rows.is_empty():
                continue
            self.lines = max(self.lines, table.rows[LINE][-1])
            rows = self._timed(self._identified(table.rows))
            if (rows[_REPEAT] != 0).any():
                repeated.append(copied(rows.filter(pl.col(_REPEAT) != 0)))
                rows = rows.filter(pl.col(_REPEAT) == 0)
            yield rows
        self._only_table = None
        if repeated:
            yield self._in_repeated_hour(pl.concat(repeated, how="diagonal_relaxed"))

    def has_field(self, pattern: str) -> bool:
        return not self.lines or bool(fitting([*self.fields, *self.columns], [pattern, f"*.{pattern}"]))

    def missing_field(self, pattern: str) -> str:
        offered = [*self.fields] if self.layout.field else self.columns
        return f"`fields` names {pattern!r}, but it has {listed(offered)}.{suggestion(pattern, offered)}"

    def describe(self) -> list[str]:
        layout = self.layout
        time = "none in the file; a sensor's rows count as 1 s apart, from 1970"
        if layout.time:
            time = f"{' + '.join(layout.time.names)} ({layout.time.style.description}"
            if layout.time.offset is not None:
                time += ", at the header's offset"
            elif self._is_local:
                time += f", taken as {self._zone}"
            time += ")"
        fields = fitting(self.fields, self._field_patterns()) if self._field_patterns() else list(self.fields)
        origin = f" (named in {layout.field})" if layout.field else ""
        if any(style.decimal == "," for style in layout.styles.values()):
            origin += " (decimal comma)"
        lines = [
            self._file.description,
            f"time: {time}",
            f"sensor: {listed(layout.sensor) or 'the file name'}",
            f"fields: {listed(fields) or 'none'}{origin}",
        ]
        by_reason = defaultdict(list)
        for name, reason in layout.left_out.items():
            by_reason[reason].append(name)
        if by_reason:
            lines.append(
                "left out: " + "; ".join(f"{listed(found)} ({why})" for why, found in by_reason.items())
            )
        return lines

    def _note(self, problems: pl.DataFrame) -> None:
        problems = problems.filter(pl.col("line") > self.known_lines)
        if problems.is_empty():
            return
        summary = (
            problems.sort("line").group_by("reason", maintain_order=True).agg(pl.len(), pl.all().first())
        )
        for reason, count, line, detail in summary.select("reason", "len", "line", "detail").iter_rows():
            self.dropped[reason] += count
            self.first_problems.setdefault(reason, Problem(line, detail or ""))

    def _identified(self, rows: pl.DataFrame) -> pl.DataFrame:
        layout = self.layout
        needed = [*layout.sensor, *filter(None, [layout.field]), *(layout.styles if layout.field else [])]
        rows = rows.with_columns(pl.lit(None, pl.String).alias(name) for name in needed if name not in rows)
        if not layout.uses_tags or MEASUREMENT not in rows:
            return self._keyed(rows, layout.sensor)
        parts = [
            self._keyed(part, self._tags_of.setdefault(measurement, self._filled_tags(part)))
            for (measurement,), part in rows.partition_by(MEASUREMENT, as_dict=True).items()
        ]
        return parts[0] if len(parts) == 1 else pl.concat(parts).sort(LINE, maintain_order=True)

    def _filled_tags(self, rows: pl.DataFrame) -> list[str]:
        return sorted(tag for tag in self._file.tags if tag in rows and rows[tag].count())

    def _keyed(self, rows: pl.DataFrame, columns: list[str]) -> pl.DataFrame:
        rows = rows.with_columns(pl.lit(None, pl.String).alias(name) for name in columns if name not in rows)
        folders = [f"folder{depth if depth > 1 else ''}" for depth in range(len(self._name) - 1, 0, -1)]
        key, tag_names = pl.lit(join_text(self._name)), pl.lit(join_text([*folders, "sensor"]))
        if columns:
            named = pl.any_horizontal(pl.col(name).is_not_null() for name in columns)
            key = pl.when(named).then(join_key([_as_name(rows[name]) for name in columns])).otherwise(key)
            tag_names = pl.when(named).then(pl.lit(join_text(columns))).otherwise(tag_names)
        # Tags that the survey did not see lengthen only the keys of the rows that have them.
        for tag in self._filled_tags(rows) if self.layout.uses_tags else []:
            if tag not in columns:
                key += ("/" + pl.when(pl.col(tag).is_not_null()).then(join_key([pl.col(tag)]))).fill_null("")
                tag_names += (
                    pl.when(pl.col(tag).is_not_null()).then(pl.lit("/" + join_text([tag]))).fill_null("")
                )
        return rows.with_columns(key.alias(SENSOR), tag_names.alias(TAG_NAMES))

    def _timed(self, rows: pl.DataFrame) -> pl.DataFrame:
        columns = self.layout.time
        if columns is None:
            return rows.with_columns(self._row_positions(rows).alias(TIME) * SECOND, pl.lit(0).alias(_REPEAT))
        times = columns.parse(rows, self._zone)
        self._is_local = self._is_local or bool(
            columns.style.parse(columns.cells(rows.head(3)))["local"].any()
        )
        rows = rows.with_columns(times["time"].alias(TIME), times["repeat"].alias(_REPEAT))
        if rows[TIME].has_nulls():
            timeless = rows.filter(pl.col(TIME).is_null())
            cells = pl.lit(columns.cells(timeless))
            reason = pl.when(cells.is_null()).then(pl.lit("row without a time"))
            self._note(skipped(timeless, reason.otherwise(pl.lit("row with an unreadable time")), cells))
            rows = rows.drop_nulls(TIME)
        return self._over_midnight(rows) if columns.style.kind == "clock" and rows.height else rows

    def _row_positions(self, rows: pl.DataFrame) -> pl.Series:
        """How many rows of the same series came before each one."""
        field = self.layout.field
        series = rows.select(
            pl.col(SENSOR) + ("\0" + pl.col(field).cast(pl.String).fill_null("") if field else "")
        )
        before = series.join(self._positions, on=SENSOR, how="left", maintain_order="left")
        positions = before.select(
            SENSOR, count=pl.col("count").fill_null(0) + pl.int_range(pl.len()).over(SENSOR)
        )
        counts = positions.with_columns(pl.col("count") + 1)
        self._positions = pl.concat([self._positions, counts]).unique(SENSOR, keep="last")
        return positions["count"]

    def _over_midnight(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Times of day with no date: a step of more than half a day passes midnight."""
        clock = rows[TIME].to_numpy()
        start = clock[0] if self._last_clock is None else self._last_clock
        times = np.unwrap(np.concatenate([[start], clock]), period=DAY)[1:]
        self._last_clock = int(times[-1])
        return rows.with_columns(pl.Series(TIME, times, pl.Int64))

    def _in_repeated_hour(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Places rows of the hour that clocks show twice: the second pass starts where time steps back."""
        rows = rows.reverse() if self.layout.newest_first else rows
        time = pl.col(TIME)
        steps_back = (time.diff() < 0).fill_null(False)
        is_second = pl.when(steps_back.any()).then(steps_back.cum_max()).otherwise(~time.is_first_distinct())
        rows = rows.with_columns((time // (7 * DAY)).alias("\0week"))
        series = [
            SENSOR,
            "\0week",
            *(name for name in (self.layout.field, MEASUREMENT) if name and name in rows),
        ]
        return rows.with_columns(time + pl.col(_REPEAT) * is_second.over(series).cast(pl.Int64)).sort(LINE)

    def _values(self, rows: pl.DataFrame, name: str, field: pl.Expr) -> pl.Series:
        cells = rows[name]
        values = self.layout.styles[name].parse(cells)
        if values.null_count() > cells.null_count():
            unread = rows.filter(values.is_null() & cells.is_not_null())
            unread = unread.filter(~numbers.is_absent(unread[name]))
            self._note(
                skipped(unread, "cell that is no number", field + " = " + pl.col(name).cast(pl.String))
            )
        return values

    def _qualified(self, field: pl.Expr, measurement: pl.Expr) -> pl.Expr:
        """Where a file has several measurements, their fields may share names."""
        plain = measurement.is_null() | measurement.eq_missing(pl.lit(self._only_measurement, pl.String))
        return pl.when(plain).then(field).otherwise(measurement + "." + field)

    def _field_patterns(self) -> list[str]:
        wanted = self._settings.fields or []
        if self.layout.field is None or fitting(self.layout.styles, wanted):
            return []
        return wanted + [f"*.{pattern}" for pattern in wanted if MEASUREMENT in self.columns]

    def _long(self, rows: pl.DataFrame) -> pl.DataFrame:
        assert self.layout.field is not None
        [value] = self.layout.styles
        field = _as_name(rows[self.layout.field]).fill_null(value)
        if MEASUREMENT in rows:
            field = self._qualified(field, pl.col(MEASUREMENT))
        rows = rows.with_columns(field.alias("\0field"))
        field = pl.col("\0field")
        self.fields |= dict.fromkeys(rows["\0field"].unique(maintain_order=True).head(10_000))
        if patterns := self._field_patterns():
            rows = rows.filter(fits(field, patterns))
        if self._settings.ignore:
            rows = rows.filter(~fits(field, self._settings.ignore))
        values = self._values(rows, value, field)
        return rows.select(
            time=TIME, sensor=SENSOR, field=field, value=values, tag_names=TAG_NAMES, line=LINE
        ).drop_nulls("value")

    def _wide(self, rows: pl.DataFrame) -> pl.DataFrame:
        names = [name for name in self.layout.styles if name in rows]
        if not names:
            return pl.DataFrame()
        self.fields |= dict.fromkeys(names)
        values = pl.concat(
            [self._values(rows, name, pl.lit(name)).alias("value") for name in names], rechunk=True
        )
        row, column = np.nonzero(values.is_not_null().to_numpy().reshape(len(names), rows.height).T)
        field = pl.lit(pl.Series(names).gather(column))
        if MEASUREMENT in rows:
            field = self._qualified(field, pl.lit(rows[MEASUREMENT].gather(row)))
        return rows.select(TIME, SENSOR, TAG_NAMES, LINE)[row].select(
            time=TIME,
            sensor=SENSOR,
            field=field,
            value=values.gather(column * rows.height + row),
            tag_names=TAG_NAMES,
            line=LINE,
        )


def _as_name(cells: pl.Series) -> pl.Expr:
    """Cells as the text of a key: in one Unicode form, and without the quote that `file.out` may have added."""
    name = pl.col(cells.name).cast(pl.String)
    if cells.dtype.is_float():
        return name.str.strip_suffix(".0")
    if cells.dtype != pl.String or not cells.str.contains(r"^'|[^\x00-\x7f]").any():
        return name
    return name.str.normalize("NFC").str.replace(r"^'([-=+@])", "${1}")
