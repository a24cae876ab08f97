"""Processors that reshape readings before they are judged."""
