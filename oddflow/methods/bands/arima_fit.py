"""Chooses and fits an ARIMA model with statsmodels. Imported only by a fit."""

import itertools
import threading
import warnings
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_discrete_lyapunov
from statsmodels.tsa.arima.estimators.hannan_rissanen import hannan_rissanen
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.innovations.api import arma_innovations
from statsmodels.tsa.stattools import adfuller, kpss

from oddflow.methods.bands.arima_filter import STATES
from oddflow.methods.bands.band import DUST
from oddflow.records.compiled import Array

FEWEST_READINGS = 6
READINGS_PER_TERM = 8
SIGNIFICANCE = 0.05
# An AR root nearer to the unit circle makes the filter's first covariance huge.
LARGEST_POLE = 0.9999

# Warning filters belong to the process, and fits may run in several of its threads.
_SILENCING = threading.Lock()


@dataclass(frozen=True)
class Arima:
    differences: int
    mean: float  # of the series, or 0 with differences
    ar: Array
    ma: Array
    variance: float

    def arrays(self) -> dict[str, Array]:
        """In the form that `arima_filter` reads."""
        ar, noise = np.zeros(STATES), np.zeros(STATES)
        ar[: len(self.ar)], noise[: len(self.ma) + 1] = self.ar, [1, *self.ma]
        transition = np.eye(STATES, k=1)
        transition[:, 0] = ar
        return {
            "differences": np.array(self.differences),
            "mean": np.array(self.mean),
            "ar": ar,
            "noise": noise,
            "variance": np.array(self.variance),
            "first_covariance": solve_discrete_lyapunov(transition, np.outer(noise, noise)),
        }


def fit_arima(values: Array) -> Arima:
    """Differences by two tests, p and q by AIC, parameters by maximum likelihood."""
    if len(values) < FEWEST_READINGS:
        raise ValueError(f"only {len(values)} readings of the window were not outliers")
    steps = np.diff(values)
    if np.ptp(steps) <= DUST * np.abs(values).max():
        return Arima(1, 0.0, np.zeros(0), np.zeros(0), float(np.mean(steps**2)))
    with _SILENCING, warnings.catch_warnings(action="ignore"):
        unit = np.abs(steps).max()
        differences = 0 if _stationary((values - values[0]) / unit) else 1
        mean = 0.0 if differences else float(values.mean())
        series = steps if differences else values - mean
        scale = unit * np.sqrt(np.mean((series / unit) ** 2))
        ar, ma, variance = _fit_arma(series / scale)
    return Arima(differences, mean, ar, ma, variance * scale**2)


def _stationary(series: Array) -> bool:
    """KPSS alone passes many a short stretch of a wandering series, whose forecasts then cling to an old mean."""
    if kpss(series, nlags=int(3 * np.sqrt(len(series)) / 13))[1] < SIGNIFICANCE:
        return False
    return bool(adfuller(series, maxlag=0, autolag=None)[1] < SIGNIFICANCE)


def _fit_arma(series: Array) -> tuple[Array, Array, float]:
    """Orders are compared at their Hannan-Rissanen estimates, so only the winner costs an optimisation."""
    candidates = [(np.zeros(0), np.zeros(0))]
    for p, q in itertools.product(range(STATES), repeat=2):
        if 0 < p + q <= len(series) // READINGS_PER_TERM:
            try:
                estimate = hannan_rissanen(series, p, q, demean=False, unbiased=False)[0]
            except (ValueError, np.linalg.LinAlgError):
                continue  # too few readings, or too regular, for this order
            if _inside(-estimate.ar_params) and _inside(estimate.ma_params):
                candidates.append((estimate.ar_params, estimate.ma_params))
    ar, ma = min(candidates, key=lambda terms: _assess(series, *terms)[0])
    if len(ar) + len(ma):
        model = ARIMA(series, order=(len(ar), 0, len(ma)), trend="n", concentrate_scale=True)
        try:
            best = model.fit(np.concatenate([ar, ma]), return_params=True)
        except (ValueError, np.linalg.LinAlgError):
            best = np.concatenate([ar, ma])
        if np.isfinite(best).all() and _inside(-best[: len(ar)]):
            ar, ma = best[: len(ar)], best[len(ar) :]
    return ar, ma, _assess(series, ar, ma)[1]


def _inside(terms: Array) -> bool:
    return bool(np.isfinite(terms).all() and (np.abs(np.roots([1, *terms])) < LARGEST_POLE).all())


def _assess(series: Array, ar: Array, ma: Array) -> tuple[float, float]:
    """AIC up to a constant, and the variance of the innovations."""
    errors, spreads = arma_innovations(series, ar, ma)
    variance = float(np.mean(errors**2 / spreads))
    return len(series) * np.log(variance) + np.log(spreads).sum() + 2 * (len(ar) + len(ma)), variance
