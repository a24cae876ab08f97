"""Splits lines of delimited text into cells."""

import numpy as np
import polars as pl

from oddflow.connectors.files.table import LINE, Table, skipped

BLANKS = " "
"""The separator that stands for any run of spaces and tabs."""
NO_SEPARATOR = "\x01"
MAX_LINES_IN_A_CELL = 50

_QUOTED = r'"(?:[^"]|"")*"'


def _escaped(separator: str) -> str:
    return rf"\x{ord(separator):02x}"


def join_quoted_lines(lines: pl.DataFrame, separator: str) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Joins the lines of rows with a line break in a quoted cell.

    Also gives the last lines, if the rest of their row may be in the next block. A quote that is never
    closed is ordinary text, so it costs no other row.
    """
    if not lines["text"].str.contains('"', literal=True).any():
        return lines, lines.clear()
    mark = _escaped(separator)
    cell = rf' *(?:{_QUOTED} *|[^"{mark}\n ][^{mark}\n]*)?'
    unclosed = rf'^(?:{cell}{mark})* *"(?:[^"]|"")*$'
    closed = rf"^(?:{cell}{mark})*{cell}$"
    text = pl.col("text")
    numbered = lines.with_row_index("row")
    opening = numbered.filter(text.str.contains(unclosed)).select("row", "text")
    ends = []
    held_from = lines.height
    for extra in range(1, MAX_LINES_IN_A_CELL):
        beyond = opening["row"] + extra >= lines.height
        held_from = min([held_from, *opening["row"].filter(beyond)])
        opening = opening.filter(~beyond)
        if opening.is_empty():
            break
        opening = opening.with_columns(text + "\n" + lines["text"].gather(opening["row"] + extra))
        ends.append(opening.filter(text.str.contains(closed)).with_columns(last=pl.col("row") + extra))
        opening = opening.filter(text.str.contains(unclosed))
    if not ends:
        return lines[:held_from], lines[held_from:]
    # A closing line can look like an opening one, so rows that start inside another are passed over.
    joined = pl.concat(ends).sort("row")
    keep, reached = [], -1
    for row, last in joined.select("row", "last").iter_rows():
        keep.append(row > reached)
        reached = last if row > reached else reached
    if held_from <= reached:
        held_from = reached + 1
    rows = (
        numbered[:held_from]
        .with_columns(last=pl.lit(None, pl.Int64))
        .update(joined.filter(pl.Series(keep, dtype=pl.Boolean)).cast({"last": pl.Int64}), on="row")
        .filter(pl.col("row") > pl.col("last").shift().forward_fill().fill_null(-1))
    )
    return rows.select(lines.columns), lines[held_from:]


def split_cells(text: pl.Series, separator: str) -> pl.Series:
    """A list of unquoted cells for each row."""
    if separator == BLANKS:
        return _unquoted(text.str.extract_all(rf"{_QUOTED}|\S+"))
    if not text.str.contains('"', literal=True).any():
        return text.str.split(separator)
    mark = _escaped(separator)
    plain_cell = rf'(?:"[^"{mark}]*"|[^"{mark}]*)'
    if text.str.contains(rf"^{plain_cell}(?:{mark}{plain_cell})*$").all():
        return text.str.replace_all('"', "", literal=True).str.split(separator)
    cells = (text + separator).str.extract_all(rf"(?: *{_QUOTED} *|[^{mark}]*){mark}")
    return _unquoted(cells.list.eval(pl.element().str.strip_suffix(separator).str.strip_chars()))


def _unquoted(cells: pl.Series) -> pl.Series:
    cell = pl.element().str
    inner = cell.strip_prefix('"').str.strip_suffix('"').str.replace_all('""', '"', literal=True)
    return cells.list.eval(
        pl.when(cell.starts_with('"'), cell.ends_with('"')).then(inner).otherwise(pl.element())
    )


def as_table(lines: pl.DataFrame, separator: str, names: list[str]) -> Table:
    """Rows of trimmed cells, null where empty. Blank rows and remarks are left out."""
    mark = _escaped(separator)
    is_blank = rf'^(?:[\s{mark}]|"")*$|^(?:#|//|```)[^{mark}]*$'
    lines = lines.filter(~pl.col("text").str.contains(is_blank))
    lines = lines.with_columns(cells=split_cells(lines["text"], separator))
    cells = pl.col("cells").list
    problems = []
    if (lines["cells"].list.len() > len(names)).any():
        too_wide = cells.slice(len(names)).list.join("").str.strip_chars() != ""
        problems.append(skipped(lines.filter(too_wide), "row with too many cells", pl.col("text")))
        lines = lines.filter(~too_wide)
    # All cells are trimmed in one go: an expression per column is slow for very wide tables.
    lengths = lines["cells"].list.len().to_numpy().astype(np.int64)
    flat = (
        lines["cells"]
        .explode()
        .str.strip_chars()
        .replace("", None)
        .extend(pl.Series([None], dtype=pl.String))
    )
    position = np.arange(len(names))[:, None]
    by_column = flat.gather(
        np.where(position < lengths, lengths.cumsum() - lengths + position, len(flat) - 1).ravel()
    )
    columns = [
        by_column.slice(index * len(lengths), len(lengths)).alias(name) for index, name in enumerate(names)
    ]
    return Table(pl.DataFrame([lines[LINE], *columns]), problems)
