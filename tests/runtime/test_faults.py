"""No single input stops a flow, and no trouble stays hidden."""

import logging
import threading
import time
from importlib.metadata import EntryPoint

import numpy as np
import polars as pl
import pytest

from oddflow.actors.run import Run
from oddflow.actors.scheduler import Controls
from oddflow.actors.status_server import condition
from oddflow.connectors import retry
from oddflow.errors import RunError
from oddflow.flows import registry
from oddflow.flows.document import read_document
from oddflow.flows.loader import load_flow
from oddflow.node import harness
from oddflow.node.settings import Settings
from oddflow.records.times import MINUTE
from oddflow.specs.auto import AutoSettings
from tests.launch import write_flow
from tests.needs import wait_until
from tests.runtime.helpers import run_here


def chain(source, incidents=(), names=("detect", "group")):
    return {
        "readings": {**source, "wires": [names[0]]},
        names[0]: {"type": "detect.auto", "wires": [names[1]]},
        names[1]: {"type": "incidents", **dict(incidents), "wires": ["log"]},
        "log": {"type": "file.out", "path": "incidents.csv"},
    }


def saved(readings, folder):
    table = readings.select(pl.col("time").cast(pl.Datetime("ns")), "sensor", "field", "value")
    table.write_csv(folder / "readings.csv")
    return {"type": "file.in", "path": "readings.csv"}


def test_a_point_with_65_fields_loses_one_of_them_and_nothing_else():
    node = harness.make(AutoSettings(joint=True))
    readings = pl.concat([harness.series(np.ones((3, 65)), sensor="wide"), harness.series(np.ones((3, 2)))])
    assert node.process([harness.Batch(harness.Kind.READING, "in", readings)], None).height == 6
    assert node.counts["dropped: over the 64 fields that can be judged together"] == 3
    assert node.counts.total() == readings.height


def test_fields_past_the_limit_are_refused_and_counted(tmp_path):
    nodes = chain(saved(harness.series(np.ones((30, 5))), tmp_path))
    totals = run_here(tmp_path, nodes, runtime={"max_fields": 3, "batch_size": 20})
    assert totals.counts["runtime"]["dropped: over max_fields"] == 60
    assert totals.counts["detect"].total() == 90


def test_the_room_of_evicted_sensors_is_used_again(tmp_path):
    steady = [harness.series(np.ones(60), sensor=f"s{i}") for i in range(39)]
    gone, new = (harness.series(np.ones(60), sensor=name) for name in ("gone", "new"))
    nodes = chain(saved(pl.concat([*steady, gone[:5], new[40:]]), tmp_path))
    totals = run_here(tmp_path, nodes, runtime={"max_sensors": 40, "evict_after": "5m", "batch_size": 40})
    assert totals.total("dropped") == 0


def test_a_dedicated_actor_may_hold_more_than_a_shards_share(tmp_path):
    nodes = chain({"type": "simulate.in", "sensors": 400, "readings": 2})
    totals = run_here(tmp_path, nodes, runtime={"max_sensors": 400, "shards": 4, "dedicated": "sensor-*"})
    assert totals.total("dropped") == 0


@pytest.mark.parametrize("mistyped", ["healthy", "dead"])
@pytest.mark.parametrize("years", [1, 27, -90])
def test_a_mistyped_year_neither_silences_all_nor_hides_a_silence(tmp_path, mistyped, years):
    parts = [
        harness.series(np.ones(100 if name == "dead" else 400), sensor=name)
        for name in ("healthy", "b", "dead")
    ]
    typo = (pl.col("sensor") == mistyped) & (pl.int_range(pl.len()).over("sensor") == 99)
    readings = pl.concat(parts).with_columns(pl.col("time") + typo * (years * 525_600 * MINUTE))
    totals = run_here(tmp_path, chain(saved(readings, tmp_path)))
    assert pl.read_csv(tmp_path / "incidents.csv").select("sensor", "kind", "state").rows() == [
        ("dead", "gap", "open")
    ]
    assert totals.counts["readings"]["dropped: time far from all others"] == 1


class Roleless(Settings):
    type_name = "detect.roleless"
    implementation = "nowhere:Nothing"


def test_a_plugin_without_a_role_is_left_out(monkeypatch, caplog):
    monkeypatch.setattr(
        registry, "entry_points", lambda group: [EntryPoint("x", f"{__name__}:Roleless", group)]
    )
    assert "detect.roleless" not in registry.node_types.__wrapped__()
    assert "a `role`" in caplog.text


@pytest.mark.timeout(20)
def test_a_flow_file_full_of_spaces_is_read(tmp_path):
    (tmp_path / "f.yaml").write_text(f"flow: a # {' ' * 250_000} x\n")
    assert read_document(tmp_path / "f.yaml").data == {"flow": "a"}


def test_a_failure_after_a_checkpoint_is_reported(tmp_path, monkeypatch):
    def fail(self, memory):
        raise RunError("the spool cannot be trimmed")

    monkeypatch.setattr("oddflow.node.base.Node.committed", fail)
    with pytest.raises(RunError, match="cannot be trimmed"):
        run_here(tmp_path, chain({"type": "simulate.in", "readings": 5}), state="state")


def test_the_drafts_of_a_failed_checkpoint_are_removed(tmp_path, monkeypatch):
    def fail(state, file):
        raise OSError("the disk is full")

    monkeypatch.setattr("oddflow.actors.worker.write_state", fail)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(RunError, match="the disk is full"):
        run_here(tmp_path, chain({"type": "simulate.in", "readings": 5}), state="memory://drafts")
    assert [path.name for path in tmp_path.glob("oddflow-*")] == []


def test_a_mute_that_matches_nothing_says_so(tmp_path, caplog):
    mutes = [{"sensors": "sensor-0001"}, {"sensors": "sensor-1"}, {"fields": "temp"}]
    with caplog.at_level(logging.WARNING):
        run_here(
            tmp_path, chain({"type": "simulate.in", "readings": 5}, {"mute": mutes}), runtime={"shards": 2}
        )
    assert [message[:6] for message in caplog.messages] == ["mute 2", "mute 3"]


@pytest.mark.parametrize("names", [("detect", "other"), ("other", "group")])
def test_the_incidents_of_a_renamed_node_close(tmp_path, names):
    values = np.random.default_rng(0).normal(20, 0.1, 600)
    values[295] = 50
    readings = harness.series(values)
    run_here(tmp_path, chain(saved(readings[:300], tmp_path)), state="state")
    totals = run_here(tmp_path, chain(saved(readings, tmp_path), names=names), state="state")
    records = pl.read_csv(tmp_path / "incidents.csv")
    assert records["state"].to_list() == ["open", "closed"] and records["id"].n_unique() == 1
    assert totals.total("warming up") == 0


def test_the_flow_says_that_it_is_waiting_while_influxdb_is_down(tmp_path, influxdb, monkeypatch):
    monkeypatch.setattr(retry, "LONGEST_PAUSE", 0.2)
    source, stop = (
        {"type": "influxdb.in", "url": influxdb.url, "bucket": influxdb.database()},
        threading.Event(),
    )
    run = Run(load_flow(write_flow(tmp_path, chain(source))), controls=Controls(stopping=stop.is_set))
    thread = threading.Thread(target=run.execute)
    thread.start()
    try:
        for change, expected in (
            (time.time, "running"),
            (influxdb.stop, "waiting"),
            (influxdb.start, "running"),
        ):
            change()
            wait_until(lambda expected=expected: condition(run) == expected, 30, expected)
    finally:
        stop.set()
        thread.join()
