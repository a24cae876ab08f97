"""The example flows, run by the `oddflow` command."""

import json
import random
import shutil
import time

from benchmarks.push_durability import trial, values
from oddflow.records.times import MINUTE
from tests.launch import ROOT, Oddflow
from tests.needs import free_port
from tests.push.helpers import post


def example(name, folder):
    return shutil.copy(ROOT / "flows" / name, folder)


def until_running(process):
    process.until(lambda: process.status().get("status") == "running", "the start")


def test_readings_in_and_incidents_out_across_a_broker_restart(mosquitto, tmp_path):
    noise, start = random.Random(0), time.time_ns() - 500 * MINUTE
    readings = [
        (
            "plant/north/b1/temperature",
            json.dumps({"time": start + i * MINUTE, "value": noise.gauss(70, 1) + 50 * (i == 390)}),
        )
        for i in range(400)
    ]
    with (
        mosquitto.subscribed("oddflow/mqtt/incident/north%2Fb1") as messages,
        Oddflow("run", example("mqtt.yaml", tmp_path), "--local", env={"MQTT_URL": mosquitto.url}) as process,
    ):
        until_running(process)
        mosquitto.publish(readings[:200])
        mosquitto.stop()
        mosquitto.start()
        mosquitto.publish(readings[200:])
        process.until(lambda: messages, "an incident")
        process.until_read(400)
        process.interrupt()
        assert process.wait() == 0
    incident = json.loads(messages[0].payload)
    assert (incident["state"], incident["sensor"], incident["field"]) == ("open", "north/b1", "temperature")
    assert values(tmp_path / "out/mqtt-verdicts.csv") == [json.loads(text)["value"] for _, text in readings]


def test_the_http_example_scores_what_came_just_before_a_stop(tmp_path):
    port = free_port()
    with Oddflow("run", example("http.yaml", tmp_path), "--local", env={"HTTP_PORT": str(port)}) as process:
        until_running(process)
        assert post(port, "boiler,sensor=b1 temperature=71.3").status == 204
        process.interrupt()
        assert process.wait() == 0
    assert values(tmp_path / "out/http-verdicts.csv") == [71.3]


def test_nothing_acknowledged_is_lost_or_doubled_by_sigkill(mosquitto, tmp_path):
    found = trial(tmp_path, mosquitto, ["driver", "driver"], "--local")
    assert found.by_http > 20 and found.by_mqtt > 100
    assert (found.lost, found.doubled) == (0, 0)
