"""`oddflow scan`."""

import contextlib
import logging
from pathlib import Path
from typing import Annotated

import typer

from oddflow.cli import scan_flow
from oddflow.errors import InputError
from oddflow.flows.model import Flow
from oddflow.flows.overwriting import overwrites


def scan(
    files: scan_flow.Files,
    out: Annotated[Path | None, typer.Option(metavar="V.csv", help="Write the verdicts here.")] = None,
    incidents: Annotated[Path | None, typer.Option(metavar="I.csv", help="Write the incidents here.")] = None,
    report: Annotated[Path | None, typer.Option(metavar="R.html", help="Write an HTML report here.")] = None,
    detector: scan_flow.DetectorFlag = "detect.auto",
    assignments: scan_flow.SetFlag = None,
    time: scan_flow.TimeFlag = None,
    sensor: scan_flow.SensorFlag = None,
    fields: scan_flow.FieldsFlag = None,
    escalate: Annotated[
        bool, typer.Option("--escalate", help="Write a further record when an incident's severity rises.")
    ] = False,
    peers: Annotated[
        bool, typer.Option("--peers", help="Also judge each series by its neighbours, and rank the fleet.")
    ] = False,
) -> None:
    """Find the outliers in files of readings; no flow file is needed."""
    taken = {file.resolve() for file in files}
    for output in filter(None, (out, incidents, report)):
        if output.resolve() in taken:
            raise InputError(f"{output} is named twice; writing to it would destroy what it holds")
        taken.add(output.resolve())
    nodes = scan_flow.scan_nodes(
        scan_flow.reader_settings(files, time, sensor, fields), detector, assignments, peers=peers
    )
    if escalate:
        nodes["incidents"]["escalate"] = True
    for name, producer, path in (
        ("verdicts file", "detect", out),
        ("incidents file", "incidents", incidents),
    ):
        if path:
            nodes[name] = {"type": "file.out", "path": str(path)}
            nodes[producer]["wires"].append(name)
    flow = scan_flow.flow_of("scan", nodes)
    if peers and "members" not in nodes["peers"] and _is_one_wide_sensor(flow):
        nodes["peers"]["members"] = "fields"
        flow = scan_flow.flow_of("scan", nodes)
    for name, _ in overwrites(flow, existing_only=True):
        raise InputError(f"{nodes[name]['path']} is among the files to scan; writing to it would destroy it")

    from oddflow.cli.results import check_report_path, collected
    from oddflow.cli.running import print_summary

    if report:
        check_report_path(report)
    with collected(flow) as results:
        print_summary(results.run)
        results.print_incidents()
        results.print_ranking()
        if report:
            results.write_report(report, files[0].name if len(files) == 1 else f"{len(files)} files")


def _is_one_wide_sensor(flow: Flow) -> bool:
    """Then its columns are the neighbours."""
    from oddflow.node import harness

    source = harness.make(flow.nodes["readings"].settings, node="first look", timezone=flow.timezone)
    source.log.setLevel(logging.ERROR)  # The scan itself will say what there is to say.
    with contextlib.closing(harness.drain(source)) as batches:
        first = next((batch for batch in batches if batch.height), None)
    return first is not None and first["sensor"].n_unique() == 1 and first["field"].n_unique() >= 3
