import itertools
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest
from pydantic import ValidationError

from benchmarks import synthetic
from benchmarks.incidents import sofia_readings
from oddflow.evaluation.scores import runs
from oddflow.methods.auto.parameters import WARM_UP
from oddflow.node import harness
from oddflow.node.base import Clock
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.records.times import DAY, HOUR, MINUTE, SECOND
from oddflow.specs.auto import AutoSettings


def judge(values, times=None, timezone="UTC", **settings):
    return harness.run(AutoSettings(**settings), harness.series(values, times), timezone=timezone)


def flagged(verdicts):
    return np.flatnonzero(verdicts["outlier"].to_numpy()).tolist()


def events(verdicts):
    return int((np.diff(flagged(verdicts), prepend=-100) > 24).sum())


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(20, 1, count)


def test_scores_are_empty_while_warming_up():
    scored = judge(noise(100))["score"].is_not_null().to_list()
    assert scored == [False] * WARM_UP + [True] * (100 - WARM_UP)


@pytest.mark.parametrize("kind", synthetic.CLEAN)
def test_clean_series_settle_and_stay_in_their_band(kind):
    times, values = synthetic.CLEAN[kind](np.random.default_rng(1), 20_000)
    verdicts = judge(values, times)[WARM_UP:]
    outside = ~verdicts["value"].is_between(verdicts["lower"], verdicts["upper"])
    assert events(verdicts[2000:]) <= (6 if kind in ("heavy tails", "skewed") else 3)
    assert outside.mean() < 0.01
    assert verdicts["outlier"].filter(outside).all()
    assert (
        verdicts.select(pl.col("score", "expected", "lower", "upper").is_finite().all()).row(0) == (True,) * 4
    )


@pytest.mark.parametrize("fault", ["spike", "shift", "noise", "stuck"])
def test_nine_in_ten_plain_faults_are_found(fault):
    found = []
    for base, seed in itertools.product(synthetic.ORDINARY, range(4)):
        times, values, labels = synthetic.faulty(fault, base, np.random.default_rng(seed), 4000)
        outliers = judge(values, times)["outlier"].to_numpy()
        found += [outliers[first : last + 1].any() for first, last in runs(labels)]
    assert np.mean(found) >= 0.9


def test_the_band_is_made_before_the_reading_is_seen():
    values, bands = noise(400), set()
    for last in (20.0, 23.0, 500.0):
        values[-1] = last
        bands.add(judge(values).select("expected", "lower", "upper").row(-1))
    assert len(bands) == 1


@pytest.mark.parametrize("period", [40, 150, 300])
@pytest.mark.parametrize("shape", synthetic.MISSHAPEN)
def test_an_odd_period_of_a_periodic_signal_is_found_by_its_shape(shape, period):
    times, values, labels = synthetic.misshapen(shape, period, np.random.default_rng(1))
    first, last = runs(labels)[0]
    assert "pattern" in judge(values, times)["kind"][first : last + period]
    assert not judge(values, times, lean=True)["outlier"][first : last + period].any()


def test_a_forecast_that_keeps_being_set_aside_stays_finite():
    rng = np.random.default_rng(0)
    values = np.repeat(
        rng.choice([0, 1e-9, 1, 1e9], 3000), rng.choice([1, 1, 2, 400], 3000, p=[0.5, 0.3, 0.19, 0.01])
    )
    assert judge(values)[WARM_UP:].select(pl.col("score", "expected").is_finite().all()).row(0) == (
        True,
        True,
    )


@pytest.mark.parametrize("factor", [1, -1, 1e-100, 1e100])
def test_each_spike_of_a_short_series_is_flagged_alone(factor):
    values = noise(300)
    values[[120, 180, 240]] += 10
    verdicts = judge(values * factor)
    assert flagged(verdicts) == [120, 180, 240]
    assert verdicts["kind"].drop_nulls().to_list() == ["spike"] * 3


def test_spikes_on_a_flat_line_do_not_become_its_resolution():
    values = np.full(900, 20.0)
    values[[300, 600]] = 80
    assert flagged(judge(values)) == [300, 600]


def test_a_lasting_shift_soon_becomes_normal():
    values = noise(1500)
    values[500:] += 12
    values[900] += 10
    verdicts = judge(values)
    assert verdicts["kind"][500:503].to_list() == ["spike", "shift", "shift"]
    assert [row for row in flagged(verdicts) if not 500 <= row < 600] == [900]
    assert verdicts["expected"][510] == pytest.approx(32, abs=2)


