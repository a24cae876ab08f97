"""Detectors, change tests, predictors and incidents: arrays in, arrays out, no I/O."""
