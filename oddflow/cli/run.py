"""`oddflow run`."""

from typing import Annotated

import typer

from oddflow.cli.describe import FlowFile
from oddflow.cli.output import LogFormat, start_logging
from oddflow.errors import InputError
from oddflow.flows.loader import load_flow


def run(
    path: FlowFile,
    address: Annotated[
        str | None,
        typer.Option(metavar="RAY", help="Use this Ray cluster (HOST:PORT or auto), not an embedded one."),
    ] = None,
    local: Annotated[bool, typer.Option("--local", help="Run in this process, without Ray.")] = False,
    watch: Annotated[
        bool, typer.Option("--watch", help="Apply edits of the flow file while it runs.")
    ] = False,
    edit: Annotated[
        bool, typer.Option("--edit", help="Let the console edit the flow file. Implies --watch.")
    ] = False,
    log_format: Annotated[
        LogFormat, typer.Option(help="How the log and the summary are written.")
    ] = LogFormat.PLAIN,
) -> None:
    """Run a flow until its sources end or a signal comes."""
    start_logging(log_format)
    if local and address:
        raise InputError("--local and --address exclude each other")
    flow = load_flow(path)

    from oddflow.cli.running import Session, print_summary
    from oddflow.cli.watch import run_watching
    from oddflow.console.routes import Console

    console = Console(path if edit else None)
    with Session(local, address).opened() as session:
        if watch or edit:
            current = run_watching(session, path, flow, console)
        else:
            current = session.prepare(flow)
            with console.serving(current):
                current.execute()
    print_summary(current)
