"""`check`, `graph`, `nodes` and `schema`."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from oddflow.cli.output import print_table, printable
from oddflow.errors import RunError
from oddflow.flows import describe
from oddflow.flows.loader import load_flow, load_unconnected, node_type
from oddflow.flows.model import Flow
from oddflow.flows.registry import node_types

FlowFile = Annotated[Path, typer.Argument(metavar="FLOW", help="A flow file.", show_default=False)]


def check(
    path: FlowFile,
    send: Annotated[bool, typer.Option("--send", help="Also send a trial message to each receiver.")] = False,
) -> None:
    """Validate a flow file. Without --send, nothing is contacted."""
    flow = load_flow(path)
    wires = sum(len(node.wires) for node in flow.nodes.values())
    print(f"{path}: the flow '{flow.name}' is valid: {len(flow.nodes)} nodes, {wires} wires.")
    for node in flow.nodes.values():
        if node.settings.gives and not node.wires and not node.settings.retrains():
            print(f"note: the {node.settings.gives}s of '{node.name}' are wired to nothing.")
    if send:
        _send_trials(flow)


def _send_trials(flow: Flow) -> None:
    from oddflow.node.base import Context, build

    tried = failed = 0
    for node in flow.nodes.values():
        context = Context(flow.name, node.name, flow.timezone)
        for receiver, trial in build(node.settings, context).trials() if node.settings.role == "sink" else ():
            tried += 1
            try:
                outcome = f"{receiver}: {trial()}."
            except RunError as error:
                outcome, failed = f"failed. {error}", failed + 1
            print(printable(f"{node.name}: {outcome}"))
    if not tried:
        print("note: the flow has no receiver to send a trial message to.")
    if failed:
        raise RunError(f"{failed} of {tried} receivers did not take the trial message")


def graph(path: FlowFile) -> None:
    """Print a flow as a Mermaid diagram."""
    print(describe.mermaid(load_unconnected(path)))


def nodes(
    type_name: Annotated[str | None, typer.Argument(metavar="[TYPE]", help="A node type.")] = None,
    markdown: Annotated[
        bool, typer.Option("--markdown", help="Print the whole reference as Markdown.")
    ] = False,
) -> None:
    """List the node types, or explain one."""
    if type_name is None and markdown:
        print(describe.reference(), end="")
    elif type_name is None:
        print_table([(name, describe.summary(model)) for name, model in node_types().items()])
    elif markdown or not sys.stdout.isatty():
        print(describe.node_page(node_type(type_name)))
    else:
        from rich.console import Console
        from rich.markdown import Markdown

        Console().print(Markdown(describe.node_page(node_type(type_name))))


def schema() -> None:
    """Print the JSON Schema of flow files, for editors."""
    print(json.dumps(describe.flow_schema(), indent=1))
