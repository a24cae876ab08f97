"""Judging flows: test cases, scores against labels, and tuning."""
