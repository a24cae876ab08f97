"""`oddflow.scan`: the flow of the command `oddflow scan`, for a table in memory."""

import html
import os
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar, overload

import polars as pl

from oddflow.actors.run import Run
from oddflow.api import tables
from oddflow.cli import scan_flow
from oddflow.errors import InputError, suggestion
from oddflow.evaluation.in_memory import Kept
from oddflow.flows.model import FlowNode
from oddflow.records import frames
from oddflow.records.frames import Batch
from oddflow.records.kinds import COLUMNS, TIME_COLUMNS, Kind
from oddflow.report import write_report

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Frame = TypeVar("Frame")
Names = str | Sequence[str] | None
Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


class ScanResult(Generic[Frame]):
    """What `scan` found. In a notebook it shows as the HTML report."""

    def __init__(self, run: Run, records: dict[Kind, pl.DataFrame], zone: str | None, pandas: bool) -> None:
        self._records, self._zone, self._pandas = records, zone, pandas
        self._timezone = run.flow.timezone
        #: How the table was read: which columns are the time, the sensor and the measurements.
        self.notes: list[str] = run.notes
        #: What became of the readings, by node: scored, warming up, dropped and so on.
        self.counts = {
            name: counts for name, counts in run.totals.snapshot().counts.items() if name[0] != "_"
        }

    @cached_property
    def verdicts(self) -> Frame:
        """One row per reading, with its expected value, band, score and whether it is an outlier."""
        return self._as_given(Kind.VERDICT)

    @cached_property
    def incidents(self) -> Frame:
        """The records of the incidents: one when each opens, and one with the same `id` when it closes."""
        return self._as_given(Kind.INCIDENT)

    def plot(self, sensor: str | None = None, field: str | None = None) -> "Figure":
        """Draw readings, band, outliers and incidents; by default of the series with the highest scores."""
        from oddflow.api.plotting import plot

        return plot(self._dated(Kind.VERDICT), self._dated(Kind.INCIDENT), sensor, field)

    def write_report(self, path: str | os.PathLike[str], title: str = "Scan") -> None:
        """Write the HTML report, as `oddflow scan --report` does."""
        write_report(
            Path(path),
            title=title,
            verdicts=[self._records[Kind.VERDICT].lazy()],
            incidents=self._records[Kind.INCIDENT].lazy(),
            notes=self.notes,
            counts=self.counts,
            timezone=self._timezone,
        )

    def __repr__(self) -> str:
        verdicts, incidents = self._records[Kind.VERDICT], self._records[Kind.INCIDENT]
        return (
            f"<ScanResult verdicts={verdicts.height} outliers={verdicts['outlier'].sum()}"
            f" incidents={incidents['id'].n_unique()}>"
        )

    def _repr_html_(self) -> str:
        with tempfile.TemporaryDirectory(prefix="oddflow-") as folder:
            self.write_report(path := Path(folder, "report.html"))
            page = html.escape(path.read_text(encoding="utf-8"))
        # In a frame of its own, the report's styles leave the notebook alone.
        style = "width:100%;height:720px;border:0"
        return f'<iframe title="oddflow report" sandbox srcdoc="{page}" style="{style}"></iframe>'

    def _dated(self, kind: Kind) -> pl.DataFrame:
        frame = self._records[kind]
        times = pl.col(name for name in frame.columns if name in TIME_COLUMNS).cast(pl.Datetime("ns", "UTC"))
        times = times.dt.convert_time_zone(self._zone or self._timezone)
        return frame.with_columns(times if self._zone else times.dt.replace_time_zone(None))

    def _as_given(self, kind: Kind) -> Any:
        return tables.as_pandas(self._dated(kind)) if self._pandas else self._dated(kind)


