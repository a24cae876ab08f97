"""One-step forecasts with a band of standard errors: ARIMA, GAM and LOESS (Martín et al., 2020).

ARIMA(p, d, q) has d = 1 unless the KPSS and Dickey-Fuller tests both find the window stationary. AIC chooses
p and q from 0 to 2, statsmodels fits the parameters by maximum likelihood, and a Kalman filter runs between
fits. GAM has 10 cubic B-splines with a second-difference penalty, whose weight is chosen among 13 by
generalised cross-validation. LOESS is a local quadratic with tricube weights and a span of 0.75.

Departures from the paper:

- After `readmit_after` outliers in a row the window moves to their level (`kind: shift`). If the run goes on,
  its readings are admitted (`kind: noise`). Otherwise one real change would be flagged for ever.
- `k` is 8, because real errors have heavy tails and the paper's 2 floods.
- ARIMA is fitted every 2,000 readings, because a fit costs as much as tens of thousands of filter steps. In
  between, its error variance is a running mean. `refit_every: 1` is the paper's procedure, except that an
  outlier's place in the window stays empty.
- Between fits, a move of the window counts in that variance as an error at the band's edge. Once the variance
  is over twice the fitted one, the model's level follows the readings. A jump often begins a restless time,
  and a model fitted on a calm night would cling to that level all day.
- ARIMA's orders are compared at their Hannan-Rissanen estimates, so that only the winner needs an
  optimisation.
- The standard error of GAM and LOESS is that of a new reading, not of the curve, so that `k` means the same
  for all three.
- The band reaches at least 1.5 times the smallest step that the series has made. A window of equal readings
  has no error, and the next flicker of the last digit is no fault. Differences below a billionth of the
  value, or below 1e-12, count as rounding.
"""
