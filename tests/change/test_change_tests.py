import math

import numpy as np
import polars as pl
import pytest
from pydantic import ValidationError
from sklearn.decomposition import PCA

from benchmarks import tran
from benchmarks.incidents import sofia_readings
from oddflow.connectors.simulator.source import labels
from oddflow.methods.change import histograms, trend
from oddflow.node import harness
from oddflow.node.base import Clock
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.records.times import DAY, MIN_TIME, MINUTE, SECOND
from oddflow.specs.change import AvgSettings, DlisSettings
from oddflow.specs.simulate import SimulateIn

both = pytest.mark.parametrize("test", [DlisSettings, AvgSettings])


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def found(settings, values, every=MINUTE):
    readings = harness.series(values, np.arange(len(values)) * every)
    return list(harness.run(settings, readings)["time"] // every)


def fed(settings, readings):
    node = harness.make(settings)
    node.process([Batch(Kind.READING, "readings", readings)], Clock(MIN_TIME))
    return node


def plain_ikl(reference, current):
    """The paper's distance along one axis, on bins between the 2nd and the 98th percentile."""
    size, ranked = len(reference), np.sort(reference)
    low, high = ranked[size // 50], ranked[-1 - size // 50]
    diaconis = (high - low) / (2 * (ranked[3 * size // 4] - ranked[size // 4]) / size ** (1 / 3))
    edges = np.linspace(low - 1e-3, high + 1e-3, math.ceil(max(math.log2(size) + 1, diaconis)) + 1)
    p, q = (np.histogram(values, [-np.inf, *edges, np.inf])[0] + 0.5 for values in (reference, current))
    p, q = p / p.sum(), q / q.sum()
    return np.maximum(p * np.log(p / q), q * np.log(q / p)).sum()


def test_distance_matches_scikit_learn_and_numpy():
    values = noise(2500, 3) @ [[1, 0.5, 0], [0, 1, 0.7], [0, 0, 1]] * [1, 100, 0.01] + [0, 9e4, 5]
    values[1000:, 0] *= 1.05
    settings = DlisSettings(window=1000, slide=50, max_bins=256, threshold=19)
    node = fed(settings, harness.series(values))
    clipped = np.clip(values[:1000], *np.sort(values[:1000], axis=0)[[20, -21]])
    scaled = (values - clipped.mean(axis=0)) / clipped.std(axis=0)
    pca = PCA().fit((clipped - clipped.mean(axis=0)) / clipped.std(axis=0))
    axes = np.column_stack([pca.transform(scaled), scaled]).T
    expected = [
        max(plain_ikl(axis[:1000], axis[end - 1000 : end]) for axis in axes) for end in range(2050, 2501, 50)
    ]
    assert node.units["distances"][0, :10] == pytest.approx(expected, rel=1e-5)


def test_chance_distance_is_the_mean_distance_of_independent_readings():
    readings = pl.concat(harness.series(noise(600, seed=i), sensor=str(i)) for i in range(200))
    sensors = fed(DlisSettings(), readings).units["sensor"]
    assert sensors["distance"].mean() == pytest.approx(sensors["chance"].mean(), rel=0.08)
    assert sum(histograms.beyond_chance(one["distance"], one["chance"], 256) for one in sensors) <= 1


def test_longest_rise_matches_the_quadratic_recurrence():
    random = np.random.default_rng(1)
    for _ in range(50):
        ring, oldest = random.integers(0, 12, 30).astype(np.float32), int(random.integers(30))
        values, best = np.roll(ring, -oldest), []
        for i, value in enumerate(values):
            best.append(1 + max((best[j] for j in range(i) if values[j] < value), default=0))
        assert trend.longest_rise(ring, oldest) == max(best)


@pytest.mark.parametrize("slides", [32, 128, 500])
def test_the_rise_threshold_is_rare_without_a_change_where_the_papers_is_not(slides):
    readings = pl.concat(harness.series(noise(6 * slides, seed=i), sensor=str(i)) for i in range(100))
    units = fed(DlisSettings(window=2 * slides, slide=2), readings).units
    rises = np.array([trend.longest_rise(ring, 0) for ring in units["distances"]])
    assert (rises > trend.rise_threshold(slides)).mean() <= 0.05
    assert (rises > 2 * math.sqrt(slides)).mean() > 0.15


@both
@pytest.mark.parametrize("kind", tran.SHIFTS)
def test_finds_the_papers_changes(test, kind):
    stream = tran.stream(kind, [50_000] * 4, 2, seed=5)
    changes = np.array(found(test(window=10_000, slide=20), stream.values, SECOND))
    assert tran.weighted_f1(stream.starts[1:], changes) > 0.9


def test_weighted_f1_pays_for_the_first_detection_only_and_less_when_late():
    score = tran.weighted_f1(np.array([100, 500, 900]), np.array([50, 105, 120, 640]), window=100)
    assert score == pytest.approx(2 * (1 + math.exp(-0.1)) / 7)


@both
@pytest.mark.parametrize(
    "change",
    [lambda x: x + 1.5, lambda x: x * 3, lambda x: x * 0, lambda x: x + 1e12],
    ids=["level", "spread", "frozen", "huge"],
)
def test_finds_a_change_once_and_within_a_window(test, change):
    values = noise(4000)
    values[1500:] = change(values[1500:])
    (at,) = found(test(), values)
    assert 1500 < at < 1756


@both
def test_finds_fields_that_stop_agreeing(test):
    values = noise(3000, 2)
    values[:1500, 1] = 0.95 * values[:1500, 0] + 0.31 * values[:1500, 1]
    (at,) = found(test(), values)
    assert 1500 < at < 1756


@both
def test_a_constant_field_is_quiet_until_it_moves(test):
    values = np.column_stack([noise(3000), np.full(3000, 0.1), noise(3000)])
    assert found(test(), values) == []
    values[1500:, 1] = 0.2
    assert len(found(test(), values)) == 1


@both
def test_units_and_offsets_do_not_matter(test):
    values = noise(3000, 2) + (np.arange(3000) > 1500)[:, None] * [2, 0]
    assert found(test(), values * [1e-9, 1e6] + [1, 1e15]) == found(test(), values) != []


@both
def test_a_wild_first_value_does_not_blind_it(test):
    values = 20 + noise(3000) + 5 * (np.arange(3000) > 1500)
    values[0] = 4e12
    (at,) = found(test(), values)
    assert 1500 < at < 1756


@both
def test_passing_faults_and_bad_values_are_no_change(test):
    values = noise(6000)
    values[[700, 1900]] = 1e140
    values[1200:1235] += 50
    values[2500:2900] = -9999
    values[3500:3900] = np.nan
    values[4500:4900] = 700
    assert found(test(valid_range=[None, 1e141]), np.where(values == 700, np.inf, values)) == []
    assert found(test(valid_range=[None, 500]), values) == []
    assert found(test(), values) != []


@both
@pytest.mark.parametrize("every", [10 * SECOND, MINUTE, 5 * MINUTE, 60 * MINUTE])
def test_a_daily_cycle_is_no_change(test, every):
    days = np.arange(max(4 * DAY // every, 3000)) * every / DAY
    for phase in range(4):
        values = 5 * np.sin(2 * np.pi * days + phase) + noise(len(days), seed=phase)
        assert found(test(), values, every) == []


def test_without_allow_wander_a_slow_cycle_is_a_change():
    values = 5 * np.sin(np.arange(3000) / 229) + noise(3000)
    assert len(found(DlisSettings(allow_wander=False), values)) > 3


def test_a_drift_far_out_of_the_first_range_is_a_change():
    ticks = np.arange(6000)
    values = 3 * np.sin(ticks / 288 * 2 * np.pi) + noise(6000) + np.maximum(ticks - 2000, 0) / 200
    assert 2000 < found(DlisSettings(), values, 5 * MINUTE)[0] < 5000


@both
def test_finds_the_simulators_changes(test):
    fleet = SimulateIn(sensors=30, readings=2300, faults=["spike", "change"])
    changes = harness.run(test(), pl.concat(harness.drain(harness.make(fleet))))
    paired = labels(fleet).filter(kind="change").join(changes, on="sensor")
    timely = paired.filter((pl.col("time") - pl.col("start")).is_between(0, 300 * fleet.interval))
    assert timely.height >= 28 and changes.height <= 30
    assert changes["key"].equals(changes["sid"], check_names=False)


@both
def test_real_weather_changes_far_less_than_daily(test, data_dir):
    assert harness.run(test(), sofia_readings("1764")).height <= 31 // 3


def test_status_tells_the_distance_and_the_state_is_small():
    readings = harness.series(noise(1000))
    node = fed(DlisSettings(), readings)
    (status,) = node.inspect(readings["sid"][0])
    assert (status["life"], status["wanders"]) == ("active", False) and 0 < status["distance"] < 0.6
    assert node.inspect(1) == []
    assert node.units.nbytes < 2200


def test_settings():
    assert DlisSettings(retrain="a").retrains() == ["a"]
    assert AvgSettings(retrain=["a", "b", "a"]).retrains() == ["a", "b"]
    with pytest.raises(ValidationError, match="`slide` must be at most 25"):
        AvgSettings(window=100, slide=30)
    with pytest.raises(ValidationError, match="`threshold` must be below 32"):
        DlisSettings(threshold=32)


@both
@pytest.mark.parametrize(("window", "slide"), [(20, 5), (37, 1), (100, 7), (333, None)])
def test_any_window_and_slide_work(test, window, slide):
    values = noise(12 * window) + 10 * (np.arange(12 * window) >= 6.4 * window)
    assert [6.4 * window < at < 8 * window for at in found(test(window=window, slide=slide), values)] == [
        True
    ]