@overload
def scan(
    data: pl.DataFrame | pl.LazyFrame | pl.Series | Paths, *, detector: str = ..., time: Names = ...,
    sensor: Names = ..., fields: Names = ..., **settings: Any,
) -> ScanResult[pl.DataFrame]: ...  # fmt: skip
@overload
def scan(
    data: "pd.DataFrame | pd.Series", *, detector: str = ..., time: Names = ...,
    sensor: Names = ..., fields: Names = ..., **settings: Any,
) -> "ScanResult[pd.DataFrame]": ...  # fmt: skip
def scan(
    data: Any, *, detector: str = "detect.auto", time: Names = None,
    sensor: Names = None, fields: Names = None, **settings: Any,
) -> ScanResult[Any]:  # fmt: skip
    """Find the outliers and incidents in a table of readings, in this process.

    Args:
        data: A pandas or polars table, long or wide, or the paths of files. Files give polars tables.
        detector: The detector's node type; `detect.` may be left out.
        time: The column with the times. It is found if not given, and may be the index.
        sensor: The columns that name the sensor. They are found if not given.
        fields: The columns to watch; by default all measurements.
        settings: Any setting of the detector, of `file.in` or of `incidents`, such as `sensitivity=0.8`.

    Raises:
        InputError: For a setting or a table that cannot be used.

    >>> import numpy as np, pandas as pd, oddflow
    >>> times = pd.date_range("2025-03-01", periods=1000, freq="5min")
    >>> table = pd.DataFrame({"temperature": np.random.default_rng(0).normal(20, 0.1, 1000)}, index=times)
    >>> table.loc["2025-03-04 02:00", "temperature"] = 35
    >>> verdicts = oddflow.scan(table).verdicts
    >>> verdicts.loc[verdicts["score"].idxmax(), "time"]
    Timestamp('2025-03-04 02:00:00')
    """
    settings |= {name: v for name, v in (("time", time), ("sensor", sensor), ("fields", fields)) if v}
    listed = data if isinstance(data, list | tuple) else [data]
    if listed and all(isinstance(path, str | os.PathLike) for path in listed):
        run, records = _run([os.fspath(path) for path in listed], detector, settings)
        return ScanResult(run, records, run.flow.timezone, pandas=False)
    table = tables.as_polars(data)
    if table.is_empty():
        raise InputError("the table has no rows")
    with tempfile.TemporaryDirectory(prefix="oddflow-") as folder:
        # The command's own reader works out what the columns mean. It names a lone sensor after the file.
        path = Path(folder, "table.parquet")
        table.write_parquet(path, compression="uncompressed")
        try:
            run, records = _run([str(path)], detector, settings)
        except InputError as error:
            raise InputError(str(error).replace(str(path), "the table")) from None
        run.notes = [note.replace(f"{path}: Parquet", "the table") for note in run.notes]
    zones = [dtype.time_zone for dtype in table.dtypes if isinstance(dtype, pl.Datetime)]
    return ScanResult(run, records, zones[0] if zones else run.flow.timezone, tables.is_pandas(data))


def _run(paths: list[str], detector: str, settings: dict[str, Any]) -> tuple[Run, dict[Kind, pl.DataFrame]]:
    nodes = scan_flow.scan_nodes({"path": paths}, detector, None)
    owners = scan_flow.setting_owners(nodes)
    for name, value in settings.items():
        if name not in owners:
            raise InputError(
                f"{name}: unknown.{suggestion(name, owners)} Allowed: {', '.join(sorted(owners))}"
            )
        nodes[owners[name]][name] = value
    flow = scan_flow.flow_of("scan", nodes)
    kept: list[Batch] = []
    wired = {
        name: replace(flow.nodes[name], wires=(*flow.nodes[name].wires, "_kept"))
        for name in ("detect", "incidents")
    }
    run = Run(replace(flow, nodes=flow.nodes | wired | {"_kept": FlowNode("_kept", Kept(into=kept))}))
    run.execute()
    return run, {
        kind: frames.gather(kept, kind).select(COLUMNS[kind]).cast({pl.Enum: pl.String})
        for kind in (Kind.VERDICT, Kind.INCIDENT)
    }
