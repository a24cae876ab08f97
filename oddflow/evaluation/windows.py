"""Anomalous stretches of time, from a table or from JSON."""

import csv
import io
import json
import re
from pathlib import Path

import polars as pl

from oddflow.connectors.files import times
from oddflow.connectors.files.names import listed
from oddflow.errors import InputError
from oddflow.flows.document import read_text
from oddflow.specs.files import FileIn

MAX_BYTES = 16 * 2**20
_SENSOR_COLUMNS = ("sensor", "sensor_id", "device", "device_id", "file")

# The place for messages, the sensor, the start and the end.
_Row = tuple[str, str, str, str]


def read_windows(path: Path, reader: FileIn, timezone: str) -> pl.DataFrame:
    """A table with `start`, `end` and perhaps `sensor`, or JSON that maps sensors to lists of [start, end]."""
    text = read_text(path, MAX_BYTES)
    rows = _from_json(path, text) if text.lstrip()[:1] == "{" else _from_table(path, text, reader)
    if not rows:
        raise InputError(f"{path}: holds no windows")
    places, sensors, starts, ends = zip(*rows, strict=True)
    moments = _moments(path, pl.Series([*starts, *ends], dtype=pl.String), reader, timezone)
    spans = pl.DataFrame({"sensor": sensors, "start": moments[: len(rows)], "end": moments[len(rows) :]})
    for faulty, problem in (
        (spans["start"].is_null() | spans["end"].is_null(), "write times such as 2025-03-01T12:00:00Z"),
        (spans["end"] < spans["start"], "the window ends before it starts"),
        (spans["sensor"].str.contains("\ufffd"), "its sensor is not valid UTF-8; save the file as UTF-8"),
    ):
        for i in faulty.arg_true():
            raise InputError(f"{places[i]}: {starts[i][:40]!r} to {ends[i][:40]!r}: {problem}")
    return spans.with_columns(pl.col("sensor").str.normalize("NFC").replace("", None))


def inside(moments: pl.DataFrame, spans: pl.DataFrame) -> tuple[pl.DataFrame, str]:
    """The moments in a window, and a note. A window names its sensor, its sensor's file, or none for all."""
    sensors = moments.select("sensor").unique()
    known = pl.col("sensor").is_in(sensors["sensor"].implode())
    stem = pl.col("sensor").str.replace(r"^.*[/\\]", "").str.replace(r"\.\w+(\.gz)?$", "")
    named = spans.drop_nulls().with_columns(pl.when(known).then("sensor").otherwise(stem))
    for_all = spans.filter(pl.col("sensor").is_null()).drop("sensor")
    everything = pl.concat([named, for_all.join(sensors, how="cross").select(spans.columns)])
    reach = everything.sort("start").with_columns(pl.col("end").cum_max().over("sensor"))
    joined = moments.join_asof(reach, left_on="time", right_on="start", by="sensor", check_sortedness=False)
    note = f"{spans.height:,} window{'' if spans.height == 1 else 's'}"
    if for_all.height:
        note += f", {for_all.height:,} for all sensors"
    if len(strangers := named.filter(~known)["sensor"]):
        names = listed(strangers.unique(maintain_order=True).to_list(), limit=3)
        note += f", {len(strangers):,} unused, of sensors with no readings: {names}"
    return joined.filter(pl.col("time") <= pl.col("end")), note


def _moments(path: Path, cells: pl.Series, reader: FileIn, timezone: str) -> pl.Series:
    """Times in any spelling that a file of readings may have."""
    try:
        style = times.numeric_style(cells, "") or times.TimeStyle(
            "date", reader.date_order or times.find_date_order(cells, ())
        )
    except times.AmbiguousDates as error:
        raise InputError(f"{path}: {error}") from None
    return times.to_utc(style.parse(cells), timezone)["time"]


def _from_json(path: Path, text: str) -> list[_Row]:
    try:
        return [
            (f"{path}, '{name}'", name.strip(), str(start).strip(), str(end).strip())
            for name, own in json.loads(text).items()
            for start, end in own
        ]
    except json.JSONDecodeError as error:
        raise InputError(f"{path}:{error.lineno}: not valid JSON: {error.msg}") from None
    except (TypeError, ValueError, RecursionError):
        raise InputError(
            f'{path}: must map each sensor to its windows: {{"name": [[start, end], ...]}}'
        ) from None


def _from_table(path: Path, text: str, reader: FileIn) -> list[_Row]:
    for separator in ",;\t|":
        lines = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            rows = [(lines.line_num, [cell.strip() for cell in row]) for row in lines if "".join(row).strip()]
        except csv.Error:
            raise InputError(f"{path}:{lines.line_num}: not a table; is a quote left open?") from None
        for at, (_, header) in enumerate(rows):
            names = [_plain(name) for name in header]
            if "start" in names and "end" in names:
                own = [_plain(name) for name in reader.sensor or ()] if len(reader.sensor or ()) == 1 else []
                sensor = next((name for name in (*own, *_SENSOR_COLUMNS) if name in names), None)
                records = [(line, dict(zip(names, row, strict=False))) for line, row in rows[at + 1 :]]
                return [
                    (
                        f"{path}:{line}",
                        cells.get(sensor, "") if sensor else "",
                        cells.get("start", ""),
                        cells.get("end", ""),
                    )
                    for line, cells in records
                ]
    raise InputError(f"{path}: needs a header with the columns start and end, and perhaps sensor")


def _plain(name: str) -> str:
    return re.sub(r"[\s-]+", "_", name.lower())
