"""Looking at, and editing, a flow that runs."""

import json
import signal
import time

from prometheus_client.parser import text_string_to_metric_families

from tests.launch import Oddflow, write_flow
from tests.runtime.helpers import written


def live_flow(folder, detector=None, out="verdicts.csv", **header):
    source = {"type": "simulate.in", "sensors": 2, "readings": None, "live": True, "fault_rate": 0}
    nodes = {
        "readings": source | {"interval": "500ms", "start": "-100s", "wires": ["detect"]},
        "detect": {"type": "detect.auto", **(detector or {}), "wires": ["out"]},
        "out": {"type": "file.out", "path": out},
    }
    return write_flow(folder, nodes, **header)


def test_status_metrics_and_health(tmp_path, command):
    flow = live_flow(tmp_path, state="state")
    with Oddflow("run", flow, "--local", "--log-format", "json") as process:
        process.until_read(400)
        assert json.loads(process.get("/health")) == {"status": "running"}
        families = text_string_to_metric_families(process.get("/metrics").decode())
        metrics = {sample.name: sample.value for family in families for sample in family.samples}
        assert metrics["oddflow_sensors"] == 2
        assert metrics["oddflow_readings_total"] >= 400
        assert "another run is using the state" in command("run", flow, "--local").err
        assert command("status", flow).out.startswith("test: running\n")
        one = command("status", flow, "--sensor", "sensor-0001").out
        assert "field: temperature, life: active" in one
        assert "usual interval: 500ms" in one
        unknown = command("status", flow, "--sensor", "nobody").err
        assert "has no actor" in unknown and "Known keys include 'sensor-0000', 'sensor-0001'" in unknown
        # As `timeout` does it; the second must not count as a wish to stop at once.
        process.process.terminate()
        time.sleep(0.02)
        process.interrupt(signal.SIGTERM)
        process.summary()
    assert all(json.loads(line)["level"] == "info" for line in process.err.splitlines())
    ended = command("status", flow)
    assert ended.code == 1
    assert "is not running" in ended.err
    assert "holds 2 sensors" in ended.err


def test_watch_applies_good_edits_keeps_state_and_survives_bad_ones(tmp_path):
    flow = live_flow(tmp_path)
    with Oddflow("run", flow, "--local", "--watch") as process:

        def said(words, times=1):
            process.until(lambda: process.log().count(words) >= times, words)

        process.until_read(400)
        live_flow(tmp_path, {"sensitivty": 2})
        said("the edit is not applied")
        (tmp_path / "taken.csv").mkdir()
        live_flow(tmp_path, {"sensitivity": 2}, out="taken.csv")
        said("the one before it runs again")
        said("continuing from checkpoint", 2)
        live_flow(tmp_path, {"valid_range": [None, -1000]})
        said("continuing from checkpoint", 3)
        process.until(
            lambda: process.status().get("nodes", {}).get("detect", {}).get("invalid"), "the new setting"
        )
        process.interrupt()
        assert process.wait() == 0, process.err
    verdicts = written(tmp_path / "verdicts.csv").filter(sensor="sensor-0000")
    steps = verdicts["time"].str.to_datetime(time_unit="ns", time_zone="UTC").sort().diff().drop_nulls()
    assert steps.n_unique() == 1, "no reading is lost or doubled"
    assert verdicts["score"][150:].null_count() == 0, "the detector did not warm up again"


def test_a_watched_flow_without_state_gives_up_what_it_holds_at_a_signal(tmp_path):
    nodes = {
        "readings": {
            "type": "simulate.in",
            "sensors": 1,
            "readings": None,
            "live": True,
            "wires": ["weekly"],
        },
        "weekly": {"type": "resample", "every": "7d", "wires": ["out"]},
        "out": {"type": "file.out", "path": "means.csv"},
    }
    with Oddflow("run", write_flow(tmp_path, nodes), "--local", "--watch") as process:
        process.until_read(1)
        process.interrupt()
        assert process.wait() == 0, process.err
    assert written(tmp_path / "means.csv").height == 1
