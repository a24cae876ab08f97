"""`oddflow evaluate` and `oddflow tune`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from oddflow.cli import scan_flow
from oddflow.cli.output import log, print_table
from oddflow.errors import InputError
from oddflow.flows.document import parse_document
from oddflow.flows.model import Flow
from oddflow.flows.registry import node_types

if TYPE_CHECKING:
    from oddflow.evaluation.labels import History

LabelsFlag = Annotated[
    str | None, typer.Option("--labels", metavar="COL", help="A column that is not 0 or empty at anomalies.")
]
WindowsFlag = Annotated[
    Path | None,
    typer.Option("--windows", metavar="FILE", help="Anomalous stretches: CSV (sensor, start, end) or JSON."),
]
# Those that are quick enough to try many times over.
TUNED_BY_DEFAULT = ["detect.auto", "detect.loess", "detect.pca", "detect.autoencoder"]


def evaluate(
    files: scan_flow.Files,
    labels: LabelsFlag = None,
    windows: WindowsFlag = None,
    detector: scan_flow.DetectorFlag = "detect.auto",
    assignments: scan_flow.SetFlag = None,
    time: scan_flow.TimeFlag = None,
    sensor: scan_flow.SensorFlag = None,
    fields: scan_flow.FieldsFlag = None,
    predictor: Annotated[
        Literal["limit", "failure", "predict.limit", "predict.failure"] | None,
        typer.Option(help="Score this predictor instead, with --set for its settings. It needs no labels."),
    ] = None,
) -> None:
    """Score a detector against labels: by reading, by event and by NAB's standard profile."""
    reader = scan_flow.reader_settings(files, time, sensor, fields)
    if predictor:
        _evaluate_predictor(reader, f"predict.{predictor.removeprefix('predict.')}", assignments or [])
        return
    flow = _judged_flow(scan_flow.scan_nodes(reader, detector, assignments))
    history = _history(flow, labels, windows)

    from oddflow.evaluation.judge import outcomes, score

    scored = score(outcomes(flow, history))
    point, event, nab = scored.point, scored.event, scored.nab
    print_table(
        [
            (
                "point",
                f"F1 {point.f1:.3f}",
                f"precision {point.precision:.3f}, recall {point.recall:.3f},"
                f" {point.false_alarm_rate:.2%} of normal readings flagged",
            ),
            (
                "event",
                f"F1 {event.f1:.3f}",
                f"{event.found} of {event.events} events found, {event.true_alarms} of {event.alarms} alarms true",
            ),
            (
                "NAB",
                f"{nab.score:.1f}",
                f"{nab.found} of {nab.windows} windows found, {nab.false_alarms} false alarms",
            ),
        ]
    )


def _evaluate_predictor(reader: dict[str, Any], type_name: str, assignments: list[str]) -> None:
    from oddflow.evaluation.predictions import score_flow
    from oddflow.records.times import rough_duration

    pairs = (
        scan_flow.assignment("--set", entry, node_types()[type_name].model_fields) for entry in assignments
    )
    predict = {"type": type_name} | {key: scan_flow.setting_value(key, text) for key, text in pairs}
    source = {"type": "file.in", **reader, "wires": ["predict"]}
    scored = score_flow(scan_flow.flow_of("evaluate", {"readings": source, "predict": predict}))
    rows = [
        ("timely", f"{scored.timely} of {scored.events} events had a warning 0.25 to 2 horizons before"),
        ("false", f"{scored.false} of {scored.warnings} warnings came earlier, or with no event"),
        (
            "lead",
            "none" if scored.median_lead is None else f"{rough_duration(scored.median_lead)} in the median",
        ),
        ("point", f"F1 {scored.f1:.3f} for an event within the horizon"),
    ]
    held = [] if scored.coverage is None else [("interval", f"holds {scored.coverage:.0%} of the true times")]
    print_table(rows + held)


