"""Runs a flow for its results: every kind of record goes to a scratch file, for a report or a ranking."""

import contextlib
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from oddflow.actors.run import Run
from oddflow.cli.output import print_table
from oddflow.cli.running import run_to_end
from oddflow.errors import InputError, RunError
from oddflow.flows.model import Flow, FlowNode
from oddflow.records.kinds import RESULTS, Kind
from oddflow.records.times import format_moment
from oddflow.report import findings, write_report
from oddflow.specs.files import FileOut
from oddflow.specs.peers import PeerSettings

LISTED_INCIDENTS, LISTED_SENSORS = 10, 5


class _ScratchFile(FileOut):
    sees_escalations = True


@dataclass(frozen=True)
class Results:
    run: Run
    # By the node that gave them.
    records: dict[str, pl.LazyFrame]

    def of(self, kind: Kind) -> list[pl.LazyFrame]:
        return [
            frame for name, frame in self.records.items() if self.run.flow.nodes[name].settings.gives is kind
        ]

    def of_peers(self) -> pl.LazyFrame | None:
        nodes = self.run.flow.nodes
        return next(
            (frame for name, frame in self.records.items() if isinstance(nodes[name].settings, PeerSettings)),
            None,
        )

    def print_ranking(self) -> None:
        if (verdicts := self.of_peers()) is None:
            return
        ranking = findings.health(findings.plain(verdicts, Kind.VERDICT))
        if ranking.is_empty():
            print(
                "\nNo series was judged by its neighbours. That takes three alike and 72 buckets; try --set every=1m."
            )
            return
        print("\nHealth, by agreement with the neighbours; the worst first:")
        rows = ranking.head(LISTED_SENSORS).select("sensor", "field", "health").rows()
        print_table([(f"  {sensor}", field, f"{health:.0f}") for sensor, field, health in rows])

    def print_incidents(self) -> None:
        series = findings.survey([findings.plain(frame, Kind.VERDICT) for frame in self.of(Kind.VERDICT)])
        ranked = findings.rank(findings.plain(pl.concat(self.of(Kind.INCIDENT)), Kind.INCIDENT), series)
        found, worst = ranked.height, ranked.head(LISTED_INCIDENTS)
        text = pl.when(state="open").then(pl.col("text") + " Still open.").otherwise("text")
        rows = worst.select("start", "sensor", "severity", "kind", "cause", text).fill_null("").rows()
        print(f"\n{found:,} incident{'' if found == 1 else 's'}{', the worst first:' if found else '.'}")
        print_table([(f"  {format_moment(start)}", *rest) for start, *rest in rows])
        if self.run.totals.total("warming up") and not self.run.totals.total("scored"):
            print("No reading was scored: every series ends before the detector has warmed up.")

    def write_report(self, path: Path, title: str) -> None:
        joined = {
            kind: pl.concat(frames, how="diagonal") if (frames := self.of(kind)) else None for kind in RESULTS
        }
        try:
            write_report(
                path,
                title=title,
                verdicts=self.of(Kind.VERDICT),
                incidents=joined[Kind.INCIDENT],
                changes=joined[Kind.CHANGE],
                predictions=joined[Kind.PREDICTION],
                peers=self.of_peers(),
                notes=self.run.notes,
                counts=self.run.totals.snapshot().counts,
                timezone=self.run.flow.timezone,
            )
        except OSError as error:
            raise RunError(f"cannot write the report {path}: {error.strerror}") from error
        print(f"\nReport: {path}")


def check_report_path(path: Path) -> None:
    """Before the work, not after it."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write the report {path}: {error.strerror}") from error
    if path.is_dir():
        raise InputError(f"cannot write the report {path}: it is a folder")


@contextlib.contextmanager
def collected(flow: Flow, local: bool = True) -> Iterator[Results]:
    with tempfile.TemporaryDirectory(prefix="oddflow-") as scratch:
        nodes = dict(flow.nodes)
        files: dict[str, Path] = {}
        for node in flow.nodes.values():
            if node.settings.gives in RESULTS:
                tap, files[node.name] = f"_{node.name}", Path(scratch, f"{len(files)}.parquet")
                nodes[node.name] = replace(node, wires=(*node.wires, tap))
                nodes[tap] = FlowNode(tap, _ScratchFile.model_validate({"path": files[node.name]}))
        run = run_to_end(replace(flow, nodes=nodes), local)
        for name in files:
            run.totals.counts.pop(f"_{name}", None)
        yield Results(run, {name: pl.scan_parquet(file, glob=False) for name, file in files.items()})
