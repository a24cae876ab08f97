"""Chooses the measurements among pushed values, and keeps each field in one unit."""

from typing import Any

import polars as pl

from oddflow.connectors.device_json.roles import Paths
from oddflow.connectors.files.numbers import scales
from oddflow.connectors.push.points import Points
from oddflow.node.base import Node

_MAX_UNITS = 1000


class FieldChooser:
    def __init__(self, node: Node[Any], paths: Paths) -> None:
        self._node = node
        self._paths = paths
        self._told: set[str] = set()

    def values(self, points: Points) -> pl.DataFrame:
        """The values to read. The others are counted."""
        values, field = points.values, pl.col("field")
        if self._paths.fields:
            fitting = [name for name in values["field"].unique() if self._paths.fits_pattern(name)]
            wanted = pl.col("asked").fill_null(False) | field.is_in(self._paths.fields)
            values = values.filter(wanted | (field.is_in(fitting) & pl.col("left_out").is_null()))
            self._node.count(
                "readings of other fields or measurements left out", len(points.values) - len(values)
            )
        elif values["left_out"].count():
            reasons = values.drop_nulls("left_out").group_by("left_out", maintain_order=True)
            for reason, count, examples in reasons.agg(
                pl.len(), field.unique(maintain_order=True).head(5)
            ).rows():
                self._node.count(f"values left out as {reason}", count)
                if reason not in self._told:
                    self._told.add(reason)
                    self._node.log.info(
                        "Left out as %s, unless `fields` names them: %s", reason, ", ".join(examples)
                    )
            values = values.filter(pl.col("left_out").is_null())
        self._node.count("texts left out", points.texts)
        return self._in_first_units(values) if values["unit"].count() else values

    def _in_first_units(self, values: pl.DataFrame) -> pl.DataFrame:
        """After "950 W", "1.2 kW" is 1200."""
        first = self._node.memory.setdefault("units", {})
        units = values.select("field", "unit").drop_nulls().unique(maintain_order=True)
        factors = []
        for field, unit in units.iter_rows():
            usual = first.setdefault(field, unit) if len(first) < _MAX_UNITS else first.get(field, unit)
            factors.append(1.0 if unit == usual else scales(usual).get(unit, 1.0))
        units = units.with_columns(factor=pl.Series(factors))
        values = values.join(units, on=["field", "unit"], how="left", maintain_order="left")
        return values.with_columns(pl.col("value") * pl.col("factor").fill_null(1.0)).drop("factor")
