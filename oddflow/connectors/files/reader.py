"""Reads one file into readings."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import polars as pl

from oddflow.connectors.files import numbers
from oddflow.connectors.files.device_messages import DeviceMessages
from oddflow.connectors.files.formats import open_format
from oddflow.connectors.files.layout import MEASUREMENT, Layout
from oddflow.connectors.files.names import fits, fitting, listed
from oddflow.connectors.files.numbers import NumberStyle
from oddflow.connectors.files.pages import copied
from oddflow.connectors.files.row_times import RowTimes
from oddflow.connectors.files.sensor_keys import SENSOR, TAG_NAMES, SensorKeys, as_name
from oddflow.connectors.files.table import LINE, TIME, Table, Unreadable, edges, skipped
from oddflow.errors import suggestion
from oddflow.specs.files import FileIn

_FIELD = "\0field"
_MAX_SAMPLE_BLOCKS = 2000


class FileReader:
    """One file, surveyed on construction and then read once. Raises `Unreadable` and `OSError`.

    `name` is the parts of the key of the sensor that the file stands for if it names none.
    """

    def __init__(self, path: Path, name: list[str], settings: FileIn, zone: str) -> None:
        self.path = path
        self._settings = settings
        self._zone = settings.timezone or zone
        self.file = open_format(path, settings, self._zone)
        # Problems up to this line were counted by an earlier run.
        self.known_lines = 0
        self.lines = 0
        self.fields: dict[str, None] = {}
        self.marked_missing = 0
        self.dropped: Counter[str] = Counter()
        self.first_problems: dict[str, tuple[int, str | None]] = {}

        tables = self.file.tables(skim=True)
        first = next(tables, Table(pl.DataFrame(schema={LINE: pl.Int64})))
        later = [copied(edges(table.rows)) for table in islice(tables, _MAX_SAMPLE_BLOCKS)]
        # A small file need not be read again.
        self.whole = None if later else first
        sample = pl.concat([first.rows, *later], how="diagonal_relaxed")
        self.columns = [name for name in sample.columns if name != LINE]
        self.layout = Layout(sample, not later, self.file, settings)
        self._keys = SensorKeys(self.layout, sample, name, self.file.tags)

    def readings(self) -> Iterator[pl.DataFrame]:
        """Frames of `time, sensor, field, value, tag_names, line`, nearly in the file's order."""
        had_rows = False
        for rows in self.rows():
            had_rows = True
            self.layout.admit(rows)
            frame = self._long(rows) if self.layout.field else self._wide(rows)
            if frame.height:
                yield frame
        if self.dropped and not had_rows and not self.known_lines:
            reason, (line, detail) = next(iter(self.first_problems.items()))
            raise Unreadable(f"none of its rows can be read; line {line} is a {reason}: {detail or ''!r}")
        if had_rows and not self.layout.styles and not self._settings.fields and self.layout.left_out:
            raise Unreadable(f"no column holds measurements; name them with `fields`. It {self._left_out()}")

    def rows(self) -> Iterator[pl.DataFrame]:
        """The rows that have a time, with `TIME`, `SENSOR` and `TAG_NAMES` beside their cells."""
        times = RowTimes(self.layout, self._zone)
        needed = [self.layout.field, *self.layout.styles] if self.layout.field else []
        tables, self.whole = [self.whole] if self.whole else self.file.tables(), None
        for table in tables:
            self._note(*table.skipped)
            if table.rows.is_empty():
                continue
            self.lines = max(self.lines, int(table.rows[LINE].to_numpy().max()))
            absent = [pl.lit(None, pl.String).alias(name) for name in needed if name not in table.rows]
            timed = times.add_to(self._keys.add_to(table.rows.with_columns(absent)))
            self._note(*timed.skipped)
            if timed.rows.height:
                yield timed.rows
        if (rest := times.rest()) is not None:
            yield rest

    def has_field(self, pattern: str) -> bool:
        return not self.lines or bool(fitting([*self.fields, *self.columns], [pattern, f"*.{pattern}"]))

    def missing_field(self, pattern: str) -> str:
        offered = [*self.fields] if self.layout.field else self.columns
        return f"`fields` names {pattern!r}, but it has {listed(offered)}.{suggestion(pattern, offered)}"

    def describe(self) -> list[str]:
        layout = self.layout
        time = "none in the file; a sensor's rows count as 1 s apart, from 1970"
        if layout.time:
            time = layout.time.describe(self._zone if layout.has_local_times else None)
        fields = fitting(self.fields, self._field_patterns() or ["*"])
        notes = f" (named in {layout.field})" if layout.field else ""
        if any(style.decimal == "," for style in layout.styles.values()):
            notes += " (decimal comma)"
        return [
            self.file.description,
            f"time: {time}",
            f"sensor: {listed(layout.sensor) or 'the file name'}",
            f"fields: {listed(fields) or 'none'}{notes}",
            *([self._left_out()] if layout.left_out else []),
        ]

    def _left_out(self) -> str:
        by_reason = defaultdict(list)
        for name, reason in self.layout.left_out.items():
            by_reason[reason].append(name)
        return "left out: " + "; ".join(f"{listed(found)} ({why})" for why, found in by_reason.items())

    def _note(self, *lists: pl.DataFrame) -> None:
        for problems in lists:
            problems = problems.sort("line")
            self.lines = max([self.lines, *problems["line"].tail(1)])
            by_reason = problems.filter(pl.col("line") > self.known_lines).group_by(
                "reason", maintain_order=True
            )
            for reason, count, line, detail in by_reason.agg(
                pl.len(), pl.first("line", "detail")
            ).iter_rows():
                self.dropped[reason] += count
                if reason not in self.first_problems or line < self.first_problems[reason][0]:
                    self.first_problems[reason] = (line, detail)

    def _values(
        self, cells: pl.Series, style: NumberStyle, places: Callable[[pl.Series], pl.DataFrame]
    ) -> pl.Series:
        """`places` gives the `LINE` and `_FIELD` of the cells at some positions."""
        values = style.parse(cells)
        if values.null_count() > cells.null_count():
            at = (values.is_null() & cells.is_not_null()).arg_true()
            unread = places(at).with_columns(cell=cells.gather(at).cast(pl.String))
            unread = unread.filter(pl.col(LINE) > self.known_lines)
            is_marked = numbers.is_absent(unread["cell"])
            self.marked_missing += int(is_marked.sum())
            detail = pl.col(_FIELD) + " = " + pl.col("cell")
            self._note(skipped(unread.filter(~is_marked), "cell that is no number", detail))
        return values

    def _qualified(self, field: pl.Expr, measurement: pl.Expr) -> pl.Expr:
        """Where a file has several measurements, their fields may share names."""
        measurement = measurement.cast(pl.String)
        plain = measurement.is_null() | measurement.eq_missing(pl.lit(self._keys.only_measurement, pl.String))
        return pl.when(plain).then(field).otherwise(measurement + "." + field)

    def _field_patterns(self) -> list[str]:
        """What `fields` asks of a long table's field names."""
        wanted = self._settings.fields or []
        if self.layout.field is None or (
            len(wanted) == 1 and wanted[0] in self.layout.styles.keys() - self.fields
        ):
            return []
        return wanted + [
            f"*.{pattern}"
            for pattern in wanted
            if MEASUREMENT in self.columns or isinstance(self.file, DeviceMessages)
        ]

    def _long(self, rows: pl.DataFrame) -> pl.DataFrame:
        assert self.layout.field is not None
        [value] = self.layout.styles
        field = as_name(rows[self.layout.field]).fill_null(value)
        if MEASUREMENT in rows:
            field = self._qualified(field, pl.col(MEASUREMENT))
        rows, field = rows.with_columns(field.alias(_FIELD)), pl.col(_FIELD)
        self.fields |= dict.fromkeys(rows[_FIELD].unique(maintain_order=True))
        if patterns := self._field_patterns():
            rows = rows.filter(fits(field, patterns))
        if self._settings.ignore:
            rows = rows.filter(~fits(field, self._settings.ignore))
        values = self._values(
            rows[value], self.layout.styles[value], lambda at: rows.select(LINE, _FIELD)[at]
        )
        return _readings(rows, field, values).drop_nulls("value")

    def _wide(self, rows: pl.DataFrame) -> pl.DataFrame:
        columns = rows.to_dict()
        names = [name for name in self.layout.styles if name in columns]
        if not names:
            return pl.DataFrame()
        self.fields |= dict.fromkeys(names)
        # Columns that are written alike are parsed as one: very wide tables would be slow otherwise.
        alike = defaultdict(list)
        for index, name in enumerate(names):
            alike[self.layout.styles[name], columns[name].dtype].append(index)
        matrix, filled = np.empty((rows.height, len(names))), np.empty((rows.height, len(names)), bool)
        for (style, _), indices in alike.items():
            group = [names[index] for index in indices]
            cells = pl.concat([columns[name] for name in group], rechunk=True)
            values = self._values(cells, style, partial(_places, rows[LINE], group))
            matrix[:, indices] = values.to_numpy().reshape(len(group), -1).T
            filled[:, indices] = values.is_not_null().to_numpy().reshape(len(group), -1).T
        row, column = np.nonzero(filled)
        field = pl.lit(pl.Series(names).gather(column))
        if MEASUREMENT in columns:
            field = self._qualified(field, pl.lit(rows[MEASUREMENT].gather(row)))
        return _readings(rows.select(TIME, SENSOR, TAG_NAMES, LINE)[row], field, pl.Series(matrix[filled]))


def _places(lines: pl.Series, fields: list[str], at: pl.Series) -> pl.DataFrame:
    """The line and field of positions in columns that were laid end to end."""
    return pl.DataFrame(
        {LINE: lines.gather(at % len(lines)), _FIELD: pl.Series(fields).gather(at // len(lines))}
    )


def _readings(rows: pl.DataFrame, field: pl.Expr, values: pl.Series) -> pl.DataFrame:
    return rows.select(time=TIME, sensor=SENSOR, field=field, value=values, tag_names=TAG_NAMES, line=LINE)
