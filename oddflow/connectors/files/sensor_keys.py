"""Gives each row of a file the key of its sensor."""

import polars as pl

from oddflow.connectors.files.layout import MEASUREMENT, Layout
from oddflow.connectors.files.table import LINE
from oddflow.records.keys import join_key, join_text

SENSOR, TAG_NAMES = "\0sensor", "\0tag_names"


class SensorKeys:
    """`name` is the parts of the key of rows that name no sensor; `tags` grows as the file is read."""

    def __init__(self, layout: Layout, sample: pl.DataFrame, name: list[str], tags: list[str]) -> None:
        self._layout = layout
        self._tags = tags
        folders = [f"folder{depth if depth > 1 else ''}" for depth in range(len(name) - 1, 0, -1)]
        self._file_key, self._file_tag_names = join_text(name), join_text([*folders, "sensor"])
        # As in InfluxDB, each measurement has its own tags.
        self._tags_of: dict[str | None, list[str]] = {}
        if MEASUREMENT in sample:
            for (measurement,), rows in sample.partition_by(MEASUREMENT, as_dict=True).items():
                self._tags_of[measurement] = self._filled_tags(rows)
        self.only_measurement = next(iter(self._tags_of)) if len(self._tags_of) == 1 else None

    def add_to(self, rows: pl.DataFrame) -> pl.DataFrame:
        """The rows with `SENSOR` and `TAG_NAMES`."""
        if not self._layout.uses_tags or MEASUREMENT not in rows:
            return self._keyed(rows, self._layout.sensor)
        parts = [
            self._keyed(part, self._tags_of.setdefault(measurement, self._filled_tags(part)))
            for (measurement,), part in rows.partition_by(MEASUREMENT, as_dict=True).items()
        ]
        return (
            parts[0] if len(parts) == 1 else pl.concat(parts, how="diagonal").sort(LINE, maintain_order=True)
        )

    def _filled_tags(self, rows: pl.DataFrame) -> list[str]:
        return sorted(tag for tag in self._tags if tag in rows and rows[tag].count())

    def _keyed(self, rows: pl.DataFrame, columns: list[str]) -> pl.DataFrame:
        key, tag_names = pl.lit(self._file_key), pl.lit(self._file_tag_names)
        if present := [name for name in columns if name in rows]:
            named = pl.any_horizontal(pl.col(name).is_not_null() for name in present)
            parts = [as_name(rows[name]) if name in rows else pl.lit("") for name in columns]
            if not self._layout.uses_tags:
                # Ids get decimals on their way through a spreadsheet or pandas.
                whole = r"^[0-9]+\.0$"
                parts = [pl.when(p.str.contains(whole)).then(p.str.head(-2)).otherwise(p) for p in parts]
            key = pl.when(named).then(join_key(parts)).otherwise(key)
            tag_names = pl.when(named).then(pl.lit(join_text(columns))).otherwise(tag_names)
        # Tags that the survey did not see lengthen only the keys of the rows that have them.
        for tag in self._filled_tags(rows) if self._layout.uses_tags else []:
            if tag not in columns:
                has_tag = pl.when(pl.col(tag).is_not_null())
                key += has_tag.then("/" + join_key([pl.col(tag)])).fill_null("")
                tag_names += has_tag.then(pl.lit("/" + join_text([tag]))).fill_null("")
        return rows.with_columns(key.alias(SENSOR), tag_names.alias(TAG_NAMES))


def as_name(cells: pl.Series) -> pl.Expr:
    """Cells as the text of a key: in one Unicode form, and without the quote that `file.out` may have added."""
    name = pl.col(cells.name).cast(pl.String)
    if cells.dtype != pl.String or not cells.str.contains(r"^'|[^\x00-\x7f]").any():
        return name
    return name.str.normalize("NFC").str.replace(r"^'([-=+@])", "${1}")
