"""Formats whose cells have names and types of their own: line protocol, JSON and Parquet.

In line protocol, a sensor is all of a point's tags, sorted by name. With several measurements in a file,
fields are named `measurement.field`. Nested JSON keys and Parquet structs become `outer.inner`.
"""

import io
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

from oddflow.connectors.device_json.dialects import DIALECTS, GENERIC, possible
from oddflow.connectors.device_json.roles import why_no_measurement
from oddflow.connectors.files.table import LINE, MAX_COLUMNS, Format, Table, Unreadable, column_names, skipped
from oddflow.connectors.files.text import TextFile
from oddflow.connectors.line_protocol_reader import parse_lines

MAX_DOCUMENT_CHARACTERS = 32 * 2**20
MAX_NESTING = 16
_CELLS_AT_A_TIME = 1_000_000
_JSON_KEY = r'"(?:[^"\\]|\\.)*" ?:'


class LineProtocol(Format):
    def __init__(self, text: TextFile) -> None:
        self._text = text
        self.tags = []
        self.description = f"InfluxDB line protocol, {text.description}"

    def tables(self, *, skim: bool = False) -> Iterator[Table]:
        for lines in self._text.blocks(skim=skim):
            # `influx_inspect export` writes statements above the points.
            lines = lines.filter(~pl.col("text").str.contains("^(?:CREATE (?:DATABASE|RETENTION) |```)"))
            parsed = parse_lines(lines.rename({LINE: "line"}))
            rows = parsed.values.join(self._tag_columns(parsed.series), on="series", maintain_order="left")
            rows = rows.drop("series").rename(
                {"line": LINE, "time": "_time", "field": "_field", "value": "_value"}
            )
            rows = rows.rename(lambda name: name.removeprefix("\0tag "))
            bad_lines = parsed.bad_lines.rename({"line": LINE})
            problems = [
                skipped(bad_lines, "line with " + pl.col("reason"), pl.col("text")),
                skipped(
                    rows.filter(pl.col("_value").is_null()), "text in place of a number", pl.col("_field")
                ),
            ]
            yield Table(rows.drop_nulls("_value"), problems)

    def _tag_columns(self, series: pl.DataFrame) -> pl.DataFrame:
        pairs = series.select("series", "tags").explode("tags").unnest("tags").drop_nulls()
        keys = pairs["key"].unique(maintain_order=True).to_list()
        if len({*keys, *self.tags}) > 250:
            raise Unreadable("it has more than 250 different tag names")
        columns = series.select("series", _measurement="measurement")
        names = column_names(["_time", "_field", "_value", "_measurement", *keys])[4:]
        for key, name in zip(keys, names, strict=True):
            values = pairs.filter(pl.col("key") == key).select(
                "series", pl.col("value").alias(f"\0tag {name}")
            )
            columns = columns.join(values, on="series", how="left")
        self.tags += [name for name in names if name not in self.tags]
        return columns


