"""Drops late and duplicate readings by the same rules as the detectors."""

from typing import Any

import polars as pl

from oddflow.methods.validator import ReadingValidator
from oddflow.node.base import Node
from oddflow.records.kinds import Mark
from oddflow.specs.detector import DetectorSettings


class OrderFilter:
    def __init__(self, node: Node[Any], sentinels: list[float]) -> None:
        self._node = node
        self._validator = ReadingValidator(
            node, DetectorSettings.model_validate({"sentinels": sentinels}), joint=False
        )

    def admit(self, readings: pl.DataFrame) -> pl.DataFrame:
        """The readings that are in order, with the column `valid`."""
        marks = self._validator.marks(readings)
        checked = readings.with_columns(valid=marks == 0)
        if not (unordered := (marks == Mark.LATE.value) | (marks == Mark.DUPLICATE.value)).any():
            return checked
        for mark in (Mark.LATE, Mark.DUPLICATE):
            self._node.drop(f"{mark.name.lower()} reading", int((marks == mark.value).sum()))
        return checked.filter(~unordered)
