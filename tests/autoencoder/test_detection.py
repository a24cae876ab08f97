import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from oddflow.node import harness
from oddflow.node.base import Clock
from oddflow.records import frames
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.records.times import MIN_TIME
from oddflow.specs.autoencoder import AutoencoderSettings


def cycle(width, count=1500, seed=0):
    wave = 5 * np.sin(np.arange(count) / 15)[:, None]
    return 20 + wave + np.random.default_rng(seed).normal(0, 0.2, (count, width))


def judge(values, **settings):
    return harness.run(AutoencoderSettings(**settings), harness.series(values))


def flagged(verdicts):
    return verdicts["outlier"].arg_true().to_list()


@pytest.mark.parametrize("width", [1, 2, 5])
def test_a_spike_is_one_outlier_that_names_its_field(width):
    values = cycle(width)
    values[1000, -1] += 30
    verdicts = judge(values)
    assert flagged(verdicts) == [1000]
    name = "value" if width == 1 else f"f{width - 1}"
    assert verdicts.select("field", "value", "kind").row(1000) == (name, values[1000, -1], "spike")


def test_fields_that_disagree_within_their_limits_are_a_pattern():
    values = cycle(3, 3000)
    peak = 2800 + int(values[2800:, 0].argmax())
    values[peak] = 24, 16, 24
    assert judge(values).select("outlier", "field", "kind").row(peak) == (True, "f1", "pattern")


@pytest.mark.parametrize("width", [1, 3])
def test_a_value_leaves_the_band_exactly_when_it_is_flagged(width):
    verdicts = judge(cycle(width), sensitivity=2.5).drop_nulls("score")
    assert 0 < verdicts["outlier"].sum() < verdicts.height
    assert verdicts.select((pl.col("value").is_between("lower", "upper") != pl.col("outlier")).all()).item()


def test_sensitivity_multiplies_the_score():
    np.testing.assert_allclose(judge(cycle(2), sensitivity=2)["score"], 2 * judge(cycle(2))["score"])


@pytest.mark.parametrize("scale", [1e-9, 1e100])
def test_the_unit_does_not_matter(scale):
    np.testing.assert_allclose(judge(cycle(2) * scale)["score"], judge(cycle(2))["score"], rtol=1e-3)


@pytest.mark.parametrize("constant", [[1], [0, 1, 2]])
def test_constant_fields_calibrate_and_their_first_move_is_flagged(constant):
    values = cycle(3)
    values[:, constant] = 7
    values[1200, 1] = 8
    verdicts = judge(values)
    assert verdicts["score"][600:].is_finite().fill_null(False).all()
    assert flagged(verdicts) == [1200]


@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("at", [0, 1, 2, 50, 900])
def test_a_wild_value_does_not_blind_it(width, at):
    values = cycle(width)
    values[at, 0], values[1000, 0] = 1e140, 50
    assert 1000 in flagged(judge(values))


@pytest.mark.parametrize("width", [1, 3])
def test_a_lasting_level_is_flagged_and_then_accepted(width):
    values = cycle(width)
    values[800:] += 100
    found = flagged(judge(values))
    assert found[0] == 800 and found[-1] < 830


def test_identical_readings_teach_nothing():
    values = cycle(2)
    held = np.insert(values, 700, np.tile(values[699], (300, 1)), axis=0)
    assert judge(held)["score"][1000:].equals(judge(values)["score"][700:])


def test_after_a_change_it_starts_afresh():
    readings, node = harness.series(cycle(1)), harness.make(AutoencoderSettings())
    change = readings[699].with_columns(distance=1.0, key="sid").select(frames.SCHEMAS[Kind.CHANGE].keys())
    batches = [Batch(Kind.READING, "in", readings), Batch(Kind.CHANGE, "drift", change)]
    verdicts = node.process(batches, Clock(MIN_TIME))
    assert_frame_equal(verdicts[700:], harness.run(AutoencoderSettings(), readings[700:]))
    assert node.counts["relearned"] == 1


def test_a_wider_sensor_changes_nothing_for_a_narrow_one():
    narrow, node = harness.series(cycle(2)), harness.make(AutoencoderSettings())
    parts = [narrow[:1000], harness.series(cycle(9), sensor="wide"), narrow[1000:]]
    given = pl.concat(node.process([Batch(Kind.READING, "in", part)], Clock(MIN_TIME)) for part in parts)
    assert_frame_equal(given.filter(sensor="s"), judge(cycle(2)), check_exact=True)


def test_a_coarse_field_that_often_flickers_does_not_flood():
    values = cycle(3, 3000)
    values[:, 0] = 32 + np.random.default_rng(1).normal(0, 0.003, 3000)
    values[::10, 0] += 1
    assert judge(values)["outlier"][1000:].mean() < 0.01