class Json(Format):
    """One object a line, or a document that holds a list of objects."""

    def __init__(self, text: TextFile, in_lines: bool) -> None:
        self._text = text
        self._in_lines = in_lines
        self.place = "line" if in_lines else "record"
        self.tags = []
        self.description = f"{'JSON Lines' if in_lines else 'JSON'}, {text.description}"

    def tables(self, *, skim: bool = False) -> Iterator[Table]:
        for lines in self.lines(skim):
            yield from self.tables_of(lines)

    def lines(self, skim: bool) -> Iterator[pl.DataFrame]:
        """Blocks of lines that should each hold an object."""
        for lines in self._text.blocks(skim=skim) if self._in_lines else [self._document_as_lines()]:
            text = pl.col("text").str.strip_chars("\ufeff \t\r\xa0").str.strip_suffix(",")
            yield lines.with_columns(text).filter(~text.str.contains(r"^(?:$|[\[\]]$|//|#|```)"))

    def tables_of(self, lines: pl.DataFrame) -> Iterator[Table]:
        keys = lines["text"].str.extract_all(_JSON_KEY).explode().n_unique()
        if keys > MAX_COLUMNS:
            raise Unreadable(f"it has more than {MAX_COLUMNS:,} different keys")
        for part in lines.iter_slices(max(1, 4 * _CELLS_AT_A_TIME // max(keys, 1))):
            table = _parse_objects(part)
            declared = [name for name in table.rows.columns if name.startswith("tags.")]
            table.rows = _without_envelope(table.rows)
            self.tags += [
                name[5:] for name in declared if name[5:] not in self.tags and name not in table.rows
            ]
            yield table

    def why_no_measurement(self, name: str, columns: list[str]) -> str | None:
        dialects = [DIALECTS[index] for index in possible(columns)] or [GENERIC]
        return why_no_measurement(name, dialects[0])

    def _document_as_lines(self) -> pl.DataFrame:
        text = self._text.whole(MAX_DOCUMENT_CHARACTERS)
        if text is None:
            raise Unreadable("a JSON document may have at most 32 MiB; save it as JSON Lines")
        try:
            document = json.loads(text)
        except json.JSONDecodeError as error:
            raise Unreadable(f"line {error.lineno} is not valid JSON: {error.msg}") from None
        except (RecursionError, ValueError):
            raise Unreadable("its JSON is nested too deeply, or holds an endless number") from None
        if isinstance(document, dict):
            lists = [value for value in document.values() if isinstance(value, list)]
            document = max(lists, key=len, default=[document])
        # Home Assistant gives a list for each entity.
        items = [item for group in document for item in (group if _holds_objects(group) else [group])]
        lines = pl.Series("text", [json.dumps(item) for item in items], pl.String)
        return lines.to_frame().with_row_index(LINE, 1).cast({LINE: pl.Int64})


def _holds_objects(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, dict) for item in value)


def _parse_objects(lines: pl.DataFrame) -> Table:
    text = lines["text"]
    if (text.str.starts_with("{") & (text.str.count_matches(r"[\[{]") <= MAX_NESTING)).all():
        try:
            rows = pl.read_ndjson(io.StringIO(text.str.join("\n").item()), infer_schema_length=None)
        except pl.exceptions.PolarsError:
            pass
        else:
            if rows.height == lines.height:
                return Table(pl.DataFrame([*_flattened(rows), lines[LINE]]))
    # Some line is damaged, has NaN or changes shape: only then is each one parsed alone.
    objects = [_flat_object(line) for line in text]
    is_good = pl.Series([item is not None for item in objects])
    good = [item for item in objects if item is not None]
    keys = list(dict.fromkeys(key for item in good for key in item))
    columns = [
        pl.Series(name, [item.get(key) for item in good], pl.String)
        for key, name in zip(keys, column_names(keys), strict=True)
    ]
    bad_lines = skipped(lines.filter(~is_good), "line that is no JSON object", pl.col("text"))
    return Table(pl.DataFrame([*columns, lines[LINE].filter(is_good)]), [bad_lines])


def _flat_object(line: str) -> dict[str, str] | None:
    def cells(item: dict[str, Any], prefix: str, depth: int) -> Iterator[tuple[str, str]]:
        if depth > MAX_NESTING:
            raise RecursionError
        for key, value in item.items():
            name = (prefix + key).encode(errors="replace").decode()
            if isinstance(value, dict):
                yield from cells(value, f"{name}.", depth + 1)
            elif value is not None:
                yield name, str(value).strip().encode(errors="replace").decode()

    try:
        item = json.loads(re.sub(r",\s*}$", "}", line), parse_float=str, parse_int=str)
        return dict(cells(item, "", 1)) if isinstance(item, dict) else None
    except (ValueError, RecursionError):
        return None


def _flattened(rows: pl.DataFrame) -> list[pl.Series]:
    """Nested objects as columns named `outer.inner`, and every kind of text as trimmed strings."""

    def leaves(cells: pl.Series, name: str) -> Iterator[tuple[str, pl.Series]]:
        dtype = cells.dtype
        if isinstance(dtype, pl.Struct):
            for inner in cells.struct.unnest():
                yield from leaves(inner, f"{name}.{inner.name}")
        elif dtype in (pl.String, pl.Categorical, pl.Enum, pl.Decimal, pl.Time, pl.Null):
            yield name, cells.cast(pl.String).str.strip_chars().replace("", None)
        elif dtype == pl.Duration:
            yield name, cells.dt.total_nanoseconds() / 1e9
        elif dtype in (pl.Date, pl.Datetime):
            # Databases write "infinity" as a time that cannot even be printed.
            yield name, cells.set(cells.dt.year().is_between(1, 9999).fill_null(False).not_(), None)
        elif dtype.is_numeric() or dtype == pl.Boolean:
            yield name, cells
        else:
            yield name, cells.is_not_null().replace_strict({True: "[...]", False: None})

    found = [leaf for cells in rows for leaf in leaves(cells, cells.name)]
    names = column_names([name for name, _ in found])
    return [cells.alias(name) for (_, cells), name in zip(found, names, strict=True)]


def _without_envelope(rows: pl.DataFrame) -> pl.DataFrame:
    """Names the columns of Telegraf's and InfluxDB's JSON as line protocol would."""
    if not any(name.startswith("fields.") for name in rows.columns):
        return rows
    short = {name: name.removeprefix("fields.").removeprefix("tags.") for name in rows.columns}
    short |= {name: "_measurement" for name in ("name", "measurement") if name in short}
    return rows.rename(short) if len(set(short.values())) == len(short) else rows


class Parquet(Format):
    def __init__(self, path: Path) -> None:
        self._scan = pl.scan_parquet(path, glob=False, hive_partitioning=False)
        self.tags = []
        self.description = "Parquet"
        self.place = "row"

    def tables(self, *, skim: bool = False) -> Iterator[Table]:
        try:
            size = max(1, _CELLS_AT_A_TIME // max(1, len(self._scan.collect_schema())))
            line = 1
            for rows in self._scan.collect_batches(chunk_size=size):
                numbers = pl.int_range(line, line + rows.height, eager=True).alias(LINE)
                yield Table(pl.DataFrame([*_flattened(rows), numbers]))
                line += rows.height
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            raise Unreadable(
                f"the Parquet data is damaged or cut short ({str(error).splitlines()[0]})"
            ) from error
