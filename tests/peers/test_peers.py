import numpy as np
import polars as pl
import pytest

from benchmarks import neighbours
from benchmarks.in_memory import records_of
from oddflow.node import harness
from oddflow.node.base import Clock
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.records.times import DAY, HOUR, MINUTE
from oddflow.report.findings import health
from oddflow.specs.peers import PeerSettings

START, DAYS, PER_DAY = 20_000 * DAY, 24, 96
DAY_OF = np.arange(DAYS * PER_DAY) / PER_DAY


def weather(count, seed=0):
    """A column for each sensor, with its own offset and gain."""
    rng = np.random.default_rng(seed)
    slow = np.interp(DAY_OF, np.arange(DAYS + 1), rng.normal(0, 2, DAYS + 1))
    shared = 4 * np.sin(2 * np.pi * DAY_OF) + slow
    own = rng.normal(0, 0.2, (len(DAY_OF), count))
    return rng.uniform(15, 25, count) + shared[:, None] * rng.uniform(0.7, 1.3, count) + own


def fleet(values):
    """In a small fleet, each on a clock of its own."""
    times = START + 15 * MINUTE * np.arange(len(values))
    parts = (
        harness.series(column, times + i * MINUTE * (len(values.T) < 15), f"s{i}")
        for i, column in enumerate(values.T)
    )
    return pl.concat(parts).drop_nans("value").sort("time", maintain_order=True)


def drifts(values, **settings):
    return neighbours.drifts(fleet(values), **settings).unique("id", keep="last", maintain_order=True)


def test_offset_drift_and_gain_are_told_apart_with_a_third_of_the_group_faulty():
    values, late = weather(9), DAY_OF > 10
    values[late, 0] += 3
    values[late, 1] -= 0.6 * (DAY_OF[late] - 10)
    values[late, 2] -= 0.5 * (values[late, 2] - values[:, 2].mean())
    found = drifts(values).sort("sensor")
    assert found.select("sensor", "state", "severity").rows() == [
        (f"s{i}", "open", "warning") for i in range(3)
    ]
    offset, drift, gain = found["text"]
    assert "above its" in offset and "steady offset" in offset and "14 October" in offset
    assert "below its" in drift and "growing 0." in drift
    assert "gain is off" in gain


@pytest.mark.parametrize("count", [3, 12])
def test_a_repair_closes_the_incident(count):
    values = weather(count)
    values[(DAY_OF > 10) & (DAY_OF < 16), 0] += 3
    [(sensor, state, time)] = drifts(values).select("sensor", "state", "time").rows()
    assert (sensor, state) == ("s0", "closed")
    assert START + 16 * DAY < time < START + 18.5 * DAY


def test_members_that_join_leave_pause_or_are_unlike_the_rest_raise_nothing():
    values = weather(8)
    values[DAY_OF < 9, 0] = values[DAY_OF > 12, 1] = values[DAY_OF % 5 < 1, 2] = np.nan
    values[np.arange(len(values)) % 4 > 0, 3] = np.nan
    values[:, 4] = 21 + np.random.default_rng(1).normal(0, 0.1, len(values)) + 2 * (DAY_OF > 15)
    assert drifts(values).is_empty()
    assert harness.run(PeerSettings(), fleet(values)).filter(sensor="s4")["score"].count() == 0


def test_counters_angles_and_nights_of_zero():
    late, rng = DAY_OF > 12, np.random.default_rng(0)
    sun = np.maximum(np.sin(2 * np.pi * DAY_OF), 0) * np.repeat(rng.uniform(0.4, 1, DAYS), PER_DAY)
    power = sun[:, None] * rng.uniform(500, 900, 6) * rng.normal(1, 0.02, (len(sun), 6))
    power[late, 0] *= 0.6
    vanes = 20 * weather(6)[:, :1] + rng.normal(0, 5, (len(sun), 6))
    vanes[late, 0] += 40
    for values in (power, power.cumsum(axis=0), vanes % 360):
        assert drifts(values)["sensor"].to_list() == ["s0"]


def test_a_sensor_that_was_always_weak_needs_alike():
    values = weather(1) + np.random.default_rng(1).normal(0, 0.1, (len(DAY_OF), 7))
    values[:, 0] *= 0.9
    assert drifts(values).is_empty()
    assert drifts(values, alike=True)["sensor"].to_list() == ["s0"]


def test_readings_too_late_for_their_bucket_are_counted():
    node, readings = harness.make(PeerSettings()), fleet(weather(3))
    node.process([Batch(Kind.READING, "in", readings.filter(sensor="s0"))], Clock(START + 2 * HOUR))
    node.process([Batch(Kind.READING, "in", readings.filter(sensor="s1")[:20])], Clock(START + 2 * HOUR))
    assert node.counts["left out: too late for their bucket"] == 8


def excursion(sensors, among, wired=True):
    values = weather(among)
    values[:, :sensors] += 25 * np.interp(DAY_OF, [20, 20.04, 20.08, 20.12], [0, 1, 1, 0])[:, None]
    nodes = {
        "detect": {"type": "detect.auto", "wires": ["incidents"]},
        **({"peers": {"type": "detect.peers", "wires": ["incidents"]}} if wired else {}),
        "incidents": {"type": "incidents"},
    }
    records = records_of(fleet(values), nodes, "incidents")
    return records.filter(pl.col("start").is_between(START + 20 * DAY, START + 20.2 * DAY), state="closed")


def test_an_excursion_is_info_if_shared_and_the_sensors_fault_if_alone():
    assert excursion(4, 4, wired=False)["severity"].to_list() == ["warning"] * 4
    assert excursion(4, 4).select("severity", "cause").rows() == [("info", "process")] * 4
    assert excursion(1, 4).select("severity", "cause").rows() == [("warning", "sensor")]


def test_a_storm_over_500_sensors_is_one_incident():
    assert excursion(500, 500).select("sensor", "severity", "cause").rows() == [("*", "info", "process")]


def test_slow_faults_in_real_fleets_are_found(data_dir):
    readings = neighbours.fleet("beijing")
    trials = [neighbours.trial(readings, seed) for seed in range(4)]
    assert pl.concat(faults for faults, _ in trials)["delay"].is_not_null().mean() >= 0.8
    assert np.mean([false for _, false in trials]) / neighbours.sensor_weeks(readings) < 0.1


def test_the_weak_inverters_lead_the_ranking(data_dir):
    ranking = health(harness.run(PeerSettings(alike=True), neighbours.fleet("solar")).lazy())
    assert set(ranking["sensor"][:2]) == {"bvBOhCH3iADSZry", "1BY6WEcLGh8j5v7"}


@pytest.mark.parametrize("wide", [False, True])
def test_scan_finds_and_ranks_a_drifting_sensor(command, tmp_path, wide):
    values = weather(5)
    values[DAY_OF > 10, 3] += 3
    times = pl.Series("time", START + 15 * MINUTE * np.arange(len(values))).cast(pl.Datetime("ns"))
    table = pl.DataFrame(values.round(2), [f"room{i}" for i in range(5)]).insert_column(0, times)
    (table if wide else table.unpivot(index="time", variable_name="sensor")).write_csv(tmp_path / "r.csv")
    result = command("scan", "r.csv", "--peers", "--report", "r.html")
    assert "room3" in result.out.split("the worst first:\n")[-1].splitlines()[0]
    assert "a steady offset" in result.out
    page = (tmp_path / "r.html").read_text()
    assert "<h2>Health</h2>" in page and "against its neighbours" in page
