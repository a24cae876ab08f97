"""Every query of the dashboards, expanded as Grafana does, against a real InfluxDB after a real flow."""

import json
import time

import polars as pl
import pytest

from oddflow.cli.running import run_to_end
from oddflow.dashboards.provisioning import files
from oddflow.dashboards.results import Results
from oddflow.flows.loader import load_flow
from oddflow.node import harness
from oddflow.node.base import Health
from oddflow.records.frames import FURTHER_SCHEMA, OUTCOMES, Batch
from oddflow.records.kinds import Kind
from oddflow.records.times import DAY, HOUR, MILLISECOND
from oddflow.specs.simulate import SimulateIn
from tests.grafana.test_dashboards import parsed
from tests.grafana.viewer import Viewer
from tests.influxdb.helpers import T0, opened_sink, records
from tests.servers.grafana import Grafana

FLOW = """
flow: plant
nodes:
  readings:
    {{type: influxdb.in, url: "{url}", bucket: {bucket}, measurement: boiler,
      sensor: [site, id], stop: now, wires: [detect, peers]}}
  peers: {{type: detect.peers, every: 20m, wires: [incidents, results]}}
  detect: {{type: detect.auto, wires: [incidents, results]}}
  incidents: {{type: incidents, wires: [results, annotations]}}
  results: {{type: influxdb.out, url: "{url}", bucket: {bucket}}}
  annotations: {{type: grafana.annotations, url: "{grafana.url}", token: {grafana.token}}}
"""
SITE = "София (it's + a/b)"


def add_rare_records(server, bucket):
    """A small fleet need not give each of these, but every panel must have something to show."""
    sink = opened_sink(server, bucket)
    (outlier,) = server.query(
        bucket, "SELECT * FROM oddflow_verdicts WHERE outlier = true AND node = 'detect' LIMIT 1"
    )
    at = {name: outlier[name] for name in ("time", "sensor", "field")} | {"tag_names": "site/id"}
    sink.write(records(Kind.CHANGE, "drift", distance=2.0, **at))
    warning = records(Kind.PREDICTION, "forewarn", probability=0.9, warning=True, **at)
    sink.write(warning)
    outcome = warning.frame.with_columns(outcome=pl.lit("foreseen"), lead_seconds=60.0)
    outcome = outcome.with_columns(
        target_time=pl.col("time") + 2 * HOUR,
        earliest=pl.col("time") + HOUR,
        latest=pl.col("time") + 3 * HOUR,
    )
    settled = pl.concat(
        [pl.DataFrame(schema=FURTHER_SCHEMA), outcome.cast({"outcome": OUTCOMES})], how="diagonal"
    )
    sink.write(Batch(Kind.PREDICTION, "battery", settled))
    sink.write(
        records(Kind.VERDICT, "peers", expected=0.5, lower=0.0, upper=0.9, score=2.0, outlier=True, **at)
    )
    kinds = {"id": ["a", "b"], "kind": ["change", "warning"], "cause": ["sensor", "process"]}
    sink.write(
        records(
            Kind.INCIDENT,
            "other",
            state="open",
            start=outlier["time"],
            text="Odd",
            severity="info",
            **kinds,
            **at,
        )
    )
    # Health over time needs a run of more than a few seconds.
    sink.report(Health(time.time_ns() - HOUR, 0, 0.0, 1.0, 0, 0, 0, 0, 0))


@pytest.fixture(scope="module")
def finished(_shared_influxdb, tmp_path_factory):
    """The server, the bucket, the flow, and the annotations it made."""
    server = _shared_influxdb
    server.start()
    bucket = server.database()
    fleet = SimulateIn(
        sensors=3,
        readings=1500,
        start="-6d",
        fault_rate=0.01,
        weather=True,
        fields=["temperature", "pressure"],
    )
    site = SITE.replace(" ", "\\ ")
    readings = (
        pl.concat(harness.drain(harness.make(fleet))).select("sensor", "field", "value", "time").drop_nans()
    )
    server.write(bucket, ["boiler,site={},id={} {}={} {}".format(site, *row) for row in readings.rows()])
    path = tmp_path_factory.mktemp("flow") / "flow.yaml"
    with Grafana() as grafana:
        path.write_text(FLOW.format(url=server.url, bucket=bucket, grafana=grafana))
        run_to_end(load_flow(path))
    add_rare_records(server, bucket)
    return server, bucket, load_flow(path), list(grafana.annotations.values())


@pytest.fixture(params=["shipped", "for the flow"])
def seen(request, finished):
    server, bucket, flow, _ = finished
    (warning,) = server.query(bucket, "SELECT * FROM oddflow_predictions WHERE warning = true LIMIT 1")
    chosen = {"sensor": warning["sensor"], "field": warning["field"], "detector": "detect", "tag1": SITE}
    viewer = Viewer(server, bucket, time.time_ns() - 7 * DAY, **chosen)
    return viewer, files(Results() if request.param == "shipped" else Results.of(flow))


def test_every_panel_gets_rows_and_the_columns_that_it_names(seen):
    viewer, texts = seen
    for panel in [panel for board in parsed(texts, "dashboards") for panel in board["panels"]]:
        columns = set()
        for target in panel["targets"]:
            rows = viewer.rows(target["query"])
            assert rows, panel["title"]
            for name in rows[0]:
                kinds = {type(row[name]) for row in rows} - {type(None)}
                assert kinds and (panel["type"] == "table" or kinds <= {int, float}), (panel["title"], name)
            if target.get("alias") == "$tag_field":
                assert all("field" in series["tags"] for series in viewer.series(target["query"]))
            columns |= set(rows[0])
        named = [one["matcher"]["options"] for one in panel["fieldConfig"]["overrides"]]
        named += [order["displayName"] for order in panel["options"].get("sortBy", ())]
        assert set(named) <= columns | {"Time"}, panel["title"]


