"""Finds the separator and the header among the first lines of delimited text.

Separators are commas, semicolons, tabs, bars or spaces. Titles, logger notes, unit rows and repeated headers
are passed over, and the header may be missing. A repeated name gets `_2`. In `Time,a,Time,b` each part keeps
its own times.
"""

import re
from collections import Counter
from dataclasses import dataclass

import polars as pl

from oddflow.connectors.files.cells import BLANKS, NO_SEPARATOR, join_quoted_lines, split_cells
from oddflow.connectors.files.names import names_times
from oddflow.connectors.files.numbers import STATES
from oddflow.connectors.files.table import LINE, Unreadable

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
_MAX_UNIT_ROWS = 4
_BODY_ROWS = 30

_NUMBER = re.compile(
    r"[-+−(]?(?:\d{1,3}(?:[.,'’\xa0\u202f ]\d{3})+|\d*)[.,]?\d+\.?(?:e[-+]?\d+)?[-)]?(?: ?[%°]\w?)?|[-+]?(?:nan|inf)"
)
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,:]\d+)?)? ?(?:[ap]\.?m\.?)?"
_DATE = (
    r"(?:[a-z]{3,9},? )?(?:\d{1,4}[-/.年] ?\d\d?[-/.月] ?\d{1,4}日?|\d\d?\.?[- /][^\W\d]{3,9}\.?[- /]\d{2,4}"
    r"|[a-z]{3,9}\.? \d\d?,? \d{4}|\d{8}(?=[t ]\d))"
)
_TIME = re.compile(
    rf"(?:{_DATE}(?:(?:[t_]|,? )\d[\d:.]*(?:,\d{{3}})?)?|{_CLOCK})(?: ?[a-z.]{{1,4}})*(?: ?[-+][\d:]+)?"
)
_UNIT = re.compile(r"[\[(].*[\])]|.*[°%µ²³].*|-+|[a-z]{1,3}/[a-z]{1,3}\d?")

Row = list[str]


@dataclass(frozen=True)
class Header:
    separator: str
    names: list[str]
    """As written; empty ones where the file has no header."""
    line: int | None
    first_data_line: int


def find_header(head: list[str], decimal_comma: bool) -> Header:
    lines = pl.DataFrame({LINE: range(1, len(head) + 1), "text": head}, {LINE: pl.Int64, "text": pl.String})
    lines = lines.filter(~pl.col("text").str.contains(r'^[\s,;"]*$|^```'))
    declared = re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines["text"][0], re.IGNORECASE) if lines.height else None
    if declared:
        separator, lines = declared[1], lines[1:]
    else:
        separator = _find_separator(lines["text"], decimal_comma)
    lines = pl.concat(join_quoted_lines(lines, separator))
    rows, numbers = _split(lines["text"], separator), [*lines[LINE], len(head) + 1]
    if not rows:
        return Header(separator, [], None, 1)

    body = _body(rows)
    if separator == NO_SEPARATOR and len(rows) > 1 and not any(map(_is_data, body[0])):
        raise Unreadable("it holds no table of numbers")
    start = _find_start(rows, body)
    width = Counter(map(len, body)).most_common(1)[0][0]
    at = _choose_header(rows[:start], body)
    if at is None:
        return Header(separator, [""] * width, None, numbers[start])
    first_data = next(
        (
            index
            for index in range(at + 1, start)
            if index > at + _MAX_UNIT_ROWS or any(map(_is_data, rows[index]))
        ),
        start,
    )
    names = _fitted(_with_groups(rows[at], rows[at - 1] if at else []), width, body, separator)
    return Header(separator, names, numbers[at], numbers[first_data])


def _is_time(cell: str) -> bool:
    return len(cell) < 60 and _TIME.fullmatch(cell.strip("'").lower()) is not None


def _is_data(cell: str) -> bool:
    plain = cell.strip("'").lower()
    return len(cell) < 60 and (plain in STATES or _NUMBER.fullmatch(plain) is not None or _is_time(cell))


def _split(text: pl.Series, separator: str) -> list[Row]:
    return split_cells(text, separator).list.eval(pl.element().str.strip_chars()).to_list()


