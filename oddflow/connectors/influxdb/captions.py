"""Finds the friendly names and units of sensors, for the sentences of incidents."""

import re
from dataclasses import replace

import polars as pl

from oddflow.connectors.influxdb.catalog import Catalog, Field, Measurement, Schema
from oddflow.connectors.influxdb.queries import Queries, Selection
from oddflow.records.captions import CAPTIONS, NAME_KEYS, UNIT_KEYS
from oddflow.records.keys import SEPARATOR, join_key

# Home Assistant names a measurement after its unit. Without one it takes the entity's id, or a default.
_NO_UNIT = re.compile(r"[a-z_]+\.\w+|state|states|units?|home_?assistant|[a-z]+_[a-z_]+", re.IGNORECASE)
_KEYS = (("name", NAME_KEYS), ("unit", UNIT_KEYS))


def find_captions(queries: Queries, catalog: Catalog, start: int, end: int) -> pl.DataFrame:
    """The latest name and unit of each sensor that has either in this span, as a text field or as a tag."""
    asked: list[tuple[Measurement, dict[str, str]]] = []
    selections: list[Selection] = []
    for name, measurement in catalog.measurements.items():
        wanted, defaults = _question(measurement, catalog.schemas[name])
        if wanted.fields:
            selections.append(Selection(wanted, start, end, number=len(asked)))
            asked.append((measurement, defaults))
    rows = []
    for selection, series in queries.last_values(selections):
        (measurement, defaults), [field] = asked[selection.number], selection.measurement.fields
        parts = [measurement.name] * measurement.in_key + [
            series.tags.get(tag, "") for tag in measurement.tags
        ]
        for time, value in series.rows:
            texts = series.tags | ({field.name.removesuffix("_str"): value} if field.is_text else {})
            found = {
                what: next(filter(None, map(texts.get, keys)), defaults.get(what)) for what, keys in _KEYS
            }
            rows.append(
                found | {"time": time, "parts": parts, "of": measurement.name, "trim": measurement.growing}
            )
    if not rows:
        return CAPTIONS.to_frame()
    frame = pl.DataFrame(
        rows, schema_overrides={"name": pl.String, "unit": pl.String, "parts": pl.List(pl.String)}
    )
    key = pl.col("parts").list.eval(join_key([pl.element()])).list.join(SEPARATOR)
    key = pl.when("trim").then(key.str.strip_chars_end(SEPARATOR)).otherwise(key)
    frame = frame.with_columns(sensor=pl.when(key == "").then(join_key([pl.col("of")])).otherwise(key))
    return frame.sort("time").group_by("sensor").agg(pl.col("name", "unit").drop_nulls().last())


def _question(measurement: Measurement, schema: Schema) -> tuple[Measurement, dict[str, str]]:
    """What to ask for, and what holds where the answer says nothing."""
    keys = {*NAME_KEYS, *UNIT_KEYS}
    texts = [
        name
        for name, types in schema.types.items()
        if name.removesuffix("_str") in keys and "string" in types
    ]
    tags = sorted(keys & set(schema.tags))
    states_unit = any(name.removesuffix("_str") in UNIT_KEYS for name in (*texts, *schema.tags))
    named_after_unit = schema.is_home_assistant and not (states_unit or _NO_UNIT.fullmatch(measurement.name))
    defaults = {"unit": measurement.name} if named_after_unit else {}
    fields = [Field(name, "string", is_text=True) for name in texts]
    if tags or defaults:
        fields += [field for field in measurement.fields if field.name == "value"] or measurement.fields[:1]
    return replace(
        measurement, tags=tuple(dict.fromkeys((*measurement.tags, *tags))), fields=tuple(fields)
    ), defaults
