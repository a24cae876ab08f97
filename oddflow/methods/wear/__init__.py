"""Predictors of trouble that builds up: a limit that will be crossed, and a failure that will come."""
