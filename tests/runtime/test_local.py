"""The runtime in one process."""

import logging
import threading
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from oddflow.actors.run import Run
from oddflow.actors.scheduler import Controls
from oddflow.actors.supervisor import Supervisor
from oddflow.evaluation.in_memory import Given, KeepingSink, Kept
from oddflow.flows.model import Flow, FlowNode, Runtime
from oddflow.node import harness
from oddflow.records import frames
from oddflow.records.kinds import Kind
from oddflow.records.times import MINUTE
from tests.needs import wait_until
from tests.runtime.helpers import assert_same_files, run_here, whole_graph, written
from tests.runtime.plugin import MeanSettings


@pytest.mark.parametrize(
    "runtime",
    [
        {"batch_size": 257},
        {"shards": 3, "batch_size": 1000},
        {"shards": 2, "dedicated": ["*03", "sensor-001?"]},
    ],
)
def test_results_do_not_depend_on_batches_or_shards(tmp_path, undisturbed, runtime):
    run_here(tmp_path, whole_graph(), runtime=runtime)
    assert_same_files(tmp_path, undisturbed)


def test_every_reading_is_accounted_for(tmp_path):
    totals = run_here(tmp_path, whole_graph(), runtime={"shards": 2, "batch_size": 999})
    for node in ("detect", "fitted"):
        counts = totals.counts[node]
        assert counts["scored"] + counts["warming up"] + counts["invalid"] == totals.readings > 17_000
    assert written(tmp_path / "verdicts.csv").height == 2 * totals.readings


def test_two_sources_of_one_sensor_are_interleaved_in_time(tmp_path):
    for name, first in (("even", 0), ("odd", 1)):
        rows = (f"{1_700_000_000 + 60 * i},pump,{i % 7}" for i in range(first, 600 * (1 + first), 2))
        (tmp_path / f"{name}.csv").write_text("\n".join(["time,sensor,value", *rows]))
    nodes = {
        **{name: {"type": "file.in", "path": f"{name}.csv", "wires": ["detect"]} for name in ("even", "odd")},
        "detect": {"type": "detect.auto"},
    }
    counts = run_here(tmp_path, nodes, runtime={"batch_size": 70}).counts["detect"]
    assert counts["scored"] + counts["warming up"] == 900


def test_sensors_beyond_the_limit_are_refused_and_counted(tmp_path, caplog):
    nodes = {
        "in": {"type": "simulate.in", "sensors": 10, "readings": 20, "wires": ["d"]},
        "d": {"type": "detect.auto"},
    }
    totals = run_here(tmp_path, nodes, runtime={"max_sensors": 7, "batch_size": 30})
    assert (totals.sensors, totals.counts["runtime"]["dropped: over max_sensors"]) == (7, 60)
    assert totals.counts["d"].total() == 140
    assert caplog.text.count("max_sensors is reached") == 1


def test_idle_sensors_are_evicted(tmp_path):
    source = {"type": "simulate.in", "sensors": 50, "readings": 400, "churn": 20, "wires": ["d"]}
    runtime = {"evict_after": "30m", "batch_size": 200}
    totals = run_here(tmp_path, {"in": source, "d": {"type": "detect.auto"}}, runtime=runtime)
    assert totals.sensors <= 110
    assert totals.counts["runtime"]["sensors evicted"] >= 850


def flow_of(readings, detector, batch_size):
    kept = []
    nodes = [
        FlowNode("in", Given(readings=readings.sort("time", maintain_order=True)), ("detect",)),
        FlowNode("detect", detector, ("out",)),
        FlowNode("out", Kept(into=kept)),
    ]
    return Flow(
        "test", {node.name: node for node in nodes}, Path(), runtime=Runtime(batch_size=batch_size)
    ), kept


def test_a_sensor_waits_for_its_model_while_the_others_go_on(tmp_path):
    fast = harness.series(np.arange(100.0), sensor="fast")
    slow = harness.series(np.arange(20.0), sensor="slow", every=5 * MINUTE)
    settings = MeanSettings(train_size=30, swap_after=5, gate=str(tmp_path / "open"))
    flow, kept = flow_of(pl.concat([fast, slow]), settings, batch_size=10)
    run = Run(flow)
    thread = threading.Thread(target=run.execute)
    thread.start()
    wait_until(lambda: run.totals.waiting == 65 and run.totals.readings == 120)
    before = frames.gather(kept, Kind.VERDICT)
    assert run.inspect("fast")["detect"][0]["life"] == "warming"
    (tmp_path / "open").touch()
    thread.join()
    assert dict(before["sensor"].value_counts().rows()) == {"fast": 35, "slow": 20}
    assert (
        frames.gather(kept, Kind.VERDICT).filter(sensor="fast")["expected"].to_list()
        == [None] * 35 + [14.5] * 65
    )


def test_a_fit_that_raises_keeps_the_old_model_and_is_reported(caplog):
    settings = MeanSettings(train_size=10, refit_every=10, swap_after=0, fail_above=5)
    flow, kept = flow_of(harness.series(np.repeat([1.0, 9.0, 2.0, 2.0], 10)), settings, batch_size=7)
    with caplog.at_level(logging.WARNING):
        totals = Run(flow).execute()
    assert frames.gather(kept, Kind.VERDICT)["expected"].to_list() == [None] * 10 + [1.0] * 20 + [2.0] * 10
    assert (totals.counts["detect"]["fits"], totals.counts["detect"]["failed fits"]) == (2, 1)
    assert "ArithmeticError: too high" in caplog.text


def test_the_supervisor_holds_a_bounded_number_of_jobs_in_a_storm(monkeypatch):
    sizes, submit = [], Supervisor.submit
    monkeypatch.setattr(
        Supervisor, "submit", lambda self, *jobs: (submit(self, *jobs), sizes.append(len(self._askers)))
    )
    one = harness.series(np.arange(14.0)).drop("sensor")
    fleet = frames.readings(one.join(pl.DataFrame({"sensor": np.arange(5000).astype(str)}), how="cross"))
    flow, kept = flow_of(fleet, MeanSettings(train_size=10, swap_after=2), batch_size=10_000)
    assert Run(flow).execute().counts["detect"]["fits"] == 5000
    assert frames.gather(kept, Kind.VERDICT)["expected"].drop_nulls().to_list() == [4.5] * 10_000
    assert max(sizes) <= 8


def test_a_slow_sink_slows_the_source(monkeypatch):
    released, taken = threading.Event(), []
    monkeypatch.setattr(KeepingSink, "write", lambda self, batch: released.wait())
    monkeypatch.setattr(
        "oddflow.actors.routing.Routing.split", lambda self, frame: taken.append(1) or [frame]
    )
    flow, _ = flow_of(harness.series(np.ones(500)), MeanSettings(train_size=1000), batch_size=10)
    seen = []

    def progress(totals):
        if taken:
            seen.append(len(taken))
        if len(seen) > 12:
            released.set()

    Run(flow, controls=Controls(progress=progress)).execute()
    assert max(seen[:12]) <= 4 < len(taken)


def test_shards_that_fill_at_once_stay_near_the_limit(tmp_path):
    nodes = {"in": {"type": "simulate.in", "sensors": 100_000, "readings": 1}}
    assert 40_000 <= run_here(tmp_path, nodes, runtime={"max_sensors": 40_000, "shards": 4}).sensors <= 42_400
