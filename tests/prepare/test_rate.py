import numpy as np
import polars as pl
import pytest

from oddflow.node import harness
from oddflow.node.base import Clock
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.records.times import DAY, MIN_TIME, MINUTE, SECOND
from oddflow.specs.prepare import Rate


def rates(values, minutes=None):
    """Rates per minute by minute, the same whether readings come together or one by one, and the counts."""
    readings = harness.series(values, np.array(minutes or range(len(values))) * MINUTE)
    results = []
    for size in (1, len(values)):
        node = harness.make(Rate(per="1m"))
        parts = [
            node.process([Batch(Kind.READING, "in", part)], Clock(MIN_TIME))
            for part in readings.iter_slices(size)
        ]
        results.append(pl.concat(parts))
    assert results[0].equals(results[1])
    assert results[1].height + node.counts.total() == len(values)
    return {time // MINUTE: value for time, value in results[1].select("time", "value").rows()}, node.counts


def test_uneven_steps():
    assert rates([100, 110, 110, 140], [0, 1, 2, 5])[0] == {1: 10, 2: 0, 5: 10}


@pytest.mark.parametrize(
    ("values", "missing", "reason"),
    [
        ([1000, 1010, 1020, 3, 13, 23], [3], "counter reset or fell"),
        ([65510, 65520, 65530, 4, 14, 24], [3], "counter reset or fell"),
        ([0, 10, 20, 1, 11, 21, 31], [3], "counter reset or fell"),
        ([1000, 1010, 1020, 0, 1040, 1050], [3], "counter reset or fell"),
        ([1000, 1010, 1020, 1019, 1040, 1050], [3], "counter reset or fell"),
        ([1000, 1010, 1020, 5, 0, 1050, 1060], [3, 4], "counter reset or fell"),
        ([4e9, 1010, 1020, 1030], [1], "counter reset or fell"),
        ([1000, 1010, 1020, 4e9, 1040, 1050], [3], "counter leapt"),
    ],
)
def test_resets_and_glitches_give_no_false_rate(values, missing, reason):
    found, counts = rates(values)
    assert found == {minute: 10 for minute in range(1, len(values)) if minute not in missing}
    assert counts[f"dropped: {reason}"] == len(missing)


def test_a_long_dropout_to_zero_ends_without_a_spike():
    assert rates([1000, 1010, 1020, 0, 0, 0, 1060])[0] == {1: 10, 2: 10, 4: 0, 5: 0, 6: 10}


def test_a_real_burst_is_reported_with_the_next_reading():
    assert rates([0, 1, 2, 5002, 5004, 5005])[0] == {1: 1, 2: 1, 4: 2501, 5: 1}


def test_invalid_values_pass_and_are_not_differenced():
    assert rates([0, 10, -9999, float("inf"), 40])[0] == {1: 10, 2: -9999, 3: float("inf"), 4: 10}


def test_late_and_duplicate_readings_are_counted():
    found, counts = rates([0, 20, 40, 40, 10, 50], [0, 2, 4, 4, 1, 5])
    assert found == {2: 10, 4: 10, 5: 10}
    assert counts["dropped: late reading"] == counts["dropped: duplicate reading"] == 1


def test_a_time_far_in_the_future_does_not_stop_the_rest():
    found, _ = rates([0, 10, 20, 30, 40], [0, 1, 900 * DAY // MINUTE, 3, 4])
    assert found[4] == 10


def test_other_fields_pass_unchanged():
    readings = harness.series([[0, 5], [6, 4]], fields=["energy", "temp"], every=2 * SECOND)
    given = harness.run(Rate(fields="energy"), readings)
    assert given.select("field", "value").rows() == [("temp", 5), ("energy", 3), ("temp", 4)]
