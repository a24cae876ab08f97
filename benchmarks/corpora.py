"""The labelled public corpora, each as a list of recordings."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

LABELLED = ("wsd", "iops", "smap_msl", "ucr")
RIVER_FIELDS = ("temp", "cond", "ph", "do")
WSN_INTERVAL_NS = 5 * 10**9  # The file has no times; its description gives this interval.


@dataclass(frozen=True)
class Recording:
    """One sensor's readings in file order, with a label for each."""

    name: str
    times: NDArray[np.int64]
    fields: dict[str, NDArray[np.float64]]
    labels: NDArray[np.bool_]


def _nanoseconds(texts: pl.Series) -> NDArray[np.int64]:
    return texts.str.strip_chars("'").str.to_datetime(time_unit="ns").cast(pl.Int64).to_numpy()


def _fields(table: pl.DataFrame, names: list[str]) -> dict[str, NDArray[np.float64]]:
    return {name: table[name].cast(pl.Float64).to_numpy() for name in names}


def _read(path: Path, separator: str = ",") -> pl.DataFrame:
    return pl.read_csv(path, separator=separator, infer_schema=False, null_values="NULL")


def nab(root: Path) -> list[Recording]:
    windows = json.loads((root / "NAB/labels/combined_windows.json").read_text())
    recordings = []
    for name, spans in windows.items():
        table = _read(root / "NAB/data" / name)
        times = _nanoseconds(table["timestamp"])
        labels = np.zeros(len(times), dtype=bool)
        for span in spans:
            start, end = _nanoseconds(pl.Series(span))
            labels[np.argmax(times >= start) : np.flatnonzero(times <= end)[-1] + 1] = True
        recordings.append(Recording(name, times, _fields(table, ["value"]), labels))
    return recordings


def skab(root: Path) -> list[Recording]:
    recordings = []
    for path in sorted((root / "SKAB/data").glob("*/[0-9]*.csv")):
        table = _read(path, ";")
        labels = table["anomaly"].cast(pl.Float64).to_numpy() > 0
        name = f"{path.parent.name}/{path.name}"
        recordings.append(
            Recording(name, _nanoseconds(table["datetime"]), _fields(table, table.columns[1:9]), labels)
        )
    return recordings


def river_sites(root: Path) -> list[Recording]:
    """One recording per file and field, since each field has its own labels."""
    recordings = []
    for path in sorted((root / "river-sites").glob("*.csv")):
        table = _read(path).drop_nulls("datetime")
        times = _nanoseconds(table["datetime"])
        for field in RIVER_FIELDS:
            labels = table[f"{field}_qual"].is_not_null().to_numpy()
            recordings.append(Recording(f"{path.stem}/{field}", times, _fields(table, [field]), labels))
    return recordings


def intel_faults(root: Path) -> list[Recording]:
    recordings = []
    for path in sorted((root / "intel-faults").glob("*.csv")):
        table = _read(path)
        labels = (table["has_fault_type"] != "0").to_numpy()
        recordings.append(
            Recording(path.stem, _nanoseconds(table["timestamp"]), _fields(table, ["temperature"]), labels)
        )
    return recordings


def wsn(root: Path) -> list[Recording]:
    motes = _read(root / "wsn/singlehop.csv").partition_by("mote_id")
    return [
        Recording(
            f"mote{table['mote_id'][0]}",
            table["reading"].cast(pl.Int64).to_numpy() * WSN_INTERVAL_NS,
            _fields(table, ["humidity", "temperature"]),
            (table["label"] != "0").to_numpy(),
        )
        for table in motes
    ]


def labelled(root: Path, corpus: str) -> list[Recording]:
    """One of the long tables in `LABELLED`."""
    return [
        Recording(
            table["sensor"][0],
            table["time"].dt.epoch("ns").to_numpy(),
            _fields(table, ["value"]),
            table["label"].to_numpy(),
        )
        for table in pl.read_parquet(root / "labelled" / f"{corpus}.parquet").partition_by("sensor")
    ]


def with_events(root: Path) -> dict[str, list[Recording]]:
    """The corpora that are scored by event F1."""
    others = {"river-sites": river_sites(root), "intel-faults": intel_faults(root), "wsn": wsn(root)}
    return {corpus: labelled(root, corpus) for corpus in LABELLED} | others
