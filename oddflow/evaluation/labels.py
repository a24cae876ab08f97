"""Labelled history: readings, and which of their times are known to be anomalous."""

import csv
import io
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import polars as pl

from oddflow.connectors.files.source import read_column
from oddflow.errors import InputError
from oddflow.flows.document import read_text
from oddflow.flows.model import Flow
from oddflow.node import harness
from oddflow.records.times import parse_moment
from oddflow.specs.files import FileIn

MAX_WINDOWS_BYTES = 16 * 2**20
_NORMAL_WORDS = ["normal", "ok", "good", "none"]
_WINDOW = {"sensor": pl.String, "start": pl.Int64, "end": pl.Int64}


@dataclass(frozen=True)
class History:
    readings: pl.DataFrame
    # `sensor`, `time`, `label`: one row per sensor and time, in that order.
    labels: pl.DataFrame
    notes: list[str]


def load_history(flow: Flow, column: str | None, windows: Path | None) -> History:
    """The labels are taken out here, so no detector ever sees them."""
    settings = flow.nodes["readings"].settings
    assert isinstance(settings, FileIn)
    if column and column in (settings.fields or []):
        raise InputError(f"--fields names the labels, '{column}'; a detector must not see them")
    spans = read_windows(windows, flow.timezone) if windows else None
    marked = read_column(settings, column, flow.timezone) if column else None
    if column:
        settings = settings.model_copy(update={"ignore": [*settings.ignore, column]})
    source = harness.make(settings, timezone=flow.timezone, node="readings")
    readings = pl.concat(harness.drain(source))
    moments = readings.select("sensor", "time").unique().sort("sensor", "time")
    if marked is not None:
        by_word = pl.col("text").is_not_null() & ~pl.col("text").str.to_lowercase().is_in(_NORMAL_WORDS)
        anomalous = marked.filter((pl.col("value") != 0).fill_null(by_word))
    else:
        assert spans is not None
        anomalous = _inside(moments, spans)
    flagged = anomalous.select("sensor", "time", label=True).unique()
    labels = moments.join(flagged, on=["sensor", "time"], how="left", maintain_order="left").fill_null(False)
    if not labels["label"].any():
        raise InputError(
            "no reading is labelled as anomalous; check the labels' sensor names, times and time zone"
        )
    return History(readings, labels, source.describe())


def _inside(moments: pl.DataFrame, spans: pl.DataFrame) -> pl.DataFrame:
    """A window names its sensor, or the file that is that sensor, or none for all."""
    sensors = moments.select("sensor").unique()
    stem = pl.col("sensor").str.replace(r"^.*[/\\]", "").str.replace(r"\.\w+(\.gz)?$", "")
    own = pl.when(pl.col("sensor").is_in(sensors["sensor"].implode())).then("sensor").otherwise(stem)
    for_all = spans.filter(pl.col("sensor").is_null()).drop("sensor").join(sensors, how="cross")
    named = pl.concat([spans.drop_nulls().with_columns(own), for_all.select(_WINDOW.keys())])
    reach = named.sort("start").with_columns(pl.col("end").cum_max().over("sensor"))
    joined = moments.join_asof(reach, left_on="time", right_on="start", by="sensor", check_sortedness=False)
    return joined.filter(pl.col("time") <= pl.col("end"))


def read_windows(path: Path, timezone: str) -> pl.DataFrame:
    """A table with `start`, `end` and perhaps `sensor`, or JSON that maps sensors to lists of [start, end]."""
    text, zone = read_text(path, MAX_WINDOWS_BYTES), ZoneInfo(timezone)
    rows = []
    for place, sensor, start, end in (
        _from_json(path, text) if text.lstrip()[:1] == "{" else _from_table(path, text)
    ):
        try:
            first, last = (parse_moment(str(moment).replace(" UTC", "Z"), 0, zone) for moment in (start, end))
        except ValueError:
            raise InputError(
                f"{place}: {start!r} to {end!r}: write times as 2025-03-01T12:00:00Z or 2025-03-01 12:00"
            ) from None
        if last < first:
            raise InputError(f"{place}: the window ends before it starts")
        rows.append((sensor or None, first, last))
    return pl.DataFrame(rows, schema=_WINDOW, orient="row")


def _from_json(path: Path, text: str) -> list[tuple[str, str, Any, Any]]:
    try:
        return [
            (f"{path}, '{name}'", name, start, end)
            for name, own in json.loads(text).items()
            for start, end in own
        ]
    except json.JSONDecodeError as error:
        raise InputError(f"{path}:{error.lineno}: not valid JSON: {error.msg}") from None
    except (TypeError, ValueError, RecursionError):
        raise InputError(
            f'{path}: must map each sensor to its windows: {{"name": [[start, end], ...]}}'
        ) from None


def _from_table(path: Path, text: str) -> list[tuple[str, str, Any, Any]]:
    for separator in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader if "".join(row).strip()]
        for at, (_, header) in enumerate(rows):
            names = [name.lower() for name in header]
            if "start" in names and "end" in names:
                records = [(line, dict(zip(names, row, strict=False))) for line, row in rows[at + 1 :]]
                return [
                    (f"{path}:{line}", cells.get("sensor", ""), cells.get("start"), cells.get("end"))
                    for line, cells in records
                ]
    raise InputError(f"{path}: needs a header with the columns start and end, and perhaps sensor")
