"""The entry point. Commands import what is heavy only when they run, so that help and `check` answer at once."""

import atexit
import gc
import os
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from oddflow.cli import cases, demo, describe, evaluate, feedback, grafana, init, output, run, scan, status
from oddflow.errors import OddflowError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

for command in (
    demo.demo,
    scan.scan,
    init.init,
    run.run,
    describe.check,
    describe.graph,
    describe.nodes,
    describe.schema,
    cases.test,
    evaluate.evaluate,
    evaluate.tune,
    status.status,
    feedback.incidents,
    feedback.explain,
    feedback.ack,
    feedback.false_alarm,
    feedback.mute,
    feedback.reset,
    feedback.feedback,
    grafana.grafana,
):
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"oddflow {version('oddflow')}")
        raise typer.Exit


@app.callback()
def options(
    debug: Annotated[bool, typer.Option("--debug", help="Show a traceback when something fails.")] = False,
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Finds outliers in fleets of sensors. Start with `oddflow demo` or `oddflow scan FILE`."""


def main() -> None:
    # Taken out here so that it works after the command too.
    arguments = [argument for argument in sys.argv[1:] if argument != "--debug"]
    debug = len(arguments) < len(sys.argv) - 1
    # As in Ray's actors. Fits are small, and further threads only spin: they double the CPU time of an ARIMA fit.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    # Importing makes many objects that all stay. Searching them for garbage, now and at exit, is lost time.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    output.start_logging()
    try:
        app(arguments, prog_name="oddflow")
    except Exception as error:
        if debug:
            raise
        if isinstance(error, OddflowError):
            output.log.error("%s", error)
            sys.exit(error.exit_code)
        output.log.error("unexpected %s: %s (--debug shows where)", type(error).__name__, error)
        sys.exit(1)
