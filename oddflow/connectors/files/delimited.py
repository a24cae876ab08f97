"""CSV and its relatives, plain or with InfluxDB's annotations."""

import re
from collections.abc import Iterator

import polars as pl

from oddflow.connectors.files.cells import BLANKS, as_table, join_quoted_lines, split_cells
from oddflow.connectors.files.header import SEPARATORS, find_header
from oddflow.connectors.files.names import names_times, without_serial_numbers
from oddflow.connectors.files.table import LINE, Format, Table, Unreadable, column_names
from oddflow.connectors.files.text import TextFile

MAX_TABLES_SIDE_BY_SIDE = 50
ANNOTATED = re.compile(r'"?#(?:group|datatype|default)"?([,;\t ])|([,;\t])result\2table\2')


def _records(text: TextFile, separator: str, first_line: int, skim: bool) -> Iterator[pl.DataFrame]:
    held = None
    for block in text.blocks(skim=skim):
        block = block.filter(pl.col(LINE) >= first_line)
        lines, held = join_quoted_lines(block if held is None else pl.concat([held, block]), separator)
        yield lines
    if held is not None and held.height:
        yield held


class Delimited(Format):
    def __init__(self, text: TextFile, head: list[str], decimal_comma: bool) -> None:
        self._text = text
        self._header = header = find_header(head, decimal_comma)
        self.separator = header.separator
        self._names = column_names(without_serial_numbers(header.names))
        if header.line is None and len(self._names) == 1:
            self._names = ["value"]
        self._group_width = _group_width(header.names)
        # Files that were joined end to end repeat what stands above their data.
        above = head[: header.first_data_line - 1]
        self._repeated = above if header.line else []
        self.tags = []
        marks = {**SEPARATORS, BLANKS: "spaces"}.get(header.separator, repr(header.separator))
        shape = f"text separated by {marks}" if len(self._names) > 1 else "one column of text"
        place = f"header in line {header.line}" if header.line else "no header"
        if header.first_data_line > (header.line or 0) + 1:
            place += f", data from line {header.first_data_line}"
        self.description = f"{shape}, {text.description}, {place}"

    def tables(self, *, skim: bool = False) -> Iterator[Table]:
        for lines in _records(self._text, self.separator, self._header.first_data_line, skim):
            table = as_table(lines.filter(~pl.col("text").is_in(self._repeated)), self.separator, self._names)
            first = table.rows.row(0, named=True) if table.rows.height else {}
            table.rows = table.rows.with_columns(
                pl.col(name).str.strip_prefix("'").str.strip_suffix("'")
                for name in self._names
                if re.fullmatch("'.+'", first.get(name) or "")
            )
            if self._group_width:
                table.rows = self._stacked(table.rows)
            yield table

    def _stacked(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Puts tables that stand side by side, each with its own times, below one another."""
        first, groups = self._names[: self._group_width], []
        for start in range(0, len(self._names), self._group_width):
            names = self._names[start : start + self._group_width]
            times = {name: shared for name, shared in zip(names, first, strict=True) if names_times(shared)}
            is_filled = pl.any_horizontal(pl.col(name).is_not_null() for name in names)
            groups.append(rows.select(LINE, *names).filter(is_filled).rename(times))
        return pl.concat(groups, how="diagonal")


def _group_width(names: list[str]) -> int:
    """How many columns each of several tables side by side has, as in "Time,a,Time,b"; else 0."""
    starts = [index for index, name in enumerate(names) if name == names[0]]
    if len(starts) < 2 or starts[1] < 2 or not names_times(names[0]):
        return 0
    if starts != list(range(0, len(names), starts[1])) or len(names) % starts[1]:
        return 0
    if len(starts) > MAX_TABLES_SIDE_BY_SIDE:
        raise Unreadable(f"it has {len(starts)} columns {names[0]!r}; the limit is {MAX_TABLES_SIDE_BY_SIDE}")
    return starts[1]


class Annotated(Format):
    """A file of one or more tables, each with its own header and perhaps `#datatype` and `#default` rows."""

    def __init__(self, text: TextFile, opening: re.Match[str]) -> None:
        self._text = text
        self.separator = (opening[1] or opening[2]).replace(" ", ",")
        self.tags = []
        self.description = f"InfluxDB annotated CSV, {text.description}"

    def tables(self, *, skim: bool = False) -> Iterator[Table]:
        text = pl.col("text")
        is_annotation = text.str.contains('^"?#')
        is_header = ~is_annotation & (
            is_annotation.shift(fill_value=False) | text.str.contains("^.result.table.")
        )
        layout = ["header", "datatype", "default"]
        carried = None
        # Headers can stand anywhere, so no part can be skimmed before it is split.
        for lines in _records(self._text, self.separator, 1, skim=False):
            lines = lines if carried is None else pl.concat([carried, lines])
            lines = lines.with_columns(
                pl.when(text.str.contains(f'^"?#{name}')).then(text).forward_fill().alias(name)
                for name in layout[1:]
            ).with_columns(
                header=pl.when(is_header).then(text).forward_fill(), rows=~is_annotation & ~is_header
            )
            carried = lines.filter(~pl.col("rows")).select(LINE, "text").tail(16)
            parts = lines.filter("rows").drop_nulls("header").partition_by(layout, as_dict=True)
            tables = [self._section(rows, *key) for key, rows in parts.items()]
            if tables:
                rows = pl.concat([table.rows for table in tables], how="diagonal").sort(LINE)
                yield Table(rows, [found for table in tables for found in table.skipped])

    def _section(
        self, lines: pl.DataFrame, header: str, datatypes: str | None, defaults: str | None
    ) -> Table:
        def cells(line: str | None) -> list[str]:
            line = re.sub(r"^#\w+ ", "", line or "")
            return [cell.strip() for cell in split_cells(pl.Series([line]), self.separator)[0]]

        names = column_names(cells(header))
        table = as_table(lines.select(LINE, "text"), self.separator, names)
        if names[1:] == ["error", "reference"] and table.rows.height:
            raise Unreadable(f"the export broke off with InfluxDB's error {table.rows['error'][0]!r}")
        table.rows = table.rows.with_columns(
            pl.col(name).fill_null(default)
            for name, default in zip(names, cells(defaults), strict=False)
            if default and not default.startswith("#")
        )
        types = dict(zip(names, cells(datatypes), strict=False))
        unwanted = {"column1", "result", "table", "_start", "_stop"}
        for name in names:
            datatype = types.get(name, "string" if "_value" in names else "")
            if datatype == "ignored":
                unwanted.add(name)
            elif datatype == "measurement" and "_measurement" not in names:
                table.rows = table.rows.rename({name: "_measurement"})
            elif datatype in ("string", "tag") and name[0] != "_" and name not in {*unwanted, *self.tags}:
                self.tags.append(name)
        table.rows = table.rows.drop(unwanted, strict=False)
        return table
