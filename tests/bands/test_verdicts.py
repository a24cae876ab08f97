import numpy as np
import polars as pl
import pytest

from oddflow.node import harness
from oddflow.records import frames
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.specs.bands import ArimaSettings, GamSettings, LoessSettings


@pytest.fixture(params=[ArimaSettings, GamSettings, LoessSettings])
def model(request):
    return request.param


def noisy(count=700):
    return 20 + np.sin(np.arange(count) / 50) + np.random.default_rng(3).normal(0, 0.1, count)


def judged(settings, values):
    return harness.run(settings, harness.series(values))


def flagged(settings, values):
    return judged(settings, values)["outlier"].arg_true().to_list()


def test_an_outlier_is_kept_out_of_the_window(model):
    values = noisy()
    values[400] += 50
    with_spike, without = judged(model(), values), judged(model(), np.delete(values, 400))
    assert with_spike["outlier"].arg_true().to_list() == [400]
    np.testing.assert_allclose(with_spike["expected"][401:], without["expected"][400:])


def test_a_new_level_is_admitted_after_a_run_and_hides_no_later_spike(model):
    values = noisy()
    values[400:] += 50
    values[410] += 3
    verdicts = judged(model(), values)
    assert verdicts["outlier"].arg_true().to_list() == [400, 401, 402, 410]
    assert verdicts["kind"][402] == "shift"


def test_grown_noise_is_learned(model):
    values = noisy(1000)
    values[400:] += np.random.default_rng(0).normal(0, 10, 600)
    found = flagged(model(), values)
    assert found and len(found) < 40 and max(found) < 600


@pytest.mark.parametrize("level", [0.0, 21.5, 1e12])
def test_a_constant_series_flags_only_its_first_move(model, level):
    values = np.full(600, level)
    values[[400, 450, 500]] += max(0.1, level / 1000)
    assert flagged(model(), values) == [400]


@pytest.mark.parametrize("values", [np.arange(600) * 0.1, noisy().round(), noisy() * 1e-8, noisy() * 1e140])
def test_ramps_coarse_rounding_and_any_unit_are_quiet(model, values):
    verdicts = judged(model(), values)
    assert verdicts["score"][300:].null_count() == 0 and not verdicts["outlier"].any()


def test_a_run_of_huge_values_does_not_blind_for_good(model):
    values = noisy(3000)
    values[300:310] = 1e149 * np.linspace(-1, 1, 10)
    values[2900] += 5
    assert [at for at in flagged(model(), values) if at > 500] == [2900]


def test_sensitivity_scales_the_score_and_the_band(model):
    plain, keen = (judged(model(sensitivity=s), noisy()).drop_nulls("score") for s in (1, 1.25))
    np.testing.assert_allclose(keen["score"], 1.25 * plain["score"])
    np.testing.assert_allclose(1.25 * (keen["upper"] - keen["lower"]), plain["upper"] - plain["lower"])


def test_a_change_starts_a_new_window(model):
    values = noisy()
    values[:350] += np.random.default_rng(0).normal(0, 30, 350)
    readings = harness.series(values)
    change = readings[349].with_columns(distance=1.0, key="sid").select(frames.SCHEMAS[Kind.CHANGE].keys())
    verdicts = harness.run(model(), readings, Batch(Kind.CHANGE, "drift", change))
    assert verdicts["upper"][600] - verdicts["lower"][600] < 3
    assert verdicts["score"][360] is None or model.fitted


def test_a_preset_gives_defaults_that_settings_override(model):
    settings = model.model_validate({"preset": "wrong_values", "k": 3})
    assert (getattr(settings, model.window_setting), settings.k) == (30, 3)


def test_defaults_do_not_flood_on_real_temperatures(model, data_dir):
    values = pl.read_csv(data_dir / "sofia/1850.csv", columns=["temperature"])["temperature"]
    assert judged(model(), values)["outlier"].mean() < 0.003


def test_arima_fitted_on_a_calm_night_follows_the_day():
    values = np.random.default_rng(0).normal(100, 1, 1000) + np.clip(np.arange(1000) - 400, 0, 200) * 0.3
    values[800] += 20
    verdicts = judged(ArimaSettings(), values)
    assert verdicts["outlier"].arg_true().to_list() == [800]
    assert verdicts["expected"][900] == pytest.approx(160, abs=3)


def test_a_move_of_arimas_window_counts_as_an_error_at_the_edge_of_the_band():
    values = noisy()
    values[400:] += 50
    verdicts = judged(ArimaSettings(readmit_after=1), values)
    reach = verdicts["upper"] - verdicts["expected"]
    assert (reach[401] / reach[400]) ** 2 == pytest.approx(1 + (8**2 - 1) / 200, rel=1e-3)
