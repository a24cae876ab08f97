"""The flow that `scan` and its kin make from their flags, and those flags."""

import csv
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any

import typer

from oddflow.errors import InputError, suggestion
from oddflow.flows.document import Document, parse_document
from oddflow.flows.loader import flow_from
from oddflow.flows.model import Flow
from oddflow.flows.registry import node_types
from oddflow.records.kinds import Kind

Files = Annotated[
    list[Path], typer.Argument(metavar="FILE...", help="Files of readings.", show_default=False)
]
DetectorFlag = Annotated[str, typer.Option("--detector", metavar="TYPE", help="The detector's node type.")]
SetFlag = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="A setting of the detector, of file.in, incidents or detect.peers."
    ),
]
TimeFlag = Annotated[str | None, typer.Option("--time", metavar="COL", help="The column with the times.")]
SensorFlag = Annotated[
    str | None,
    typer.Option("--sensor", metavar="COL", help="The column (or columns A,B) that names the sensor."),
]
FieldsFlag = Annotated[str | None, typer.Option("--fields", metavar="A,B", help="The columns to watch.")]


def reader_settings(
    files: list[Path], time: str | None, sensor: str | None, fields: str | None
) -> dict[str, Any]:
    columns = {
        "time": time,
        "sensor": sensor and split_names(sensor),
        "fields": fields and split_names(fields),
    }
    return {"path": [str(file) for file in files], **{key: value for key, value in columns.items() if value}}


def scan_nodes(
    reader: dict[str, Any],
    detector: str,
    assignments: list[str] | None,
    rivals: Collection[str] = (),
    peers: bool = False,
) -> dict[str, dict[str, Any]]:
    """Settings that only the `rivals` of this detector have are passed over."""
    nodes = {
        "readings": {"type": "file.in", **reader, "wires": ["detect"]},
        "detect": {"type": detector_type(detector), "wires": ["incidents"]},
        "incidents": {"type": "incidents", "wires": []},
    }
    if peers:
        nodes["peers"] = {"type": "detect.peers", "wires": ["incidents"]}
        nodes["readings"]["wires"].append("peers")
    owners = setting_owners(nodes)
    known = {*owners, *(setting for rival in rivals for setting in node_types()[rival].model_fields)}
    for entry in assignments or []:
        key, text = assignment("--set", entry, known)
        if key in owners:
            nodes[owners[key]][key] = setting_value(key, text)
        if peers and key in ("valid_range", "sentinels"):
            nodes["peers"][key] = setting_value(key, text)
    return nodes


def setting_owners(nodes: dict[str, dict[str, Any]]) -> dict[str, str]:
    """The node of a scan that each setting belongs to."""
    return {
        setting: name
        for name in ("peers", "incidents", "readings", "detect")
        if name in nodes
        for setting in node_types()[nodes[name]["type"]].model_fields
    }


def setting_value(key: str, text: str) -> Any:
    """Lists and mappings are YAML. Anything else stays text, which a setting reads as its own type."""
    structured = text[:1] in ("[", "{") or text == "null"
    return parse_document(text, Path(f"--set {key}")).data if structured else text


def assignment(flag: str, entry: str, known: Collection[str]) -> tuple[str, str]:
    key, equals, text = (part.strip() for part in entry.partition("="))
    if not equals:
        raise InputError(f"{flag} {entry}: write it as KEY=VALUE")
    if key not in known:
        raise InputError(
            f"{flag} {key}: unknown.{suggestion(key, known)} Allowed: {', '.join(sorted(known))}"
        )
    return key, text


def flow_of(name: str, nodes: dict[str, dict[str, Any]]) -> Flow:
    zone = {"timezone": zone} if (zone := nodes["readings"].get("timezone")) else {}
    return flow_from(Document(Path(name), {"flow": name, **zone, "nodes": nodes}, from_flags=True))


def detector_type(name: str) -> str:
    detectors = [known for known, model in node_types().items() if model.gives is Kind.VERDICT]
    full = name if name in detectors or "." in name else f"detect.{name}"
    if full not in detectors:
        raise InputError(
            f"--detector {name}: unknown.{suggestion(full, detectors)} Allowed: {', '.join(detectors)}"
        )
    return full


def split_names(text: str) -> list[str]:
    """Split as a CSV line is, so that a name with a comma can be quoted."""
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True))]
