"""The commands that question and correct a running flow."""

import csv
import json
from pathlib import Path
from typing import Annotated, Any

import typer

from oddflow.cli.client import ask
from oddflow.cli.describe import FlowFile
from oddflow.cli.output import print_table, printable
from oddflow.cli.status import facts
from oddflow.errors import InputError
from oddflow.flows.loader import load_unconnected

Incident = Annotated[str, typer.Argument(metavar="ID", help="An incident's id, or the start of it.")]
Sensor = Annotated[str, typer.Argument(metavar="SENSOR", help="A sensor's key.")]
Note = Annotated[str, typer.Option(help="A remark to keep in the log.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the answer as JSON.")]


def _ask(path: Path, route: str, body: dict[str, Any] | None = None, **query: str) -> Any:
    return ask(load_unconnected(path, needs_state=True), f"/api/{route}", body, **query)


def _give(path: Path, action: str, subject: str, note: str = "", **more: Any) -> Any:
    answer = _ask(
        path, "command", {"action": action, "subject": subject, "note": note, "via": "command", **more}
    )
    print(printable(f"Done: {action} for {answer['sensor']}, logged as number {answer['number']}."))
    return answer


def incidents(path: FlowFile, as_json: AsJson = False) -> None:
    """List a running flow's open incidents, and those closed in the last day."""
    found = _ask(path, "incidents", all="1")
    if as_json or not found:
        print(json.dumps(found) if as_json else "No incidents.")
        return
    print_table(
        [
            (
                one["id"],
                one["severity"],
                one["state"] + ", acknowledged" * one["acknowledged"],
                one["sensor"],
                one["text"],
            )
            for one in found
        ]
    )


def ack(path: FlowFile, incident: Incident, note: Note = "") -> None:
    """Acknowledge an incident, which ends its reminders."""
    _give(path, "ack", incident, note)


def false_alarm(path: FlowFile, incident: Incident, note: Note = "") -> None:
    """Call an incident false. The like of it on that series no longer alarms, while a graver one does."""
    if not _give(path, "false-alarm", incident, note)["learnt"]:
        print(
            "Nothing is learnt from an incident of a rule, a predictor or the whole fleet, or from a very old one."
        )


def mute(
    path: FlowFile,
    sensor: Annotated[str, typer.Argument(metavar="SENSOR", help="A sensor's key, or a pattern.")],
    duration: Annotated[
        str | None, typer.Option("--for", help="Such as 2h. By default, until it is undone.")
    ] = None,
    field: Annotated[str, typer.Option(help="A pattern of the fields to mute.")] = "*",
    note: Note = "",
) -> None:
    """Open no incidents for some sensors."""
    _give(path, "mute", sensor, note, duration=duration, fields=field)


def reset(path: FlowFile, sensor: Sensor, note: Note = "") -> None:
    """Say that a sensor was replaced or moved, so that the detectors learn it anew."""
    _give(path, "reset", sensor, note)


def explain(
    path: FlowFile,
    subject: Annotated[str, typer.Argument(metavar="ID", help="An incident's id, or a sensor's key.")],
    as_json: AsJson = False,
) -> None:
    """Say what kind of signal a series is taken for, which view last fired, and against what history."""
    answer = _ask(path, "explain", q=subject)
    if as_json:
        print(json.dumps(answer))
        return
    print(printable(answer["sensor"] + (f": {answer['incident']['text']}" if answer["incident"] else "")))
    rows = []
    for node, units in answer["nodes"].items():
        for unit in units:
            views = unit.pop("views", [])
            rows += [
                (f"  {node}", facts(unit)),
                *(("", f"  view {view.pop('name')}: {facts(view)}") for view in views),
            ]
    print_table(rows)


def feedback(
    path: FlowFile,
    undo: Annotated[int | None, typer.Option(metavar="NUMBER", help="End this command from now on.")] = None,
    labels: Annotated[
        Path | None,
        typer.Option(
            metavar="W.csv", help="Write the acknowledged incidents that are not false, for --windows."
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """List, undo or export what people have told a running flow."""
    if undo is not None:
        _give(path, "undo", str(undo))
        return
    log = _ask(path, "feedback")
    if labels:
        _write_labels(labels, [entry for entry in log if not entry["undone"]])
    elif as_json or not log:
        print(json.dumps(log) if as_json else "No feedback.")
    else:
        print_table([(str(entry.pop("number")), entry.pop("action"), facts(entry)) for entry in log])


def _write_labels(path: Path, log: list[dict[str, Any]]) -> None:
    false = {entry["incident"] for entry in log if entry["action"] == "false-alarm"}
    true = [entry for entry in log if entry["action"] == "ack" and entry["incident"] not in false]
    try:
        with path.open("w", newline="", encoding="utf-8") as file:
            rows = [(entry["sensor"], entry["start"], entry["end"]) for entry in true]
            # A spreadsheet would run a name that starts with one of these signs.
            safe = [("'" * (sensor[0] in "=+-@") + sensor, *span) for sensor, *span in rows if sensor != "*"]
            csv.writer(file).writerows([("sensor", "start", "end"), *safe])
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    print(f"{path}: {len(safe)} windows of true incidents. All else counts as normal.")
