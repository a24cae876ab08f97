"""The example flows, run by the `oddflow` command."""

import json
import random
import shutil
import threading
import time

import polars as pl

from oddflow.records.times import MINUTE
from tests.launch import ROOT, Oddflow, write_flow
from tests.needs import free_port
from tests.push.helpers import post


def example(name, folder):
    return shutil.copy(ROOT / "flows" / name, folder)


def until_running(process):
    process.until(lambda: process.status().get("status") == "running", "the start")


def values(path):
    whole_lines = path.read_bytes().rpartition(b"\n")[0]
    return pl.read_csv(whole_lines, infer_schema=False)["value"].cast(pl.Float64).to_list()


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
    port, stop = free_port(), threading.Event()
    nodes = {
        "web": {"type": "http.in", "port": port, "spool_size": "200KB", "wires": ["detect"]},
        "bus": {"type": "mqtt.in", "url": mosquitto.url, "topic": "p/{id}", "wires": ["detect"]},
        "detect": {"type": "detect.auto", "wires": ["verdicts"]},
        "verdicts": {"type": "file.out", "path": "verdicts.csv"},
    }
    flow = write_flow(tmp_path, nodes, runtime={"checkpoint_every": "1s"})
    acknowledged = set()

    def by_http(number):
        try:
            return [number] * (post(port, f"m,id=web v={number}\n#{'-' * 500}").status == 204)
        except OSError:
            return []

    def by_mqtt(number):
        numbers = [-10 * number - i for i in range(10)]
        mosquitto.publish([("p/bus", str(each)) for each in numbers])
        return numbers

    def keep_sending(send):
        number = 0
        while not stop.wait(0.01):
            acknowledged.update(send(number := number + 1))

    senders = [threading.Thread(target=keep_sending, args=[send], daemon=True) for send in (by_http, by_mqtt)]
    try:
        for checkpoints in (3, 1):
            with Oddflow("run", flow, "--local") as process:
                until_running(process)
                for sender in senders if not acknowledged else ():
                    sender.start()
                goal = (process.status()["checkpoint"] or 0) + checkpoints
                process.until(lambda goal=goal: (process.status()["checkpoint"] or 0) >= goal, "checkpoints")
                time.sleep(0.4)
    finally:
        stop.set()
    for sender in senders:
        sender.join()
    with Oddflow("run", flow, "--local") as process:
        until_running(process)
        process.until(lambda: acknowledged <= set(values(tmp_path / "verdicts.csv")), "all readings")
        process.interrupt()
        assert process.wait() == 0
    written = values(tmp_path / "verdicts.csv")
    assert min(acknowledged) < -100 and max(acknowledged) > 20
    assert acknowledged <= set(written)
    assert len(written) == len(set(written))
