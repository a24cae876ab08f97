"""`oddflow init`."""

import json
import os
import re
from pathlib import Path
from typing import Annotated, Any

import typer

from oddflow.cli.output import printable
from oddflow.errors import InputError
from oddflow.flows.document import parse_document
from oddflow.flows.loader import flow_from

_DETECTION = """\
  detect:
    type: detect.auto  # judges each series by its own past; lower `sensitivity` for fewer outliers
    wires: [incidents{verdicts}]
  peers:
    type: detect.peers  # finds drift by comparing sensors of one kind; `group: site` keeps sites apart
    wires: [incidents{verdicts}]
  incidents:
    type: incidents
    escalate: true
    wires: [{sinks}]  # add `phone` to be told
  # phone:
  #   type: notify.out
  #   urls: ["${{NOTIFY_URL}}"]  # such as ntfys://HOST/TOPIC or mailtos://USER:PASSWORD@HOST
"""
_TO_FILE = "  results:\n    type: file.out\n    path: {name}-incidents.csv\n"


def init(
    source: Annotated[
        str,
        typer.Argument(
            metavar="SOURCE", help="An InfluxDB (http://...), an MQTT broker (mqtt://...) or a file."
        ),
    ] = "http://127.0.0.1:8086",
    out: Annotated[Path, typer.Option(metavar="FLOW", help="The flow file to write.")] = Path("flow.yaml"),
    bucket: Annotated[
        str | None, typer.Option(help="InfluxDB's bucket or database, if it has several.")
    ] = None,
    org: Annotated[str | None, typer.Option(help="InfluxDB 2's organisation.")] = None,
    topic: Annotated[str, typer.Option(help="The MQTT topics to listen to.")] = "#",
    seconds: Annotated[float, typer.Option(min=0, help="How long to listen to them.")] = 15,
    username: Annotated[
        str | None, typer.Option(help="Its password is INFLUX_PASSWORD or MQTT_PASSWORD.")
    ] = None,
    grafana: Annotated[
        str | None,
        typer.Option(metavar="URL", envvar="GRAFANA_URL", help="Annotate this Grafana, with GRAFANA_TOKEN."),
    ] = None,
    timezone: Annotated[str, typer.Option(help="Where the sensors are, such as Europe/Berlin.")] = "UTC",
) -> None:
    """Look at a database, a broker or a file, and write a flow for it. InfluxDB's token is INFLUX_TOKEN."""
    if out.exists():
        raise InputError(f"{out} exists already; name another file with --out")

    from oddflow.cli import surveys

    name = re.sub(r"[^\w. -]|^[_. -]+", "", out.stem)[:64] or "flow"
    results, verdicts = _TO_FILE.format(name=name), ""
    if source.startswith(("http://", "https://")):
        server = {"url": source, **({"org": org} if org else {}), **_login(username, "INFLUX")}
        server |= {} if username else {"token": "${INFLUX_TOKEN:-}"}
        server["bucket"] = bucket or surveys.only_bucket(
            _checked("influxdb.in", server | {"bucket": "_"}, out)
        )
        reader = {"type": "influxdb.in", **server, "start": "-7d"}
        found = surveys.of_influxdb(_checked("influxdb.in", server, out))
        results, verdicts = _node("results", {"type": "influxdb.out", **server}), ", results"
    elif source.startswith(("mqtt://", "mqtts://")):
        reader = {"type": "mqtt.in", "url": source, "topic": topic, **_login(username, "MQTT")}
        found = surveys.of_broker(_checked("mqtt.in", reader, out), seconds, timezone)
    else:
        reader = {"type": "file.in", "path": os.path.relpath(source, out.parent)}
        found = surveys.of_files(_checked("file.in", reader, out), timezone)
    if grafana:
        results += _node(
            "annotations", {"type": "grafana.annotations", "url": grafana, "token": "${GRAFANA_TOKEN:-}"}
        )
    text = (
        "# Written by `oddflow init`, which found:\n"
        + "".join(f"#   {json.dumps(line, ensure_ascii=False)[1:-1]}\n" for line in found)
        + f"flow: {_plain(name)}\ntimezone: {_plain(timezone)}  # for daily rhythms, and times in messages\n"
        + f"state: {_plain(f'{name}-state')}  # a restart continues where the flow stopped\nnodes:\n"
        + _node("readings", reader)
        + "    wires: [detect, peers]\n"
        + _DETECTION.format(verdicts=verdicts, sinks="results" + ", annotations" * bool(grafana))
        + results
    )
    flow_from(parse_document(text, out))
    try:
        out.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}") from error
    print(*map(printable, found), f"\nWrote {out}. Start it with: oddflow run {out}", sep="\n")


def _login(username: str | None, prefix: str) -> dict[str, str]:
    return {"username": username, "password": f"${{{prefix}_PASSWORD:-}}"} if username else {}


def _plain(text: str) -> str:
    """As YAML, in which only our own variables are expanded."""
    if re.fullmatch(r"\$\{[A-Z_]+:-\}", text):
        return text
    is_plain = re.fullmatch(r"[A-Za-z][\w./:-]*\w", text) and text.lower() not in ("true", "false", "null")
    return text if is_plain else json.dumps(text.replace("${", "$${"), ensure_ascii=False)


def _node(name: str, settings: dict[str, str]) -> str:
    return f"  {name}:\n" + "".join(f"    {key}: {_plain(value)}\n" for key, value in settings.items())


def _checked(type_name: str, settings: dict[str, str], out: Path) -> Any:
    """The source's settings, as the flow will give them."""
    document = parse_document("flow: init\nnodes:\n" + _node("source", {"type": type_name} | settings), out)
    document.from_flags = True
    return flow_from(document).nodes["source"].settings
