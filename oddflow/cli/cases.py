"""`oddflow test`."""

from pathlib import Path
from typing import Annotated

import typer

from oddflow.cli.describe import FlowFile
from oddflow.cli.output import printable
from oddflow.errors import InputError
from oddflow.flows.loader import load_unconnected


def test(
    path: FlowFile,
    cases: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The cases. For a.yaml, a.test.yaml by default.")
    ] = None,
) -> None:
    """Run YAML test cases against a flow, with its connectors replaced. Exits with 1 if one fails."""
    if cases is None and path.stem.endswith(".test"):
        path, cases = path.with_stem(path.stem.removesuffix(".test")), path
    flow = load_unconnected(path)
    cases = cases or path.with_suffix(f".test{path.suffix}")
    if not cases.exists():
        raise InputError(f"{cases} does not exist. Write the cases there, or name their file with --cases.")

    from oddflow.evaluation.cases import Suite

    suite, failed = Suite(flow, cases), 0
    for number, case in enumerate(suite.cases):
        failures = list(suite.failures(number))
        failed += bool(failures)
        print(printable("\n  ".join([f"{'FAIL' if failures else 'ok  '}  {case.name}", *failures])))
    print(f"{len(suite.cases) - failed} of {len(suite.cases)} cases passed.")
    if failed:
        raise typer.Exit(1)
