"""Builds InfluxDB line protocol, a column at a time."""

from collections.abc import Mapping, Sequence

import polars as pl


def escape_name(text: pl.Expr, version_3: bool = False) -> pl.Expr:
    """A tag key, tag value or field key. What the protocol cannot carry is percent-encoded."""
    escapes = {",": r"\,", " ": r"\ ", "=": r"\=", "\n": "%0A", "\r": "%0D"}
    if version_3:
        escapes |= {"\\": r"\\", "\t": "%09"}
    return text.str.replace(r"\\$", "%5C").str.replace_many(escapes)


def _field_value(value: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    if dtype.is_float():
        return pl.when(value.is_finite()).then(value).cast(pl.String)
    if dtype.is_integer():
        return value.cast(pl.String) + "i"
    if dtype == pl.Boolean:
        return value.cast(pl.String)
    return '"' + value.cast(pl.String).str.replace_many({"\\": r"\\", '"': r"\"", "\n": " "}) + '"'


def lines(
    frame: pl.DataFrame,
    measurement: str,
    tags: Mapping[str, pl.Expr],
    fields: Sequence[str],
    version_3: bool = False,
) -> pl.Series:
    """One line a row, at its `time` in nanoseconds. `measurement` and `fields` are plain words.

    Empty tags, and fields that are null or not finite, are left out; a row must keep at least one field.
    """
    names = pl.Series("name", sorted(tags), pl.String)  # InfluxDB parses sorted tags faster
    escaped = names.to_frame().select(escape_name(pl.col("name"), version_3)).to_series()
    values = frame.select("time", *(tags[name].alias(f"{i}") for i, name in enumerate(names)))
    series = [
        pl.when(pl.col(f"{i}") != "").then(f"{name}=" + escape_name(pl.col(f"{i}"), version_3))
        for i, name in enumerate(escaped)
    ]
    pairs = [f"{name}=" + _field_value(pl.col(name), frame.schema[name]) for name in fields]
    line = pl.concat_str(
        pl.concat_str(pl.lit(measurement), *series, separator=",", ignore_nulls=True),
        pl.concat_str(pairs, separator=",", ignore_nulls=True),
        pl.col("time"),
        separator=" ",
    )
    return values.hstack(frame.select(fields)).select(line.alias("line")).to_series()
