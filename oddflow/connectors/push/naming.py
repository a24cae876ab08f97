"""Gives each series its sensor key. Tags are only ever appended to keys, so that sensors keep theirs.

Tags from the topic come first and the others in the order of their first appearance, those of one point by
name. Missing tags at the end are left off. The first measurement is not in keys, and any other is added as
the tag `_measurement`.
"""

from collections.abc import Sequence
from typing import Any

import polars as pl

from oddflow.connectors.push.points import MEASUREMENT, Points
from oddflow.connectors.push.shared_keys import SharedKeys
from oddflow.node.base import Node
from oddflow.records.keys import SEPARATOR, join_key
from oddflow.specs.http import PushedIn

MAX_TAGS = 64
MAX_KEY_BYTES = 1000


class Namer:
    """The first measurement is left out of keys. Any other is in them, as is that of a series without tags."""

    def __init__(self, node: Node[Any], first_tags: Sequence[str], untagged: str) -> None:
        settings, memory = node.settings, node.memory
        self._shared_keys = SharedKeys(node)
        self._untagged = untagged
        self._settings: PushedIn = settings
        self._memory = memory
        memory["tags"] = list(settings.sensor or first_tags)
        memory["measurement"] = settings.measurement[0] if settings.measurement else None

    def name(self, values: pl.DataFrame, points: Points) -> pl.DataFrame:
        """`series`, `sensor`, `tag_names` and `fault` for the wanted series of `values`, which are in arrival order."""
        settings, measurement = self._settings, pl.col("measurement")
        series = values.select("series", "time", "field").unique("series", keep="first", maintain_order=True)
        given = points.tags.filter(pl.col("value") != "")
        tags, ids = given.unique(["series", "key"], keep="first"), points.ids
        if tags.height < given.height:
            # Of two tags with one name, as in a topic and its message, the first counts.
            ids = pl.concat([ids, given.join(tags, on=given.columns, how="anti").with_columns(sure=True)])
        measurements = tags.filter(key=MEASUREMENT).select("series", measurement="value")
        series = series.join(measurements, on="series", how="left", maintain_order="left")
        if settings.measurement:
            series = series.filter(measurement.is_in(settings.measurement).fill_null(True))
        if self._memory["measurement"] is None:
            self._memory["measurement"] = series["measurement"].drop_nulls().first()
        series = series.with_row_index("row")
        tags = tags.filter(pl.col("key") != MEASUREMENT).join(series["series", "row"], on="series")
        if settings.sensor:
            tags = tags.filter(pl.col("key").is_in(settings.sensor))
        series = series.with_columns(untagged=~pl.col("row").is_in(tags["row"].implode()))
        # A point without the tags that were asked for is not made a sensor of its own.
        needs_measurement = measurement != pl.lit(self._memory["measurement"], pl.String)
        needs_measurement = (
            needs_measurement & ~pl.col("untagged")
            if settings.sensor
            else needs_measurement | pl.col("untagged")
        )
        extra = series.filter(needs_measurement).select(
            "row", key=pl.lit(MEASUREMENT), value=measurement.fill_null(self._untagged)
        )
        tags = pl.concat([tags[extra.columns], extra])
        if ids.height and not settings.sensor:
            moments = series.select("series", "row", moment=pl.format("{} {}", "time", "field"))
            ids = ids.unique(["series", "key"], keep="first").join(moments, on="series")
            tags = pl.concat([tags, self._shared_keys.further_tags(tags, ids)])
        crowded = self._learn(tags)
        series = series.with_columns(self._keys(series.height, tags))
        fault = (
            pl.when(pl.col("row").is_in(crowded.implode()))
            .then(pl.lit(f"more than {MAX_TAGS} tag names in all"))
            .when(pl.col("sensor") == "")
            .then(pl.lit("none of the tags in `sensor`"))
            .when(pl.col("sensor").str.len_bytes() > MAX_KEY_BYTES)
            .then(pl.lit("tags too long"))
        )
        return series.select("series", "sensor", "tag_names", fault=fault)

    def _learn(self, tags: pl.DataFrame) -> pl.Series:
        """Take up new tag names. Returns the rows that have one for which there is no room."""
        known = self._memory["tags"]
        new = tags.filter(~pl.col("key").is_in(known))
        # One wild point must not use up the room.
        ordinary = new.filter(pl.len().over("row") <= MAX_TAGS // 2)
        names = ordinary.sort("row", pl.col("key") == MEASUREMENT, "key")["key"].unique(maintain_order=True)
        known += names.head(max(MAX_TAGS - len(known), 0)).to_list()
        return new.filter(~pl.col("key").is_in(known))["row"]

    def _keys(self, count: int, tags: pl.DataFrame) -> list[pl.Series]:
        known = self._memory["tags"] or [""]
        present = tags.filter(pl.col("key").is_in(known)).partition_by("key", as_dict=True)
        columns = {str(index): pl.repeat("", count, eager=True) for index in range(len(known))}
        for (key,), part in present.items():
            columns[str(known.index(key))].scatter(part["row"], part["value"])
        key = join_key([pl.col(index) for index in columns]).str.strip_chars_end(SEPARATOR)
        sensors = pl.DataFrame(columns).select(sensor=key).to_series()
        escaped = pl.DataFrame({"name": known}).select(join_key([pl.col("name")])).to_series().to_list()
        prefixes = pl.Series("tag_names", [SEPARATOR.join(escaped[: i + 1]) for i in range(len(known))])
        return [sensors, prefixes.gather(sensors.str.count_matches(SEPARATOR, literal=True))]
