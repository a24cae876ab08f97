"""Labelled history: readings, and which of their times are known to be anomalous."""

from dataclasses import dataclass
from pathlib import Path

import polars as pl

from oddflow.connectors.files.source import read_column
from oddflow.errors import InputError
from oddflow.evaluation.windows import inside, read_windows
from oddflow.flows.model import Flow
from oddflow.node import harness
from oddflow.specs.files import FileIn

_NORMAL_WORDS = ["normal", "ok", "good", "none"]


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
    spans = read_windows(windows, settings, flow.timezone) if windows else None
    marked = read_column(settings, column, flow.timezone) if column else None
    if column:
        settings = settings.model_copy(update={"ignore": [*settings.ignore, column]})
    source = harness.make(settings, timezone=flow.timezone, node="readings")
    readings = pl.concat(harness.drain(source))
    if readings.is_empty():
        raise InputError("the files hold no readings")
    moments, notes = readings.select("sensor", "time").unique().sort("sensor", "time"), source.describe()
    if marked is not None:
        anomalous = _read_as_anomalous(marked)
    else:
        assert spans is not None
        anomalous, note = inside(moments, spans)
        notes.append(f"{windows}: {note}")
    flagged = anomalous.select("sensor", "time", label=True).unique()
    labels = moments.join(flagged, on=["sensor", "time"], how="left", maintain_order="left").fill_null(False)
    if not labels["label"].any():
        hint = f"Is '{column}' the right column?" if column else f"Check sensors, times and zone. {notes[-1]}"
        raise InputError(f"no reading is labelled as anomalous. {hint}")
    if labels["label"].all():
        words = ", ".join(_NORMAL_WORDS)
        hint = f" A normal one has an empty '{column}', or 0, false, {words}." if column else ""
        raise InputError(f"every reading is labelled as anomalous, so no alarm could be false.{hint}")
    return History(readings, labels, notes)


def _read_as_anomalous(marked: pl.DataFrame) -> pl.DataFrame:
    by_word = pl.col("text").is_not_null() & ~pl.col("text").str.to_lowercase().is_in(_NORMAL_WORDS)
    return marked.filter((pl.col("value").fill_nan(0) != 0).fill_null(by_word))
