from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.records.times import MIN_TIME, MINUTE
from oddflow.specs.incidents import IncidentSettings
from tests.incidents.helpers import Runtime, calm, changes, fleet, predictions

SETTINGS = IncidentSettings(
    close_after=8, mute=[{"sensors": "s1*", "start": "2024-10-04 01:00", "stop": "2024-10-04 02:50"}]
)


def troubled_fleet(rng, sensors=40, minutes=400):
    """Two detectors, changes and warnings, with lone faults and faults of most of the fleet."""
    values = calm((minutes, sensors))
    for number in range(70):
        start, length = rng.integers(20, minutes), rng.integers(1, 60)
        who = rng.random(sensors) < rng.uniform(0.3, 1) if number < 6 else rng.integers(sensors)
        values[start : start + length, who] = rng.choice([np.inf, np.inf, np.nan, 35, -145])
    offsets = rng.integers(MINUTE, size=sensors) * rng.integers(2)
    first, second = fleet(values, offsets), fleet(np.roll(values, 2, axis=0), offsets).with_columns(key="sid")
    rows = [np.sort(rng.choice(first.height, 60, replace=False)) for _ in range(2)]
    return [
        Batch(Kind.VERDICT, "one", first),
        Batch(Kind.VERDICT, "other", second),
        changes(first, rows[0]),
        predictions(first, rows[1]),
    ]


@pytest.mark.parametrize("seed", range(4))
def test_records_do_not_depend_on_batches_lags_shards_or_restarts(seed):
    rng = np.random.default_rng(seed)
    inputs, evict_after = troubled_fleet(rng), [None, 30 * MINUTE][seed % 2]
    end = max(batch.frame["time"].max() for batch in inputs)
    expected = Runtime(SETTINGS, evict_after=evict_after).step(inputs, end, final=True)
    assert {"gap", "change", "warning", "invalid"} <= set(expected["kind"])
    assert "*" in expected["sensor"]
    assert not expected.select("id", "state", "severity").is_duplicated().any()
    assert expected["time"].is_sorted()

    runtime, given, watermark = Runtime(SETTINGS, 3, evict_after=evict_after), [], MIN_TIME
    while waiting := [batch.frame["time"][0] for batch in inputs if batch.frame.height]:
        # Each input runs ahead by its own amount.
        due = [pl.col("time") <= min(waiting) + int(rng.integers(25 * MINUTE)) for _ in inputs]
        now = [
            replace(batch, frame=batch.frame.filter(test)) for batch, test in zip(inputs, due, strict=True)
        ]
        inputs = [
            replace(batch, frame=batch.frame.filter(~test)) for batch, test in zip(inputs, due, strict=True)
        ]
        if rng.random() < 0.7:
            watermark = min(
                (batch.frame["time"][0] - 1 for batch in inputs if batch.frame.height), default=end
            )
        given.append(runtime.step([now[index] for index in rng.permutation(len(now))], watermark))
        if rng.random() < 0.3:
            runtime = runtime.restarted(int(rng.integers(1, 4)))
    assert_frame_equal(pl.concat([*given, runtime.step([], end, final=True)]), expected, check_exact=True)


def test_sensor_after_sensor_without_a_watermark_gives_the_same():
    frame = troubled_fleet(np.random.default_rng(0))[0].frame
    end, runtime = frame["time"].max(), Runtime()
    given = [runtime.step([part]) for part in frame.partition_by("sensor")]
    assert_frame_equal(
        pl.concat([*given, runtime.step([], end, final=True)]), Runtime().step([frame], end, final=True)
    )
