"""From `oddflow init` to results, with no edit."""

import re
import shlex
import threading
import time
import uuid

import numpy as np
import pytest

from oddflow.actors.run import Run
from oddflow.actors.scheduler import Controls
from oddflow.flows.loader import load_flow
from oddflow.records.times import MINUTE
from tests.influxdb.helpers import T0, read
from tests.influxdb.test_source import follow, following
from tests.launch import ROOT
from tests.servers.grafana import Grafana

COUNT = 300


def recently(layouts):
    """Each layout has a place for a value. The first has a spike."""
    values = np.random.default_rng(0).normal(20, 0.1, (len(layouts), COUNT))
    values[0, 250] = 35
    times = time.time_ns() - MINUTE * np.arange(COUNT + 10, 10, -1)
    return [
        f"{line.format(round(v, 2))} {t}"
        for line, row in zip(layouts, values, strict=True)
        for v, t in zip(row, times, strict=True)
    ]


HOME_ASSISTANT = [
    '°C,domain=sensor,entity_id=cellar friendly_name_str="Cellar 2",friendly_name=2,value={}',
    '°C,domain=sensor,entity_id=attic friendly_name_str="Attic",value={}',
    '%,domain=sensor,entity_id=attic_humidity device_class_str="humidity",value={}',
    'state,domain=climate,entity_id=hall state="heat",current_temperature={}',
]
TELEGRAF = [
    "cpu,cpu=cpu0,host=a used={}",
    "cpu,cpu=cpu1,host=a used={}",
    "mem,host=a used={}",
    "swap,host=a used={}",
]


def run_until_read(path, count):
    run = Run(load_flow(path), controls=Controls(stopping=lambda: run.totals.readings >= count))
    return run.execute()


@pytest.mark.parametrize(
    ("layouts", "sentence"),
    [(HOME_ASSISTANT, "Cellar 2 jumped to 35 °C"), (TELEGRAF, "used jumped to 35 at")],
)
def test_the_readmes_commands_lead_from_a_database_to_an_annotation(
    influxdb, bucket, command, tmp_path, monkeypatch, layouts, sentence
):
    influxdb.write(bucket, recently(layouts))
    section = (ROOT / "README.md").read_text().partition("## From InfluxDB to Grafana")[2]
    *preparing, running = re.findall(r"(?m)^oddflow ([^#\n]*)", section.split("```")[1])
    with Grafana() as grafana:
        monkeypatch.setenv("GRAFANA_URL", grafana.url)
        monkeypatch.setenv("GRAFANA_TOKEN", grafana.token)
        for line in preparing:
            line = line.replace("http://127.0.0.1:8086", influxdb.url).replace(
                "--bucket plant", f"--bucket {bucket}"
            )
            result = command(*shlex.split(line))
            assert result.code == 0, result.err
        assert preparing[0].startswith("init") and running.split()[0] == "run"
        run_until_read(tmp_path / running.split()[1], 4 * COUNT)
    assert len(grafana.dashboards) == 3
    [annotation] = [one for one in grafana.annotations.values() if "35" in one["text"].split(" at ")[0]]
    opened = influxdb.query(bucket, "SELECT text FROM oddflow_incidents WHERE state = 'open'")
    assert opened[0]["text"].startswith(sentence) and annotation
    series = influxdb.results(
        "SELECT count(value) FROM oddflow_verdicts WHERE node = 'detect' GROUP BY *", bucket
    )
    assert [one["values"][0][1] for one in series] == [COUNT] * 4


def test_later_measurements_are_found_and_own_results_are_not(influxdb, bucket):
    influxdb.write(bucket, [f"{name},id=a v=1 {time.time_ns()}" for name in ("first", "oddflow_verdicts")])
    node = following(influxdb, bucket, measurement=None)
    assert follow(node, 1)["sensor"].to_list() == ["first/a"]
    influxdb.write(bucket, f"second,id=a v=2 {time.time_ns()}")
    assert follow(node, 1)["sensor"].to_list() == ["second/a"]


def test_a_pattern_chooses_measurements(influxdb, bucket):
    influxdb.write(bucket, [f"{name} v=1 {T0}" for name in ("disk", "diskio", "cpu")])
    assert sorted(read(influxdb, bucket, measurement="disk*")["sensor"]) == ["disk", "diskio"]


def test_init_reads_a_file_and_overwrites_nothing(command, tmp_path):
    (tmp_path / "a ${b}.csv").write_text("time,t\n2025-01-01 10:00,1.5\n2025-01-01 10:05,2\n")
    assert "fields: t" in command("init", "a ${b}.csv").out
    assert command("run", "flow.yaml", "--local").out.startswith("flow: 2 readings")
    assert "exists already" in command("init", "a ${b}.csv").err


def test_init_listens_to_a_broker(command, mosquitto):
    topic, stop = uuid.uuid4().hex, threading.Event()

    def publish():
        while not stop.wait(0.1):
            mosquitto.publish([(f"{topic}/kitchen", '{"temperature": 21.5, "linkquality": 90}')])

    threading.Thread(target=publish).start()
    try:
        result = command("init", mosquitto.url, "--topic", f"{topic}/#", "--seconds", "1.5")
    finally:
        stop.set()
    assert "kitchen: temperature\n" in result.out
    assert command("check", "flow.yaml").code == 0