def test_a_burst_of_noise_is_named():
    values = noise(1000)
    values[600:700] += np.random.default_rng(1).normal(0, 6, 100)
    assert judge(values)["kind"][600:700].drop_nulls().mode().to_list() == ["noise"]


def test_a_frozen_value_is_stuck_for_as_long_as_it_lasts():
    values = noise(9000)
    values[500:8000] = values[499]
    verdicts = judge(values)
    assert verdicts["kind"][515:8000].unique().to_list() == ["stuck"]
    assert not verdicts["outlier"][8001:].any()


def test_a_constant_with_an_early_glitch_is_not_stuck():
    values = np.full(20_000, 7.0)
    values[20] = 900
    assert flagged(judge(values)) == []


def test_garbage_does_not_hide_later_faults():
    values = noise(3000)
    values[1000:1100] = np.random.default_rng(1).uniform(0, 8000, 100)
    values[2500] += 15
    assert 2500 in flagged(judge(values))


def workdays(days, first=synthetic.START, zone="UTC"):
    """A load that is on from 08:00 to 18:00 by the local clock."""
    times = first + np.arange(days * 96) * 15 * MINUTE
    hours = np.array([datetime.fromtimestamp(time // SECOND, ZoneInfo(zone)).hour for time in times])
    return times, noise(len(times)) + 30 * ((hours >= 8) & (hours < 18))


def test_a_day_that_stays_at_the_night_level_breaks_the_pattern():
    times, values = workdays(12)
    values[960:1056] = noise(96, seed=1)
    verdicts = judge(values, times)
    assert set(verdicts["kind"][500:].drop_nulls()) == {"pattern"}
    assert 960 + 32 <= flagged(verdicts[500:])[0] + 500 < 960 + 40


def test_the_rhythm_follows_the_local_clock_across_daylight_saving():
    times, values = workdays(32, zone="Europe/Sofia")  # The clocks go forward on the 28th day.
    local, fixed = judge(values, times, "Europe/Sofia"), judge(values, times, "UTC")
    first_morning = slice(27 * 96 + 20, 27 * 96 + 28)
    assert flagged(local[first_morning]) == []
    assert fixed["score"][first_morning].max() > 1.5 * local["score"][first_morning].max()


def test_a_daily_job_becomes_normal_at_its_own_hour_only():
    times = synthetic.START + np.arange(12 * 288) * 5 * MINUTE
    values = noise(len(times)) + 25 * (times % DAY == 3 * HOUR)
    values[11 * 288 + 150] += 25
    assert flagged(judge(values, times)[6 * 288 :]) == [5 * 288 + 150]


def test_a_jump_across_a_silence_is_a_gap():
    values, times = noise(600), np.arange(600) * MINUTE
    values[400:] += 40
    times[400:] += DAY
    assert judge(values, times)["kind"][400] == "gap"


def test_sensitivity_scales_the_score_and_the_band_and_nothing_else():
    plain, keen = judge(noise(400))[WARM_UP:], judge(noise(400), sensitivity=3)[WARM_UP:]
    assert keen["score"].to_numpy() == pytest.approx(3 * plain["score"].to_numpy())
    assert keen["expected"].equals(plain["expected"])
    assert (keen["upper"] < plain["upper"]).all()
    outside = ~keen["value"].is_between(keen["lower"], keen["upper"])
    assert outside.any()
    assert keen["outlier"].filter(outside).all()


def test_a_change_makes_the_series_relearn_its_noise():
    values = noise(1200)
    values[600:] = 20 + 8 * (values[600:] - 20)
    readings = harness.series(values)
    change = readings[620].with_columns(distance=1.0)
    told = harness.run(AutoSettings(), readings, Batch(Kind.CHANGE, "drift", change))
    assert judge(values)["outlier"][630:].sum() > 20
    assert told["outlier"][630:].sum() == 0


@pytest.mark.parametrize("learn_for", [400, "400m"])
def test_a_held_baseline_never_gets_used_to_a_drift(learn_for):
    values = noise(6000) + np.clip(np.arange(6000) - 1000, 0, 4000) / 800
    held = judge(values, learn_for=learn_for)
    assert held["score"].is_null().to_list() == [True] * 400 + [False] * 5600
    assert not held["outlier"][:1000].any()
    assert held["kind"][5000:].unique().to_list() == ["shift"]
    assert held["expected"][-1] == pytest.approx(20, abs=0.3)
    assert not judge(values)["outlier"][5000:].any()


def test_a_held_baseline_includes_the_daily_cycle():
    times, values = synthetic.CLEAN["strong daily cycle"](np.random.default_rng(1), 8000)
    values[3000:] += 12
    held = judge(values, times, learn_for="7d")
    assert not held["outlier"][:3000].any()
    assert held["outlier"][7000:].all()


@pytest.mark.parametrize("learn_for", [0, 10, "0s", "soon"])
def test_learn_for_must_be_usable(learn_for):
    with pytest.raises(ValidationError, match="must be"):
        AutoSettings(learn_for=learn_for)


def pump(count):
    """Flow, pressure and current follow one load; the fourth field is constant and the fifth unrelated."""
    rng = np.random.default_rng(2)
    related = rng.normal(size=(count, 1)) * [1, 2, -3] + rng.normal(0, 0.1, (count, 3)) + 50
    return np.column_stack([related, np.ones(count), noise(count)])


@pytest.mark.parametrize("learn_for", [None, 300])
def test_joint_finds_the_field_that_stops_agreeing(learn_for):
    values = pump(3000)
    values[1000, 1] += 1.5
    values[2000:2040, 0] += 0.5
    verdicts = judge(values, joint=True, learn_for=learn_for)
    assert verdicts.height == 3000
    assert verdicts.select("field", "kind").row(1000) == ("f1", "pattern")
    assert verdicts["expected"][1000] == pytest.approx(values[1000, 1] - 1.5, abs=0.4)
    assert verdicts["outlier"][2010:2040].all()
    assert all(row == 1000 or 2000 <= row < 2060 for row in flagged(verdicts))
    assert not judge(values)["outlier"][5 * 1000 : 5 * 1001].any()


@pytest.mark.parametrize(
    "settings", [{"joint": True}, {"learn_for": "2h"}, {"joint": True, "learn_for": 100}]
)
def test_batches_and_restores_do_not_change_verdicts(settings):
    values = pump(500)
    values[300:, 1] += 4
    readings = pl.concat([harness.series(values[:, :2], sensor="a"), harness.series(values, sensor="b")])
    readings = readings.sort("time", maintain_order=True)
    chosen, parts = AutoSettings(**settings), []
    node = harness.make(chosen)
    for part in readings.iter_slices(7 * 37):
        parts.append(node.process([Batch(Kind.READING, "in", part)], Clock(part["time"].max())))
        state, node = node.snapshot(), harness.make(chosen)
        node.restore(state)
    assert pl.concat(parts).equals(harness.run(chosen, readings))


def bytes_per_sensor(readings, **settings):
    node = harness.make(AutoSettings(**settings))
    node.process([Batch(Kind.READING, "input", readings)], Clock(0))
    return sum(table.nbytes for table in node.tables.values()) / readings["sensor"].n_unique()


@pytest.mark.parametrize(("lean", "most"), [(False, 8000), (True, 1500)])
def test_all_state_of_a_series_is_small(lean, most):
    readings = pl.concat(harness.series([1.0], sensor=str(sensor)) for sensor in range(100))
    assert most / 2 < bytes_per_sensor(readings, lean=lean) < most


def test_one_wide_sensor_does_not_widen_the_state_of_all():
    pairs = pl.concat(harness.series([[1.0, 2.0]], sensor=str(sensor)) for sensor in range(300))
    wide = harness.series(np.ones((1, 60)), sensor="wide")
    assert bytes_per_sensor(pl.concat([pairs, wide]), joint=True) < 1.3 * bytes_per_sensor(pairs, joint=True)


@pytest.mark.parametrize("before", [False, True])
def test_lean_can_be_switched_without_a_new_warm_up(before):
    readings, first = harness.series(noise(3000)), harness.make(AutoSettings(lean=before))
    harness.step(first, [Batch(Kind.READING, "in", readings[:1000])], Clock(0))
    second = harness.make(AutoSettings(lean=not before))
    second.restore(first.snapshot())
    verdicts = harness.step(second, [Batch(Kind.READING, "in", readings[1000:])], Clock(0))
    assert verdicts["score"].is_between(0, 1).sum() == 2000
    assert second.units["costly"].shape == (1, int(before))


def test_the_dead_sofia_sensor_is_flagged_from_its_fall(data_dir):
    verdicts = harness.run(AutoSettings(), sofia_readings("2040"))
    dead = verdicts.filter(field="temperature", value=-145.12)
    assert dead.height == 3741
    assert dead["outlier"].all()
    assert dead["kind"][50:].unique().to_list() == ["stuck"]
