"""Annotations in Grafana."""