def tune(
    files: scan_flow.Files,
    labels: LabelsFlag = None,
    windows: WindowsFlag = None,
    detectors: Annotated[
        list[str] | None,
        typer.Option("--detector", metavar="TYPE", help="A detector to try; may be repeated."),
    ] = None,
    tries: Annotated[
        list[str] | None,
        typer.Option("--try", metavar="KEY=A,B", help="Values of a detector's setting to try."),
    ] = None,
    metric: Annotated[
        Literal["event", "point", "nab"], typer.Option(help="The score to maximise.")
    ] = "event",
    split: Annotated[
        float, typer.Option(min=0.1, max=0.9, help="The share of each sensor's history to choose on.")
    ] = 0.6,
    assignments: scan_flow.SetFlag = None,
    time: scan_flow.TimeFlag = None,
    sensor: scan_flow.SensorFlag = None,
    fields: scan_flow.FieldsFlag = None,
) -> None:
    """Try detectors and settings on labelled history, validate the best on a later part, and print its YAML."""
    reader = scan_flow.reader_settings(files, time, sensor, fields)
    names = [scan_flow.detector_type(name) for name in detectors or TUNED_BY_DEFAULT]

    def nodes_for(detector: str, settings: dict[str, Any]) -> dict[str, dict[str, Any]]:
        nodes = scan_flow.scan_nodes(reader, detector, assignments, rivals=names)
        nodes["detect"] |= settings
        return nodes

    tried = _tried(tries or [], names)
    history = _history(_judged_flow(nodes_for(names[0], {})), labels, windows)

    from oddflow.evaluation import tuning

    grid: dict[str, list[Any]] = {"joint": [False, True]} if history.readings["field"].n_unique() > 1 else {}
    grid["sensitivity"] = list(tuning.SENSITIVITIES)
    fixed = {key for name in names for key in nodes_for(name, {})["detect"]}
    grid = {key: values for key, values in grid.items() if key not in fixed} | tried
    choices, trials = list(tuning.candidates(names, grid)), []
    for trial in tuning.try_all(
        choices, lambda *choice: _judged_flow(nodes_for(*choice)), history, metric, split
    ):
        trials.append(trial)
        settings = " ".join(f"{key}={_as_yaml(value)}" for key, value in trial.settings.items())
        log.info("%d/%d %s %s: %.3f", len(trials), len(choices), trial.detector, settings, trial.tuning)
    best = max(trials, key=lambda trial: trial.tuning)
    name = {"event": "Event F1", "point": "Point F1", "nab": "NAB score"}[metric]
    print(
        f"# {name}: {best.tuning:.3f} on the first {split:.0%}, where it was chosen; {best.validation:.3f} on the rest."
    )
    print(
        f"# The first tried, {trials[0].detector}, has {trials[0].tuning:.3f} and {trials[0].validation:.3f}."
    )
    print(f"detect:\n  type: {best.detector}")
    for key, value in nodes_for(best.detector, best.settings)["detect"].items():
        if key not in ("type", "wires"):
            print(f"  {key}: {_as_yaml(value)}")


def _as_yaml(value: Any) -> str:
    return value if isinstance(value, str) and value.replace(".", "").isalnum() else json.dumps(value)


def _judged_flow(nodes: dict[str, dict[str, Any]]) -> Flow:
    # Labels are per sensor, so alarms must be too, even when the files happen to share their dates.
    return scan_flow.flow_of("evaluate", nodes | {"incidents": {"storm_sensors": None} | nodes["incidents"]})


def _history(flow: Flow, labels: str | None, windows: Path | None) -> "History":
    if (labels is None) == (windows is None):
        raise InputError("give the labels with either --labels COL or --windows FILE")

    from oddflow.evaluation.labels import load_history

    history = load_history(flow, labels, windows)
    for note in history.notes:
        log.info("%s", note)
    return history


def _tried(tries: list[str], detectors: list[str]) -> dict[str, list[Any]]:
    known = {setting for name in detectors for setting in node_types()[name].model_fields}
    grid = {}
    for entry in tries:
        key, values = scan_flow.assignment("--try", entry, known)
        if values[:1] in ("[", "{"):
            grid[key] = parse_document(f"[{values}]", Path(f"--try {key}")).data
        else:
            grid[key] = [scan_flow.setting_value(key, text) for text in scan_flow.split_names(values)]
        if not grid[key]:
            raise InputError(f"--try {key}: give the values to try, as {key}=A,B")
    return grid
