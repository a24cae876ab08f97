import numpy as np
import polars as pl
import pytest

from benchmarks import forecast as dutch
from oddflow.methods.forecast import networks
from oddflow.methods.forecast.fit import _clusters
from oddflow.methods.forecast.kernel import calendar
from oddflow.node import harness
from oddflow.records import frames
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.records.times import DAY, MINUTE
from oddflow.specs.forecast import ForecastSettings

HOUR, TRAINED = 60 * MINUTE, 28 * 24
AT = TRAINED + 5 * 24 + 10  # a Wednesday, at ten


@pytest.fixture(params=["constructive", "evolving"])
def model(request):
    return request.param


def office(days=42):
    hours = 20_000 * 24 + np.arange(days * 24)
    busy = (hours % 24 >= 8) & (hours % 24 < 18) & ((hours // 24 + 3) % 7 < 5)
    return 100 + 60 * busy + np.random.default_rng(0).normal(0, 1, len(hours))


def judged(values, times=None, changes=(), **settings):
    settings = {"train_size": TRAINED, "slots": 24, "refit_every": 168, "readmit_after": 24} | settings
    return harness.run(ForecastSettings(**settings), harness.series(values, times, every=HOUR), *changes)


def causes(values, **settings):
    return dict(judged(values, **settings).with_row_index().filter("outlier").select("index", "cause").rows())


def test_the_working_week_is_normal_and_a_spike_is_the_sensor(model):
    values = office()
    values[AT] += 25
    assert causes(values, model=model) == {AT: "sensor"}


def test_a_run_becomes_the_process(model):
    values = office()
    values[AT : AT + 5] += 25
    assert list(causes(values, model=model).items()) == list(enumerate(["sensor"] * 2 + ["process"] * 3, AT))


def test_a_level_known_from_an_earlier_run_is_the_process_at_once():
    values = office()
    for start in (AT - 14 * 24, AT):
        values[start : start + 5] += 25
    assert causes(values) == dict.fromkeys(range(AT, AT + 5), "process")


@pytest.mark.parametrize("fault", [np.zeros(6), 1e4 + np.arange(6)])
def test_a_frozen_or_implausible_run_stays_the_sensor(fault):
    values = office()
    values[AT : AT + 6] = fault
    assert causes(values) == dict.fromkeys(range(AT, AT + 6), "sensor")


def test_a_value_frozen_inside_the_band_is_found():
    values = office()
    values[AT : AT + 7] = values[AT]
    assert judged(values).filter("outlier").select("kind", "cause").rows() == [("stuck", "sensor")] * 3


def test_a_lasting_level_is_admitted_within_a_week():
    values = office(70)
    values[AT:] += 40
    found = causes(values)
    assert set(range(AT, AT + 24)) <= set(found)
    assert max(found) < AT + 7 * 24  # it is flagged again at times, until a refit has seen it


def test_a_change_makes_it_learn_the_new_noise():
    values = office(70)
    values[:TRAINED] += np.random.default_rng(1).normal(0, 20, TRAINED)
    last = harness.series(values, every=HOUR)[TRAINED + 48]
    change = last.with_columns(distance=1.0, key="sid").select(frames.SCHEMAS[Kind.CHANGE].keys())
    verdicts = judged(values, changes=[Batch(Kind.CHANGE, "drift", change)], refit_every=None)
    assert (verdicts["upper"] - verdicts["lower"])[-100:].median() < 20


def test_the_reading_after_a_gap_is_judged_by_its_time_of_day():
    kept = np.delete(np.arange(42 * 24), np.arange(AT - 8, AT))
    assert not judged(office()[kept], 20_000 * DAY + HOUR * kept)["outlier"].any()


def test_a_sensor_that_sleeps_at_night_may_wake_at_its_usual_hour_or_earlier():
    days, hours = np.divmod(np.arange(70 * 24), 24)
    kept = np.flatnonzero((hours >= np.where(days < 60, 6, 5)) & (hours < 18))
    values = 100 + 5.0 * np.maximum(hours - 6, 0) + np.random.default_rng(0).normal(0, 1, len(hours))
    verdicts = judged(values[kept], 20_000 * DAY + HOUR * kept, train_size=28 * 12)
    assert verdicts["score"][400:].null_count() == 0 and not verdicts["outlier"].any()


@pytest.mark.parametrize("code", [2.0**32 - 1, -3.4e38])
def test_days_of_an_error_code_do_not_blind_the_next_fits(code):
    values = office(63)
    values[AT : AT + 72] = code
    values[AT + 72 : AT + 74] += 20
    values[AT + 21 * 24] += 25
    assert [at for at in causes(values) if at > AT + 7 * 24] == [AT + 21 * 24]


@pytest.mark.parametrize(
    "values", [np.zeros(900), np.full(900, 21.5), (office() / 10).round(), office() * 1e140, office() * 1e-8]
)
def test_constant_and_coarse_series_and_any_unit_are_quiet(model, values):
    verdicts = judged(values, model=model)
    assert verdicts["score"][TRAINED + 16 :].null_count() == 0 and not verdicts["outlier"].any()


def test_sensitivity_scales_the_score():
    plain, calm = (judged(office(), sensitivity=s)["score"].drop_nulls() for s in (1, 0.5))
    np.testing.assert_allclose(calm, plain / 2)


def test_slots_follow_the_local_clock():
    times = pl.Series(["2025-01-10T23:00:00Z", "2025-07-11T22:00:00Z", "2025-07-11T07:59:58Z"])
    slots, weekend = calendar(
        times.str.to_datetime(time_zone="UTC").dt.epoch("ns").to_numpy(), "Europe/Amsterdam", 96
    )
    assert (slots.tolist(), weekend.tolist()) == ([0, 0, 40], [1, 1, 0])


def test_units_are_added_only_where_a_line_is_not_enough(model):
    random = np.random.default_rng(0)
    inputs = np.zeros((2, 200, 4))
    inputs[..., 0], inputs[..., 1] = 1, random.uniform(-1, 1, (2, 200))
    x = inputs[..., 1]
    truth = np.stack([0.5 * x[0], np.abs(x[1])])
    given = (inputs, truth + random.normal(0, 0.02, truth.shape), np.ones((2, 200)), 1e-4)
    linear, units, _ = (
        networks.evolving(*given) if model == "evolving" else networks.constructive(*given, random)
    )
    linear, units = linear.astype(np.float32), units.astype(np.float32)
    found = [
        [networks.predict(linear[s], units[s], model == "evolving", row) for row in inputs[s]] for s in (0, 1)
    ]
    errors = (found - truth).std(axis=1)
    assert np.abs(units[0, :, -1]).max() < 0.01 and errors[0] < 0.01
    assert errors[1] < 0.7 * truth[1].std()  # a line leaves all of it


def test_clusters_match_scikit_learn():
    from sklearn.cluster import KMeans

    values = np.random.default_rng(0).normal([0] * 20 + [3] * 6 + [8] * 4, 0.3)
    centres = _clusters(values[None], np.ones((1, 30), bool), np.zeros((1, 30), bool))[0, :, 0]
    np.testing.assert_allclose(
        centres, np.sort(KMeans(3, n_init=3, random_state=0).fit(values[:, None]).cluster_centers_[:, 0])
    )


def test_faults_in_real_power_demand_are_found_and_named(data_dir):
    verdicts = dutch.judged(data_dir, seed=1).filter(~pl.col("day_off"))
    score = dutch.detection(verdicts)
    assert score.f1 > 0.92
    assert (
        sum(dutch.named(verdicts, cause, cause) for cause in ("sensor", "process"))
        > 0.9 * score.true_positives
    )
