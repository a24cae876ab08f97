"""Tells a file's format from its content, whatever its name."""

import re
from pathlib import Path

import polars as pl

from oddflow.connectors.files.delimited import ANNOTATED, Annotated, Delimited
from oddflow.connectors.files.device_messages import DeviceMessages
from oddflow.connectors.files.structured import Json, LineProtocol, Parquet
from oddflow.connectors.files.table import EmptyFile, Format, Unreadable
from oddflow.connectors.files.text import TextFile
from oddflow.connectors.files.workbook import Workbook, is_workbook
from oddflow.connectors.line_protocol_reader import POINT_PATTERN
from oddflow.specs.files import FileIn


def open_format(path: Path, settings: FileIn, zone: str) -> Format:
    decimal_comma = settings.decimal == "comma"
    with path.open("rb") as stream:
        if stream.read(4) == b"PAR1":
            return Parquet(path)
    if is_workbook(path):
        return Workbook(path, settings.sheet, decimal_comma)
    text = TextFile(path, settings.encoding)
    found = _text_format(text, decimal_comma)
    if isinstance(found, Json) and (messages := DeviceMessages(found, settings, zone)).fits():
        found = messages
    found.doubt = text.doubt
    return found


def _text_format(text: TextFile, decimal_comma: bool) -> Format:
    head = text.head()
    filled = [line.strip() for line in head if line.strip() and not line.startswith(("```", "//"))]
    if not filled:
        raise EmptyFile("it is empty")
    if opening := next(filter(None, map(ANNOTATED.match, head[:10])), None):
        return Annotated(text, opening)
    lines = pl.Series([line for line in filled if not line.startswith("#")], dtype=pl.String)
    if lines.str.contains(POINT_PATTERN).sum() * 3 > len(lines):
        return LineProtocol(text)
    if lines.str.contains(r'^\{\s*".*\},?$').sum() * 2 > len(lines):
        is_document = len(lines) == 1 and re.search(r":\s*\[\s*\{", lines[0]) is not None
        return Json(text, in_lines=not is_document and re.match(r"\[.|\{$", lines[0]) is None)
    if re.match(r'\[\s*(?:[\[{\]]|$)|\{\s*(?:"|$)', filled[0]):
        return Json(text, in_lines=filled[0].startswith("{") and filled[0].endswith("}"))
    if re.match(r"<(?:!doctype|html|\?xml)", filled[0], re.IGNORECASE):
        raise Unreadable("it is HTML or XML, not a table; export the data as CSV")
    return Delimited(text, head, decimal_comma)
