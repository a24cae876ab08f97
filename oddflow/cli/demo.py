"""`oddflow demo`."""

from pathlib import Path
from typing import Annotated

import typer

from oddflow.cli.output import log
from oddflow.flows.document import read_document
from oddflow.flows.loader import flow_from


def demo(
    report: Annotated[Path, typer.Option(metavar="R.html", help="Where to write the report.")] = Path(
        "oddflow-demo.html"
    ),
    sensors: Annotated[
        int | None, typer.Option(min=1, help="The size of the fleet.", show_default=False)
    ] = None,
    local: Annotated[bool, typer.Option("--local", help="Run in this process, without Ray.")] = False,
) -> None:
    """Run a simulated fleet on an embedded Ray and write an HTML report. No server is needed."""
    document = read_document(Path(__file__).with_name("demo.yaml"))
    if sensors:
        document.data["nodes"]["readings"]["sensors"] = sensors
    flow = flow_from(document)

    from oddflow.cli.results import check_report_path, collected
    from oddflow.cli.running import print_summary

    check_report_path(report)
    log.info("Simulating a fleet.")
    with collected(flow, local=local) as results:
        print_summary(results.run)
        results.print_incidents()
        results.print_ranking()
        results.write_report(report, "A simulated fleet")
