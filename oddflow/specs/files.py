"""Nodes that read and write files."""

import codecs
import glob
import os
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, ValidationInfo

from oddflow.node.settings import Field, FlowPath, Names, OneOrMore, Settings, TimeZone
from oddflow.records.kinds import Kind

_WRITTEN_FORMATS = (".csv", ".parquet", ".jsonl")


def _pattern_beside_flow(path: Path, info: ValidationInfo) -> Path:
    """The flow's own folder may have brackets in its name, which must not act as a pattern."""
    folder: Path = (info.context or {}).get("folder", Path.cwd())
    path = Path(os.path.expanduser(path))
    return folder / path if glob.escape(str(path)) == str(path) else glob.escape(str(folder)) / path


def _text_encoding(name: str) -> str:
    try:
        "".encode(name)
    except (LookupError, ValueError):
        raise ValueError("must be an encoding such as utf-8, cp1252, cp1251 or gbk") from None
    return codecs.lookup(name).name


def _mark_name(mark: Any) -> Any:
    return "point" if mark == "." else "comma" if mark == "," else mark


def _written_format(path: Path) -> Path:
    if path.suffix.lower() not in _WRITTEN_FORMATS:
        raise ValueError("must end in .csv, .parquet or .jsonl")
    return path


class FileIn(Settings):
    """Reads files of sensor data, merged in time order, and then ends.

    Takes CSV and other delimited text, InfluxDB line protocol and annotated CSV, JSON Lines, Excel and
    Parquet, also compressed. It finds the encoding, the header and the meaning of each column by itself.
    """

    type_name = "file.in"
    implementation = "oddflow.connectors.files.source:FileSource"
    role = "source"
    gives = Kind.READING
    example = {"path": "readings.csv"}
    keeps_state = frozenset({"path"})

    path: Annotated[list[Annotated[Path, AfterValidator(_pattern_beside_flow)]], OneOrMore] = Field(
        min_length=1, description="A file, a folder, a pattern such as `logs/**/*.csv`, or a list of these."
    )
    time: Names | None = Field(
        None, description="The time column, or a date and a time-of-day column. Found if not given."
    )
    sensor: Names | None = Field(
        None,
        description="The columns that identify a sensor. Found if not given; "
        "with none, each file is a sensor named after it.",
    )
    fields: Names | None = Field(
        None, description="The measurements to read, by name or `*` pattern. All if not given."
    )
    sheet: str | None = Field(None, description="The sheet of a workbook. By default the largest.")
    ignore: Names = Field([], description="Columns to leave out, by name or `*` pattern.")
    timezone: TimeZone | None = Field(
        None, description="The time zone of times that state no offset. The flow's if not given."
    )
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(
        None, description="The order of day, month and year, for dates such as 01/02/2024."
    )
    decimal: Annotated[Literal["point", "comma"], BeforeValidator(_mark_name)] | None = Field(
        None, description="The decimal mark, for numbers such as 1,234."
    )
    encoding: Annotated[str, AfterValidator(_text_encoding)] | None = Field(
        None, description="The encoding of files without a byte-order mark, such as cp1250."
    )


class FileOut(Settings):
    """Writes one kind of record to a file, each record exactly once.

    A flow with state continues its file; any other run replaces it. A Parquet file gets its rows when the
    run ends.
    """

    type_name = "file.out"
    implementation = "oddflow.connectors.files.sink:FileSink"
    role = "sink"
    takes = frozenset(Kind)
    one_kind = True
    example = {"path": "out/verdicts.csv"}
    keeps_state = frozenset({"only_outliers"})

    path: Annotated[FlowPath, AfterValidator(_written_format)] = Field(
        description="The file, ending in .csv, .parquet or .jsonl. Missing folders are created."
    )
    only_outliers: bool = Field(
        False, description="Write only verdicts that are outliers, and predictions that are warnings."
    )
