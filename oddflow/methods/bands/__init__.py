"""One-step forecasts with a band of standard errors: ARIMA, GAM and LOESS."""
