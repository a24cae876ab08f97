"""JSON Lines that hold devices' nested messages, which are read as they would be from MQTT or HTTP."""

from collections import Counter
from collections.abc import Iterator

import polars as pl

from oddflow.connectors.device_json.dialects import DIALECTS, possible
from oddflow.connectors.device_json.roles import Paths, plain_path
from oddflow.connectors.files.structured import Json
from oddflow.connectors.files.table import LINE, Format, Table, column_names, skipped
from oddflow.connectors.push.points import Points
from oddflow.specs.files import FileIn

_SAMPLE_LINES = 200
_LIST = r""":\s*\[\s*(?:[-0-9{]|"[-0-9])"""


class DeviceMessages(Format):
    """A long table, as line protocol gives. Flat objects are left to `Json`, which reads them as a table."""

    def __init__(self, lines: Json, settings: FileIn, zone: str) -> None:
        self._lines, self._zone = lines, zone
        self._paths = Paths(
            tuple(settings.sensor or ()), tuple(settings.time or ()), tuple(settings.fields or ())
        )
        self._time = settings.time[0] if settings.time else "_time"
        self._ids: set[str] = set()
        self.tags, self.place, self.description = [], lines.place, f"device messages as {lines.description}"
        self.left_out: Counter[str] = Counter()

    def fits(self) -> bool:
        """Whether the first lines are such messages, and say when they were sent."""
        sample = next(self._lines.lines(skim=True), pl.DataFrame()).head(_SAMPLE_LINES)
        if sample.is_empty() or len(self._paths.time) > 1:
            return False
        nested = possible(next(self._lines.tables_of(sample)).rows.columns)
        known = any(
            DIALECTS[index].payload or DIALECTS[index].name in ("Shelly", "Tasmota") for index in nested
        )
        if not (known or sample["text"].str.contains(_LIST).any()):
            return False
        points = self._read(sample)
        devices = points.tags.sort("key").group_by("series").agg(device=pl.col("value").str.join("/"))
        ids = points.ids.filter("sure").join(devices, on="series", how="left")
        self._ids = set(ids.filter(pl.col("value").n_unique().over("key", "device") > 1)["key"])
        return points.values["time"].count() > 0

    def tables(self, *, skim: bool = False) -> Iterator[Table]:
        self.left_out = Counter()
        for lines in self._lines.lines(skim=skim):
            points = self._read(lines)
            values, field = self._wanted(points.values).rename({"entry": LINE}), pl.col("field")
            tags = pl.concat([points.tags, points.ids.filter(pl.col("key").is_in(self._ids)).drop("sure")])
            rows = values.select(
                LINE, "series", pl.col("time").alias(self._time), _field=field, _value="value"
            )
            keys = tags["key"].unique(maintain_order=True).head(64).to_list()
            for key, name in zip(keys, column_names(keys), strict=True):
                own = (
                    tags.filter(key=key)
                    .unique("series", keep="first")
                    .select("series", pl.col("value").alias(name))
                )
                rows = rows.join(own, on="series", how="left", maintain_order="left")
                self.tags += [name] * (name not in (*self.tags, "_measurement"))
            bad = skipped(points.bad.rename({"entry": LINE}), "line with " + pl.col("reason"), pl.col("text"))
            yield Table(
                rows.drop("series").with_columns(pl.col(self._time).cast(pl.Datetime("ns", "UTC"))), [bad]
            )

    def _read(self, lines: pl.DataFrame) -> Points:
        from oddflow.connectors.push.json_points import read_json

        topic = pl.lit(None, pl.String)
        messages = lines.select("text", entry=LINE, precision=pl.lit(""), naming_topic=topic)
        return read_json(messages, self._paths, self._zone)

    def _wanted(self, values: pl.DataFrame) -> pl.DataFrame:
        if self._paths.fields:
            # The reader chooses by the names in `fields`, so those that were given as a path take that name.
            given = {plain_path(path): path for path in self._paths.fields}
            return values.with_columns(pl.col("field").replace(given))
        self.left_out.update(dict(values["left_out"].drop_nulls().value_counts().rows()))
        return values.filter(pl.col("left_out").is_null())
