import json
import re
from pathlib import Path

import pytest
from grafana_client import GrafanaApi
from grafana_foundation_sdk.models import alerting, dashboard, expr, stat, table, timeseries
from ruamel.yaml import YAML
from typer.testing import CliRunner

from oddflow.cli.main import app
from oddflow.dashboards.provisioning import files
from oddflow.dashboards.results import Results
from oddflow.errors import InputError
from oddflow.flows.loader import load_flow
from tests.grafana.schema import faults
from tests.servers.grafana import Grafana

SHIPPED = Path(__file__).parents[2] / "grafana"
PANELS = {"timeseries": timeseries, "table": table, "stat": stat}
FLOW = """
flow: Котельная 1
nodes:
  readings: {{type: influxdb.in, bucket: plant, measurement: m, sensor: [site, id], wires: [detect]}}
  detect: {{type: detect.auto, wires: [incidents, verdicts]}}
  incidents: {{type: incidents, wires: [results, annotations]}}
  verdicts: {{type: influxdb.out, bucket: short$term, token: s3cr3t}}
  results: {{type: influxdb.out, bucket: long, username: me, password: s3cr3t}}
  annotations: {{type: grafana.annotations, url: "{url}", token: "{token}"}}
"""


def flow_file(folder, url="http://127.0.0.1:3000", token=""):
    (folder / "flow.yaml").write_text(FLOW.format(url=url, token=token), encoding="utf-8")
    return folder / "flow.yaml"


def parsed(texts, folder):
    load = json.loads if folder == "dashboards" else YAML(typ="safe").load
    return [load(text) for name, text in texts.items() if name.startswith(folder)]


@pytest.fixture(params=["shipped", "for a flow"])
def texts(request, tmp_path):
    return files(Results() if request.param == "shipped" else Results.of(load_flow(flow_file(tmp_path))))


def test_the_shipped_files_are_current():
    found = {path.relative_to(SHIPPED).as_posix(): path.read_text() for path in SHIPPED.rglob("*.*")}
    assert found == files(Results()), "run: oddflow grafana"


def test_dashboards_conform_to_the_schema(texts):
    for board in parsed(texts, "dashboards"):
        assert faults(board, dashboard.Dashboard) == []
        for panel in board["panels"]:
            models, config = PANELS[panel["type"]], panel["fieldConfig"]
            assert faults(panel["options"], models.Options) == []
            changes = {item["id"]: item["value"] for one in config["overrides"] for item in one["properties"]}
            custom = {key.removeprefix("custom."): changes.pop(key) for key in list(changes) if "." in key}
            assert faults(changes, dashboard.FieldConfig) == []
            if custom := custom | config["defaults"].get("custom", {}):
                assert faults(custom, models.FieldConfig) == []
        for annotation in board["annotations"]["list"]:
            if annotation["datasource"]["type"] == "grafana":
                assert faults(annotation["target"], dashboard.AnnotationTarget) == []


def test_the_schema_check_can_fail():
    board = {"titel": "x", "graphTooltip": 7, "panels": [{"type": "stat", "gridPos": {"w": "wide"}}]}
    assert len(faults(board, dashboard.Dashboard)) == 3


def test_the_alert_rule_conforms_to_the_schema(texts):
    ((rule,),) = [
        group["rules"] for file in parsed(texts, "provisioning/alerting") for group in file["groups"]
    ]
    assert faults(rule, alerting.Rule) == []
    assert faults(rule["data"][1]["model"], expr.TypeReduce) == []
    assert faults(rule["data"][2]["model"], expr.TypeThreshold) == []


def test_everything_that_is_referred_to_exists(texts):
    boards = parsed(texts, "dashboards")
    sources = {source["uid"] for source in parsed(texts, "provisioning/datasources")[0]["datasources"]}
    for board in boards:
        text, variables = json.dumps(board), board["templating"]["list"]
        assert set(re.findall(r"\$\{([a-z]\w+)", text)) <= {variable["name"] for variable in variables}
        assert set(re.findall(r"/d/([\w-]+)", text)) < {other["uid"] for other in boards}
        assert {one["current"]["value"] for one in variables if one["type"] == "datasource"} <= sources
    assert all(re.fullmatch(r"[A-Za-z0-9-]{1,40}", uid) for uid in sources | {one["uid"] for one in boards})


def test_links_carry_every_data_source_and_pickers_look_at_the_time_range(tmp_path):
    boards = parsed(files(Results.of(load_flow(flow_file(tmp_path)))), "dashboards")
    for board in boards:
        variables = board["templating"]["list"]
        assert variables[:2] == boards[0]["templating"]["list"][:2]
        assert all("${source1:queryparam}&${source2:queryparam}" in link["url"] for link in board["links"])
        assert all("$timeFilter" in one["query"] for one in variables if one["type"] == "query")


def test_the_command_writes_each_bucket_and_no_secret(tmp_path):
    result = CliRunner().invoke(app, ["grafana", str(flow_file(tmp_path)), "--out", str(tmp_path / "out")])
    texts = {name: Path(name).read_text(encoding="utf-8") for name in result.stdout.splitlines()}
    assert len(texts) == 6 and "s3cr3t" not in "".join(texts.values())
    sources = parsed(texts, str(tmp_path / "out/provisioning/datasources"))[0]["datasources"]
    assert [source["jsonData"]["dbName"] for source in sources] == ["short$$term", "long"]


def test_push(grafana, tmp_path):
    path = flow_file(tmp_path, grafana.url, grafana.token)
    for _ in range(2):
        addresses = (
            CliRunner().invoke(app, ["grafana", str(path), "--push"], catch_exceptions=False).stdout.split()
        )
    api = GrafanaApi.from_url(grafana.url, grafana.token).client
    stored = [address.replace(f"{grafana.url}/d/", "/dashboards/uid/") for address in addresses]
    titles = [api.GET(address)["dashboard"]["title"] for address in stored]
    assert titles == [f"Котельная 1: {name}" for name in ("Fleet", "Sensor", "Health")]
    for address in stored:
        api.DELETE(address)


def test_push_chooses_the_data_source_of_each_bucket(tmp_path, caplog):
    with Grafana() as server:
        server.data_sources = [
            {"uid": "flux", "type": "influxdb", "jsonData": {"version": "Flux", "dbName": "long"}},
            {"uid": "right", "type": "influxdb", "jsonData": {"dbName": "long"}},
        ]
        CliRunner().invoke(app, ["grafana", str(flow_file(tmp_path, server.url, server.token)), "--push"])
    assert next(iter(server.dashboards.values()))["templating"]["list"][0]["current"]["value"] == "right"
    assert "no InfluxQL data source for the database 'short$term'" in caplog.text


def test_what_the_command_needs(tmp_path):
    path = tmp_path / "flow.yaml"
    path.write_text("flow: f\nnodes: {in: {type: simulate.in}}")
    for arguments, message in [
        ([str(path)], "no influxdb.out"),
        (["--push"], "grafana.annotations"),
        (["--out", str(path)], "cannot write"),
    ]:
        with pytest.raises(InputError, match=message):
            CliRunner().invoke(app, ["grafana", *arguments], catch_exceptions=False)
