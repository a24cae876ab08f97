"""Outlier detection for fleets of sensors."""