def _body(rows: list[Row]) -> list[Row]:
    """Rows that are surely past the header, if the file has any data."""
    with_data = (row for row in reversed(rows) if any(map(_is_data, row)))
    body = [row for row, _ in zip(with_data, range(_BODY_ROWS), strict=False)]
    return body[: max(1, (len(body) + 1) // 2)] or rows[-1:]


def _find_separator(lines: pl.Series, decimal_comma: bool) -> str:
    """The separator that leaves the most digits in cells that are whole numbers or times."""
    lines = lines.filter(~lines.str.contains("^# |^//")) if len(lines) > 1 else lines
    late = lines.tail(min(_BODY_ROWS, max(1, len(lines) // 2)))

    def digits(separator: str) -> int:
        return sum(
            sum(map(str.isdigit, cell)) for row in _split(late, separator) for cell in row if _is_data(cell)
        )

    def in_header(separator: str) -> bool:
        early = _split(lines.head(_BODY_ROWS), separator)
        width = max(map(len, _split(late, separator)))
        return any(len(row) >= max(2, width - 1) and not any(map(_is_data, row)) for row in early)

    present = [mark for mark in SEPARATORS if late.str.contains(mark, literal=True).sum() * 2 >= len(late)]
    if not len(late):
        return ","
    best = max(present, key=digits, default=None)
    if best and in_header(best):
        return best
    whole = [_is_data(line.strip(' "')) for line in late]
    if sum(whole) * 2 > len(whole) and (best != "," or decimal_comma or "," not in lines[0]):
        return NO_SEPARATOR
    if best and digits(best) * 2 >= digits(BLANKS):
        return best
    return BLANKS if digits(BLANKS) else NO_SEPARATOR


def _time_column(body: list[Row]) -> int | None:
    found = Counter(index for row in body for index, cell in enumerate(row) if _is_time(cell))
    return next((index for index in sorted(found) if found[index] * 2 > len(body)), None)


def _find_start(rows: list[Row], body: list[Row]) -> int:
    """The first row that looks like the body and is not part of a logger's notes above the header."""
    time = _time_column(body)
    data = {index for row in body for index, cell in enumerate(row) if _is_data(cell)}
    least = min(sum(map(_is_data, row)) for row in body)
    usual = sorted(sum(map(_is_data, row)) for row in body)[len(body) // 2]

    def fits(row: Row) -> bool:
        if time is not None:
            return time < len(row) and _is_time(row[time])
        cells = [cell for index, cell in enumerate(row) if index in data and cell]
        found = sum(map(_is_data, cells))
        if found < len(cells) and any(map(names_times, cells)):
            return False
        return found >= max(1, least // 2) and found * 2 > len(cells)

    def is_names(row: Row) -> bool:
        named = [cell for index, cell in enumerate(row) if index in data and cell and not _is_data(cell)]
        return len(named) >= max(2, len(data) * 0.8) and row not in rows[:index]

    for index, row in enumerate(rows):
        complete = sum(map(_is_data, row)) >= max(2, usual)
        if fits(row) and (complete or not any(map(is_names, rows[index + 1 : index + 20]))):
            return index
    return len(rows)


def _choose_header(above: list[Row], body: list[Row]) -> int | None:
    """Of the rows above the data, the one most like names: not a title, notes or units."""
    time = _time_column(body)
    width = max(sum(map(bool, row)) for row in body)

    def merit(index: int) -> tuple[bool, bool, bool, bool, int, int]:
        row = above[index]
        names = [cell for cell in row if cell]
        named_time = [names_times(cell) for cell in (row if time is None else row[time : time + 1])]
        units = sum(_UNIT.fullmatch(cell.lower()) is not None for cell in names)
        spelt_out = any(
            named and len(cell) > 2 for named, cell in zip(named_time, row[time or 0 :], strict=False)
        )
        return (
            len(names) * 2 >= width and len(row) * 3 >= width * 2,
            spelt_out and not any(map(_is_time, names)),
            not any(map(_is_data, names)),
            units * 2 < len(names),
            min(len(set(names)), width),
            index if len(names) == 1 or index < len(above) - 2 else len(above) * 2 - index,
        )

    best = max(range(len(above)), key=merit, default=None)
    return best if best is not None and merit(best)[0] else None


def _with_groups(names: Row, above: Row) -> Row:
    """Tells repeated names apart by the group names in the row above."""
    names = [names[0].removeprefix("# "), *names[1:]]
    repeated = {name for name, count in Counter(names).items() if name and count > 1}
    if not repeated or sum(map(bool, above)) < 2 or len(above) > len(names):
        return names
    groups = (
        pl.Series(above + [""] * (len(names) - len(above))).replace("", None).forward_fill().fill_null("")
    )
    grouped = [
        f"{group} {name}" if name in repeated else name for group, name in zip(groups, names, strict=True)
    ]
    return grouped if len(set(grouped)) > len(set(names)) else names


def _fitted(names: Row, width: int, body: list[Row], separator: str) -> Row:
    """A name for each column of the body."""
    row = body[0]
    if separator == BLANKS and len(names) == width + 1 and names[0] == "#":
        return names[1:]
    if len(names) != width - 1 or not row[-1]:
        return names
    time = _time_column(body)
    if separator == BLANKS and time is not None and any(map(_is_time, row[time + 1 : time + 2])):
        return [*names[: time + 1], "time of day", *names[time + 1 :]]
    # R leaves its column of row numbers unnamed.
    numbers = [int(row[0]) for row in body if row[0].isdecimal() and len(row[0]) < 10]
    counts_rows = len(numbers) > 1 and numbers == list(range(numbers[0], numbers[0] - len(body), -1))
    return ["", *names] if counts_rows and (time is not None or not names_times(names[0])) else names
