from datetime import datetime

import numpy as np
import polars as pl
import pytest
from pydantic import ValidationError

from oddflow.node import harness
from oddflow.node.base import Clock
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.records.times import DAY, HOUR, MIN_TIME, MINUTE, SECOND
from oddflow.specs.prepare import Resample


def at_minutes(minutes, values, **options):
    return harness.series(values, np.array(minutes) * MINUTE, **options)


def feed(node, readings, watermark=MIN_TIME, final=False):
    batches = [] if readings is None else [Batch(Kind.READING, "in", readings)]
    given = node.process(batches, Clock(watermark, final))
    return [
        (time // MINUTE, field, value) for time, field, value in given.select("time", "field", "value").rows()
    ]


@pytest.mark.parametrize("aggregate", ["mean", "min", "max", "sum", "first", "last", "count"])
@pytest.mark.parametrize("size", [37, 1000])
def test_agrees_with_a_group_by_and_keeps_its_promises(aggregate, size):
    random = np.random.default_rng(1)
    readings = pl.concat(
        harness.series(random.normal(size=(150, 2)), random.integers(1, 200, 150).cumsum() * SECOND, sensor)
        for sensor in "abc"
    )
    readings = readings.filter(random.random(900) < 0.8).sort("time", maintain_order=True)
    node, parts, promised = harness.make(Resample(every="5m", aggregate=aggregate)), [], MIN_TIME
    for index, part in enumerate(readings.iter_slices(size), 1):
        clock = Clock(part["time"][-1] - 1, final=index * size >= readings.height)
        parts.append(node.process([Batch(Kind.READING, "in", part)], clock).with_columns(step=index))
        assert (parts[-1]["time"] > promised).all()
        promised = (
            clock.watermark if node.held_since() is None else min(clock.watermark, node.held_since() - 1)
        )
    given = pl.concat(parts)

    keys = ["time", "sensor", "field"]
    expected = readings.with_columns(pl.col("time") // (5 * MINUTE) * (5 * MINUTE))
    expected = expected.group_by(keys).agg(getattr(pl.col("value"), aggregate)()).sort(keys)
    assert given.sort(keys).select(keys).equals(expected.select(keys))
    np.testing.assert_allclose(given.sort(keys)["value"], expected["value"], atol=1e-12)
    assert given.select((pl.col("step").n_unique().over("sensor", "time") == 1).all()).item()
    assert given.select((pl.col("time").diff().over("sensor") >= 0).all()).item()
    assert given.height + node.counts.total() == readings.height


def test_the_watermark_ends_a_silent_sensors_interval():
    node = harness.make(Resample(every="10m"))
    assert feed(node, at_minutes([11, 12], [1, 3]), 20 * MINUTE - 2) == []
    assert node.held_since() == 10 * MINUTE
    assert feed(node, None, 20 * MINUTE - 1) == [(10, "value", 2)]
    assert feed(node, at_minutes([13], [9]), 35 * MINUTE) == []
    assert node.held_since() == 30 * MINUTE
    assert node.counts["dropped: late reading"] == 1


def test_one_field_moving_on_ends_the_others():
    node = harness.make(Resample(every="10m"))
    feed(node, at_minutes([1], [[1, 2]], fields=["a", "b"]))
    assert feed(node, at_minutes([10], [5], fields=["b"])) == [(0, "a", 1), (0, "b", 2)]


def test_invalid_values_never_enter_a_mean():
    node = harness.make(Resample(every="10m"))
    readings = at_minutes([0, 1, 2, 3, 10, 11], [np.nan, 2, -9999, 4, -9999, -9999])
    assert feed(node, readings, final=True) == [(0, "value", 3), (10, "value", -9999)]
    assert node.counts["dropped: invalid value"] == 3


def test_a_constant_stays_exactly_constant():
    given = harness.run(Resample(every="7m"), harness.series([0.1] * 100))
    assert set(given["value"]) == {0.1}


@pytest.mark.parametrize("size", [1, 9])
def test_a_time_far_in_the_future_is_dropped(size):
    node = harness.make(Resample(every="10m"))
    readings = at_minutes([0, 1, 900 * DAY // MINUTE, 10, 11, 20], [1, 1, 7, 2, 2, 3])
    given = [row for part in readings.iter_slices(size) for row in feed(node, part)] + feed(
        node, None, final=True
    )
    assert given == [(0, "value", 1), (10, "value", 2), (20, "value", 3)]
    assert node.counts["dropped: time far in the future"] == 1


def test_eviction_never_splits_an_interval():
    given = harness.run(
        Resample(every="1h", aggregate="sum"), at_minutes([0, 50, 300], [1, 2, 4]), evict_after=MINUTE
    )
    assert given["value"].to_list() == [3, 4]


@pytest.mark.parametrize(
    ("zone", "start", "hours"),
    [
        ("Europe/Berlin", "2024-03-30T00:00+01:00", [24, 23, 24]),
        ("America/Santiago", "2024-09-07T00:00-04:00", [24, 23, 24]),
    ],
)
def test_days_follow_the_flows_time_zone(zone, start, hours):
    times = int(datetime.fromisoformat(start).timestamp()) * SECOND + np.arange(sum(hours)) * HOUR
    given = harness.run(
        Resample(every="1d", aggregate="count"), harness.series(times * 0, times), timezone=zone
    )
    assert given["value"].to_list() == hours
    assert given["time"].to_list() == list(times[[0, 24, 47]])


def test_an_empty_interval_is_refused():
    with pytest.raises(ValidationError, match="greater than 0"):
        Resample(every="0s")
