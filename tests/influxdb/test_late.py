"""Every point that reaches InfluxDB is given once and in its series' order, or counted with its reason."""

import time

import numpy as np
import polars as pl
import pytest

from oddflow.connectors.influxdb.catch_up import BEHIND_NEWER, TOO_LATE
from oddflow.node import harness
from oddflow.node.base import Context, build
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.records.times import DAY, HOUR, MINUTE, SECOND
from oddflow.specs.auto import AutoSettings
from oddflow.specs.incidents import IncidentSettings
from tests.contract.test_processors import stored
from tests.influxdb.test_source import follow, following


def points(sensor, times, spike_at=None):
    values = np.random.default_rng(0).normal(20, 0.1, len(times)) + 30 * (times == spike_at)
    return [f"m,id={sensor} v={value} {at}" for at, value in zip(times, values, strict=True)]


def until_counted(node):
    deadline = time.monotonic() + 30
    while not node.counts:
        assert time.monotonic() < deadline
        assert node.read().readings.is_empty()
    return dict(node.counts)


def test_a_backlog_is_scored_its_fault_found_and_its_silence_closed(influxdb, bucket):
    now = time.time_ns()
    times = np.arange(now - 6 * HOUR, now - 5 * SECOND, MINUTE)
    early = times < now - 3 * HOUR
    influxdb.write(bucket, points("prompt", times) + points("away", times[early]))
    source, detector = following(influxdb, bucket, start="-7h", lateness="1s"), harness.make(AutoSettings())
    shard, merger = harness.make(IncidentSettings()), build(IncidentSettings(), Context(), merger=True)

    def run(count):
        records, deadline = [], time.monotonic() + 60
        while count > 0 or source.memory["position"] < now - 2 * SECOND:
            assert time.monotonic() < deadline
            chunk = source.read()
            count, clock = count - chunk.readings.height, chunk.clock
            verdicts = detector.process([Batch(Kind.READING, "in", chunk.readings)], clock)
            events = shard.process([Batch(Kind.VERDICT, "detect", verdicts)], clock)
            records.append(merger.process([Batch(Kind.INCIDENT, "shards", events)], clock))
        return pl.concat(records).select("sensor", "kind", "state").rows()

    assert run(len(times) + early.sum()) == [("away", "gap", "open")]
    influxdb.write(bucket, points("away", times[~early], spike_at=times[-60]))
    assert run((~early).sum()) == [
        ("away", "gap", "closed"),
        ("away", "spike", "open"),
        ("away", "spike", "closed"),
    ]
    assert detector.counts["late"] == 0


def test_no_sensor_is_called_silent_before_its_delay_can_be_known(influxdb, bucket):
    influxdb.write(bucket, points("slow", np.array([time.time_ns() - 100 * SECOND])))
    node = following(influxdb, bucket, lateness="1s")
    follow(node, 1)
    assert node.read().clock.silent_until < time.time_ns() - 110 * SECOND


def test_a_point_behind_a_newer_one_is_counted(influxdb, bucket):
    now = time.time_ns()
    influxdb.write(bucket, points("a", np.array([now - 9 * SECOND, now - 3 * SECOND])))
    node = following(influxdb, bucket, start="-20s", lateness="100ms")
    follow(node, 2)
    influxdb.write(bucket, points("a", np.array([now - 6 * SECOND])))
    assert until_counted(node) == {f"dropped: {BEHIND_NEWER}": 1}


def test_a_point_later_than_catch_up_is_counted(influxdb, bucket, caplog):
    now = time.time_ns()
    influxdb.write(bucket, points("a", np.array([now - 2 * SECOND])))
    node = following(influxdb, bucket, start="-30s", lateness="100ms", catch_up="10s")
    follow(node, 1)
    influxdb.write(bucket, points("b", np.array([now - 25 * SECOND])))
    assert until_counted(node) == {f"dropped: {TOO_LATE}": 1}
    assert "Raise `catch_up`, which is 10s" in caplog.text


@pytest.mark.parametrize("seed", range(2))
def test_with_random_delays_backlogs_and_kills_every_point_is_given_once_and_in_order(influxdb, bucket, seed):
    rng, now = np.random.default_rng(seed), time.time_ns()
    start = now - np.array([0, 0, 5 * SECOND, MINUTE, HOUR, 2 * DAY] * 3)
    written = dict.fromkeys(range(len(start)), 0)
    settings = {"start": "-3d", "lateness": "200ms", "batch_size": 60}
    node = following(influxdb, bucket, **settings)
    given, checkpoint = [], (None, 0)
    for _ in range(25):
        for sensor in rng.choice(len(start), 6, replace=False):
            end = time.time_ns() - int(rng.choice([0, 0.5, 3]) * SECOND)
            if end > start[sensor]:
                times = np.linspace(start[sensor], end, rng.integers(2, 30), dtype=np.int64, endpoint=False)
                influxdb.write(bucket, points(sensor, np.unique(times)))
                start[sensor], written[sensor] = end, written[sensor] + len(np.unique(times))
        given += [node.read().readings for _ in range(3)]
        if (chance := rng.random()) < 0.3:
            checkpoint = stored(node.snapshot()), len(given)
        elif chance < 0.45 and checkpoint[1]:
            node, given = (
                following(influxdb, bucket, stored(checkpoint[0]), **settings),
                given[: checkpoint[1]],
            )
    missing = sum(written.values()) - sum(map(len, given))
    readings = pl.concat([*given, follow(node, missing)])
    assert dict(readings["sensor"].cast(int).value_counts().rows()) == {k: v for k, v in written.items() if v}
    assert readings.select((pl.col("time").diff().over("sensor") > 0).all()).item()
    assert not node.counts
