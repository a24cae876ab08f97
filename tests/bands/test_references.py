"""Forecasts and standard errors beside independent fits."""

import numpy as np
import pytest
from scipy.interpolate import BSpline
from statsmodels.regression.linear_model import WLS
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.arima_process import arma_generate_sample

from oddflow.methods.bands import arima_fit, smoothers
from oddflow.methods.bands.arima_fit import Arima, fit_arima
from oddflow.node import harness
from oddflow.specs.bands import ArimaSettings, GamSettings, LoessSettings

K = 50.0


def arma(ar, ma, count, seed=0):
    normal = np.random.default_rng(seed).standard_normal
    return arma_generate_sample([1, *(-np.array(ar))], [1, *ma], count, distrvs=normal)


def forecasts(settings, values):
    verdicts = harness.run(settings, harness.series(values)).drop_nulls("score")
    assert not verdicts["outlier"].any()
    return verdicts["expected"].to_numpy(), (verdicts["upper"] - verdicts["expected"]).to_numpy() / K


def by_statsmodels(model, values):
    order = (len(model.ar), model.differences, len(model.ma))
    reference = ARIMA(values - model.mean, order=order, trend="n")
    reference.ssm.initial_variance = 1e9
    reference.initialize_default(approximate_diffuse_variance=1e9)
    ahead = reference.filter([*model.ar, *model.ma, model.variance]).get_forecast()
    return model.mean + ahead.predicted_mean[0], ahead.se_mean[0]


@pytest.mark.parametrize("differences", [0, 1])
@pytest.mark.parametrize(
    ("ar", "ma"), [([], []), ([0.7], []), ([], [-0.95]), ([0.5, -0.3], [0.4]), ([0.6, 0.2], [-0.5, 0.3])]
)
def test_the_filter_matches_statsmodels_for_the_same_parameters(monkeypatch, differences, ar, ma):
    model = Arima(differences, 0.0 if differences else 20.0, np.array(ar), np.array(ma), 1.3)
    monkeypatch.setattr(arima_fit, "fit_arima", lambda values: model)
    values = 20 + (np.cumsum if differences else np.array)(arma(ar, ma, 18))
    expected, errors = forecasts(ArimaSettings(train_size=10, refit_every=1, k=K), values)
    reference = np.array([by_statsmodels(model, values[at : at + 10]) for at in range(8)])
    np.testing.assert_allclose(np.column_stack([expected, errors]), reference, rtol=1e-5)
    between_fits, _ = forecasts(ArimaSettings(train_size=10, swap_after=2, k=K), values)
    reference = [by_statsmodels(model, values[:end])[0] for end in range(12, 18)]
    np.testing.assert_allclose(between_fits, reference, rtol=1e-5)


def test_refit_every_1_forecasts_from_a_fit_of_each_window():
    values = 20 + np.cumsum(arma([0.6], [], 35))
    found = forecasts(ArimaSettings(train_size=30, refit_every=1, k=K), values)
    windows = [values[at : at + 30] for at in range(5)]
    np.testing.assert_allclose(
        np.column_stack(found), [by_statsmodels(fit_arima(w), w) for w in windows], rtol=1e-5
    )


def test_a_fit_finds_the_order_and_the_likeliest_parameters():
    values = np.cumsum(arma([0.5, -0.6], [], 1000, seed=1))
    model, reference = fit_arima(values), ARIMA(values, order=(2, 1, 0)).fit()
    assert (len(model.ar), model.differences, len(model.ma)) == (2, 1, 0)
    np.testing.assert_allclose([*model.ar, model.variance], reference.params, atol=1e-3)
    assert fit_arima(20 + arma([0.3], [], 300)).differences == 0


def test_short_stretches_of_a_random_walk_are_differenced():
    walks = np.random.default_rng(0).normal(size=(20, 20)).cumsum(axis=1)
    assert sum(fit_arima(walk).differences for walk in walks) >= 18


def spline_fit(values):
    count, size = len(values), min(10, len(values) // 2)
    knots = np.arange(-3, size + 1) * count / (size - 3)
    design = BSpline.design_matrix(np.arange(count + 1.0), knots, 3, extrapolate=True).toarray()
    past, ahead, bends, fits = design[:-1], design[-1], np.diff(np.eye(size), 2, axis=0), []
    for penalty in smoothers.PENALTIES:
        inverse = np.linalg.inv(past.T @ past + penalty * bends.T @ bends)
        coefficients, freedom = inverse @ past.T @ values, count - np.trace(past @ inverse @ past.T)
        variance = np.sum((values - past @ coefficients) ** 2) / freedom
        fits.append(
            (variance / freedom, ahead @ coefficients, np.sqrt(variance * (1 + ahead @ inverse @ ahead)))
        )
    return min(fits)[1:]


def loess_fit(values):
    count, rows = len(values), []
    for at in range(count + 1):
        offsets = np.arange(count) - at
        weights = np.clip(1 - (abs(offsets) / sorted(abs(offsets))[count * 3 // 4 - 1]) ** 3, 0, 1) ** 3
        rows.append(WLS(np.eye(count), np.vander(offsets, 3), weights).fit().params[-1])
    residuals, ahead = np.eye(count) - rows[:-1], rows[-1]
    variance = np.sum((residuals @ values) ** 2) / np.sum(residuals**2)
    return ahead @ values, np.sqrt(variance * (1 + ahead @ ahead))


@pytest.mark.parametrize("window", [10, 31, 100])
@pytest.mark.parametrize(("model", "reference"), [(GamSettings, spline_fit), (LoessSettings, loess_fit)])
def test_smoothers_match_a_direct_fit(model, reference, window):
    values = 1000 + 3 * np.sin(np.arange(window + 8) / 7) + arma([0.3], [], window + 8)
    found = np.column_stack(forecasts(model(window=window, k=K), values))
    np.testing.assert_allclose(found, [reference(values[at : at + window]) for at in range(8)], rtol=1e-7)
