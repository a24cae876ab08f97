"""The files that Grafana reads at its start: data sources, dashboards and an alert rule."""

import io
import json
from typing import Any

from ruamel.yaml import YAML

from oddflow.connectors.influxdb.layout import HEALTH, LAYOUTS
from oddflow.dashboards.boards import dashboards
from oddflow.dashboards.parts import Json, target
from oddflow.dashboards.results import Results
from oddflow.records.kinds import Kind
from oddflow.specs.influxdb import InfluxOut

DASHBOARD_FOLDER = "/var/lib/grafana/dashboards/oddflow"


def files(results: Results) -> dict[str, str]:
    """The text of each file by its path. Secrets are left to Grafana's environment."""
    sinks = list(dict.fromkeys(map(results.sink, LAYOUTS)))
    uids = [results.uid(f"influxdb{number or ''}") for number in range(len(sinks))]
    sources = {kind: uids[sinks.index(results.sink(kind))] for kind in LAYOUTS}
    provider = {"name": "oddflow", "folder": "oddflow", "type": "file", "options": {"path": DASHBOARD_FOLDER}}
    name = results.uid("flow") if results.flow else "oddflow"
    boards = {
        f"dashboards/{board['uid']}.json": json.dumps(board, indent=2, ensure_ascii=False) + "\n"
        for board in dashboards(results, sources).values()
    }
    return boards | {
        f"provisioning/datasources/{name}.yaml": _yaml(datasources=list(map(_data_source, uids, sinks))),
        "provisioning/dashboards/oddflow.yaml": _yaml(providers=[provider]),
        f"provisioning/alerting/{name}.yaml": _yaml(groups=[_alerts(results, sources[Kind.INCIDENT])]),
    }


def _data_source(uid: str, sink: InfluxOut | None) -> Json:
    source = {
        "name": uid,
        "uid": uid,
        "type": "influxdb",
        "access": "proxy",
        "url": _literal(sink.url) if sink else "$INFLUX_URL",
    }
    options = {
        "dbName": _literal(sink.bucket.partition("/")[0]) if sink else "$INFLUX_BUCKET",
        "httpMode": "GET",
    }
    if sink and sink.username:
        login = {"user": _literal(sink.username), "secureJsonData": {"password": "$INFLUX_PASSWORD"}}
        return source | {"jsonData": options} | login
    if sink and not sink.token:
        return source | {"jsonData": options}
    return source | {
        "jsonData": options | {"httpHeaderName1": "Authorization"},
        "secureJsonData": {"httpHeaderValue1": "Token $INFLUX_TOKEN"},
    }


def _literal(text: str) -> str:
    """Grafana expands variables in provisioning files."""
    return text.replace("$", "$$")


def _alerts(results: Results, source: str) -> Json:
    """One alert a flow rather than a sensor, so that a failing fleet does not send thousands."""
    # A flow's name holds no quotes. Queries of alerts are not expanded from the environment.
    flow = f""" AND "flow" = '{results.flow}'""" if results.flow else ""
    # Incidents are stored at their event time, which may be long past when they are found. Health is not.
    query = results.with_policies(
        f'SELECT non_negative_difference("grave_incidents") FROM "{HEALTH}" WHERE $timeFilter{flow} GROUP BY "flow"'
    )
    steps = [
        (source, target(query, alias="$tag_flow")),
        ("__expr__", {"type": "reduce", "expression": "A", "reducer": "sum", "settings": {"mode": "dropNN"}}),
        (
            "__expr__",
            {
                "type": "threshold",
                "expression": "B",
                "conditions": [{"evaluator": {"type": "gt", "params": [0]}}],
            },
        ),
    ]
    data = [
        {
            "refId": name,
            "datasourceUid": uid,
            "relativeTimeRange": {"from": 600, "to": 0},
            "model": {"refId": name} | model,
        }
        for name, (uid, model) in zip("ABC", steps, strict=True)
    ]
    rule = {
        "uid": results.uid("alert"),
        "title": f"{results.flow or 'oddflow'}: new incidents",
        "condition": "C",
        "for": "0s",
        "noDataState": "OK",
        "execErrState": "Error",
        "annotations": {
            "summary": "Grave incidents were found in the last 10 minutes. The Fleet dashboard lists them."
        },
        "data": data,
    }
    return {"name": results.flow or "oddflow", "folder": "oddflow", "interval": "1m", "rules": [rule]}


def _yaml(**content: Any) -> str:
    yaml, text = YAML(), io.StringIO()
    yaml.width = 1000
    yaml.indent(sequence=4, offset=2)
    yaml.dump({"apiVersion": 1} | content, text)
    return f"# Written by `oddflow grafana`.\n{text.getvalue()}"
