"""Scoring verdicts against labels."""