def test_every_picker_offers_the_value_in_use(seen):
    viewer, texts = seen
    for board in parsed(texts, "dashboards"):
        for variable in [one for one in board["templating"]["list"] if one["type"] == "query"]:
            offered = [row["value"] for row in viewer.rows(variable["query"])]
            assert (viewer.variables[variable["name"]] or "sensor-0001") in offered


def test_the_search_narrows_the_sensors(seen):
    viewer, texts = seen
    variables = [one for board in parsed(texts, "dashboards") for one in board["templating"]["list"]]
    (query,) = [one["query"] for one in variables if one["name"] == "sensor"]
    viewer.variables["search"] = ")/sensor-0002"
    assert [row["value"] for row in viewer.rows(query)] == ["София (it's + a%2Fb)/sensor-0002"]


def test_every_annotation_query_gets_complete_rows(seen, finished):
    viewer, texts = seen
    targets = [one["target"] for board in parsed(texts, "dashboards") for one in board["annotations"]["list"]]
    for target in targets:
        if target.get("type") == "tags":
            wanted = {tag.replace("$flow", "plant") for tag in target["tags"]}
            assert finished[3] and all(wanted <= set(annotation["tags"]) for annotation in finished[3])
            continue
        (series,) = viewer.series(target["query"])
        assert not any(None in row for row in series["values"])
        names = [f"{series['name']}.{column}" for column in series["columns"]]
        assert [sum(target[key] in name for name in names) for key in ("textColumn", "tagsColumn")] == [1, 1]
        assert not any(target["titleColumn"] in name for name in names)
    assert len(targets) == 4


def test_the_alert_counts_grave_incidents_when_they_are_found_however_old(seen):
    viewer, texts = seen
    query = parsed(texts, "provisioning/alerting")[0]["groups"][0]["rules"][0]["data"][0]["model"]["query"]
    stored = viewer.server.query(viewer.bucket, "SELECT * FROM oddflow_incidents WHERE severity != 'info'")
    viewer.since = time.time_ns() - 2 * HOUR
    assert max(row["time"] for row in stored) < viewer.since
    (series,) = viewer.series(query)
    assert series["tags"] == {"flow": "plant"}
    assert sum(count for _, count in series["values"]) == len({row["id"] for row in stored})
    viewer.since = time.time_ns()
    assert viewer.series(query) == []


def test_a_bucket_with_a_retention_policy_is_found(influxdb, tmp_path):
    database = influxdb.database()
    influxdb.query(database, f'CREATE RETENTION POLICY "year" ON "{database}" DURATION INF REPLICATION 1')
    sink = opened_sink(influxdb, f"{database}/year")
    sink.write(records(Kind.INCIDENT, id="1", state="open", start=T0, text="Odd", escalation=False))
    texts = files(Results("plant", ((sink.settings, frozenset(Kind)),)))
    assert parsed(texts, "provisioning/datasources")[0]["datasources"][0]["jsonData"]["dbName"] == database
    query = parsed(texts, "dashboards")[0]["panels"][1]["targets"][0]["query"]
    assert Viewer(influxdb, database, T0).rows(query)[0]["opened"] == 1


def test_open_incidents_are_those_not_closed(influxdb):
    bucket = influxdb.database()
    history = [
        # Began before the time range, and must not cancel the next.
        ("a", "1", "open", -9, -9), ("a", "1", "closed", -9, 1), ("a", "2", "open", 2, 3),
        ("b", "3", "open", 1, 1), ("b", "3", "closed", 1, 2),
        # A warning that closes while an incident stays open.
        ("c", "4", "open", 1, 1), ("c", "5", "open", 1, 1), ("c", "5", "closed", 1, 4),
        # A second run over the same history closed the first a little later.
        ("d", "6", "open", 1, 1), ("d", "6", "closed", 1, 2), ("d", "6", "closed", 1, 3), ("d", "7", "open", 4, 4),
        # An escalation.
        ("d", "7", "open", 4, 5),
    ]  # fmt: skip
    sensor, ids, state, start, at = map(list, zip(*history, strict=True))
    start, at = ([T0 + day * DAY for day in days] for days in (start, at))
    grades = {"severity": ["info"] * 12 + ["critical"], "escalation": [False] * 12 + [True]}
    opened_sink(influxdb, bucket).write(
        records(Kind.INCIDENT, sensor=sensor, id=ids, state=state, start=start, time=at, text=ids, **grades)
    )
    fleet = json.loads(files(Results())["dashboards/oddflow-fleet.json"])
    rows = {
        panel["title"]: Viewer(influxdb, bucket, T0).rows(panel["targets"][0]["query"])
        for panel in fleet["panels"]
    }
    assert rows["Open now"][0]["open"] == 3
    assert rows["Incidents"][0]["opened"] == 6
    assert sorted(row["severity"] for row in rows["Open incidents"]) == ["critical", "info", "info"]
    assert sorted((row["sensor"], row["since"], row["latest"]) for row in rows["Open incidents"]) == [
        ("a", (T0 + 2 * DAY) // MILLISECOND, "2"),
        ("c", (T0 + DAY) // MILLISECOND, "5"),
        ("d", (T0 + 4 * DAY) // MILLISECOND, "7"),
    ]
    assert {row["sensor"]: row["incidents"] for row in rows["Worst sensors"]} == {
        "a": 1,
        "b": 1,
        "c": 2,
        "d": 2,
    }
