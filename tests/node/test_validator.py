"""What all detectors do with readings as they come."""

import numpy as np
import polars as pl
import pytest

from oddflow.flows.registry import node_types
from oddflow.methods.detector import Detector, Scores
from oddflow.node import harness
from oddflow.node.base import Clock
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.records.times import DAY, MINUTE
from oddflow.specs.detector import DetectorSettings


class Echo(Detector):
    """Shows what it was given: the sum of a reading as `expected`, and the readings of this life as `upper`."""

    def __init__(self, settings, context):
        super().__init__(settings, context, settings.joint)
        self.units.declare("count", np.int64)

    def score(self, readings):
        scores = Scores.blank(len(readings))
        scores.score = 0.5 * readings.sensitivity
        scores.expected = readings.values.sum(axis=1) if self.joint else readings.values
        for i, row in enumerate(readings.rows):
            self.units["count"][row] = 1 if readings.restart[i] else self.units["count"][row] + 1
            scores.upper[i] = self.units["count"][row]
        return scores


class EchoSettings(DetectorSettings):
    implementation = f"{__name__}:Echo"
    joint: bool = False


def at_minutes(minutes, **settings):
    return harness.run(
        EchoSettings(**settings), harness.series(np.ones(len(minutes)), np.array(minutes) * MINUTE)
    )


def test_late_and_duplicate_readings_are_marked_and_not_scored():
    verdicts = at_minutes([1, 2, 5, 5, 3, 6])
    assert verdicts["kind"].to_list() == [None, None, None, "duplicate", "late", None]
    assert verdicts["upper"].to_list() == [1, 2, 3, None, None, 4]
    assert not verdicts["outlier"].any()


def test_one_time_far_in_the_future_does_not_make_the_rest_late():
    assert at_minutes([1, 2, 3, 10**7, 4, 5, 2])["kind"].to_list() == [*[None] * 6, "late"]


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, -9999, 1e300, 101])
def test_impossible_values_are_invalid_outliers(value):
    verdicts = harness.run(EchoSettings(valid_range=(None, 100)), harness.series([1, value, 1]))
    assert verdicts["kind"].to_list() == [None, "invalid", None]
    assert verdicts["outlier"].to_list() == [False, True, False]
    assert verdicts["upper"].to_list() == [1, None, 2]


def test_the_last_matching_override_wins():
    overrides = [{"sensors": "hall*", "sensitivity": 4}, {"sensors": "hall [2]", "valid_range": [5, 6]}]
    readings = pl.concat(harness.series([1], sensor=name) for name in ("roof", "hall 2", "hall [2]"))
    verdicts = harness.run(EchoSettings(overrides=overrides), readings)
    assert verdicts.select("score", "kind").rows() == [(0.5, None), (2, "spike"), (10, "invalid")]


def test_a_change_restarts_the_next_valid_reading():
    readings = harness.series([1, 1, np.nan, 1, 1])
    change = Batch(Kind.CHANGE, "drift", readings[1].with_columns(distance=1.0))
    assert harness.run(EchoSettings(), readings, change)["upper"].to_list() == [1, 2, None, 1, 2]


def test_a_sensor_that_returns_after_eviction_starts_afresh():
    readings = harness.series([1, 1, 1, 1], np.array([0, 1, 4, 5]) * DAY)
    assert harness.run(EchoSettings(), readings, evict_after=2 * DAY)["upper"].to_list() == [1, 2, 1, 2]


def test_joint_readings_hold_a_missing_field_and_start_anew_with_a_new_one():
    whole = harness.series([[1, 10, 100], [2, 20, 200], [3, 30, 300], [4, 40, 400]])
    readings = whole.filter(~pl.col("value").is_in([100.0, 200.0, 20.0, 300.0]))
    node = harness.make(EchoSettings(joint=True))
    verdicts = node.process([Batch(Kind.READING, "in", readings)], Clock(0))
    assert verdicts.select("expected", "upper").rows() == [(11, 1), (12, 2), (33, 3), (444, 1)]
    assert node.counts.total() == readings.height


def test_fields_beyond_the_limit_are_left_out_with_a_warning(caplog):
    assert harness.run(EchoSettings(joint=True), harness.series(np.ones((1, 65)))).height == 1
    assert "more than 64 fields" in caplog.text


def test_changes_further_apart_than_evict_after_each_restart_in_any_batch():
    readings = harness.series([1, 1, 1, 1, 1, *[np.nan] * 3, 1, 1], every=DAY)
    changes = readings[[1, 4]].with_columns(distance=1.0)
    for size in (1, 10):
        node, counts = harness.make(EchoSettings(), evict_after=2 * DAY), []
        for part in readings.iter_slices(size):
            own = changes.join(part, on="time", how="semi")
            batches = [Batch(Kind.READING, "in", part), Batch(Kind.CHANGE, "drift", own)]
            counts += node.process(batches, Clock(0))["upper"].drop_nulls().to_list()
            for table in node.tables.values():
                table.evict(part["time"][-1])
        assert counts == [1, 2, 1, 2, 3, 1, 2]


def test_a_sensor_that_returns_after_eviction_does_not_overtake_its_mailbox():
    settings = node_types()["detect.pca"](train_size=20, swap_after=0)
    times = np.concatenate([np.arange(30), 1000 + np.arange(10)]) * MINUTE
    readings = harness.series(np.random.default_rng(0).normal(size=(40, 2)), times)
    assert harness.run(settings, readings, evict_after=60 * MINUTE)["time"].to_list() == times.tolist()
