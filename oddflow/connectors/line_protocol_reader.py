"""Parses InfluxDB line protocol, with the escaping rules of InfluxDB 1.x."""

from dataclasses import dataclass

import polars as pl

NANOSECONDS_PER = {
    "ns": 1,
    "n": 1,
    "us": 10**3,
    "u": 10**3,
    "ms": 10**6,
    "s": 10**9,
    "m": 60 * 10**9,
    "h": 3600 * 10**9,
}
MAX_LINES_IN_A_STRING = 100
_LATEST_TIME = 2**63 - 2

# Whatever follows a backslash is plain text, even if that backslash follows another.
_MEASUREMENT = r"(?:[^ ,\\]|\\+[^\\])+"
_NAME = r"(?:[^ ,=\\]|\\+[^\\])+"
_SERIES = rf"{_MEASUREMENT}(?:,{_NAME}={_NAME})*"
_STRING_BODY = r'(?:[^"\\]|\\[\s\S])*'
_TRUE = ["t", "T", "true", "True", "TRUE"]
_FALSE = ["f", "F", "false", "False", "FALSE"]
_NUMBER = r"-?[0-9]+i|[0-9]+u|-?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_FIELD = rf'{_NAME}=(?:"{_STRING_BODY}"|{_NUMBER}|{"|".join(_TRUE + _FALSE)})'
_FIELDS = rf"{_FIELD}(?:,{_FIELD})*"
_OPEN_STRING = rf'^{_SERIES} +(?:{_FIELD},)*{_NAME}="{_STRING_BODY}$'
POINT_PATTERN = rf"^{_SERIES} +{_FIELDS}(?: +-?[0-9]+)?$"


@dataclass(frozen=True)
class ParsedLines:
    """What a text in line protocol holds.

    `values` has a row per field of each good line, in the text's order: `line`, `time` (nanoseconds, null
    if the line has none), `series`, `field` and `value` (null for a string field; booleans are 0 and 1).
    `series` has a row per distinct `series`: its `measurement`, and `tags` as a list of `key` and `value`
    sorted by key. `bad_lines` has `line`, `reason` and `text`.
    """

    values: pl.DataFrame
    series: pl.DataFrame
    bad_lines: pl.DataFrame


def parse_text(text: str, precision: str = "ns") -> ParsedLines:
    """Parses a request body or a message. `precision` is a key of `NANOSECONDS_PER`."""
    return parse_lines(pl.DataFrame({"text": text.split("\n")}).with_row_index("line", 1), precision)


def parse_lines(lines: pl.DataFrame, precision: str = "ns") -> ParsedLines:
    """Parses a frame of `line` (its number) and `text`. A bad line never affects the others."""
    text = pl.col("text")
    lines = lines.select(pl.col("line").cast(pl.Int64), text.str.strip_chars(" \t\r\0"))
    lines = _join_strings(lines.with_columns(good=text.str.contains(POINT_PATTERN)))
    lines = lines.filter(text != "", ~text.str.starts_with("#"))

    factor = NANOSECONDS_PER[precision]
    points = _split_points(lines.filter("good")).with_columns(
        time=pl.col("stamp").cast(pl.Int64, strict=False)
    )
    series = _parse_series(points["series"].unique(maintain_order=True))
    values = _split_fields(points)
    limit = _LATEST_TIME // factor
    in_range = pl.col("time").is_between(-limit, limit).fill_null(pl.col("stamp").is_null())
    faults = points.select(
        "line",
        reason=pl.when(~in_range)
        .then(pl.lit("timestamp out of range"))
        .when(pl.col("series").is_in(series.filter("repeats_a_tag")["series"].implode()))
        .then(pl.lit("duplicate tag"))
        .when(pl.col("line").is_in(values.filter("overflows")["line"].implode()))
        .then(pl.lit("number out of range")),
        text=text,
    ).drop_nulls("reason")
    malformed = lines.filter(~pl.col("good")).select("line", reason=_why_malformed(), text=text)
    values = values.filter(~pl.col("line").is_in(faults["line"].implode()))
    return ParsedLines(
        values=values.select("line", pl.col("time") * factor, "series", "field", "value"),
        series=series.filter(~pl.col("repeats_a_tag")).drop("repeats_a_tag"),
        bad_lines=pl.concat([malformed, faults]).sort("line"),
    )


def _join_strings(lines: pl.DataFrame) -> pl.DataFrame:
    """Joins the lines of points that have a line break inside a string field."""
    bad = lines.with_row_index("row").filter(~pl.col("good"))
    opening = bad.filter(pl.col("text").str.contains(_OPEN_STRING)).select("row", "text")
    if opening.is_empty():
        return lines
    attempts = []
    for extra in range(1, min(MAX_LINES_IN_A_STRING, lines.height)):
        opening = opening.filter(pl.col("row") + extra < lines.height)
        following = lines["text"].gather(opening["row"] + extra)
        opening = opening.with_columns(pl.col("text") + "\n" + following)
        attempts.append(opening.filter(pl.col("text").str.contains(POINT_PATTERN)).with_columns(extra=extra))
        opening = opening.filter(pl.col("text").str.contains(_OPEN_STRING))
        if opening.is_empty():
            break
    if not attempts:
        return lines
    joined = pl.concat(attempts).select("row", "text", good=True, last=pl.col("row") + pl.col("extra"))
    return (
        lines.with_row_index("row")
        .with_columns(last=pl.lit(None, pl.Int64))
        .update(joined.cast({"last": pl.Int64}), on="row")
        .filter(pl.col("row") > pl.col("last").shift().forward_fill().fill_null(-1))
        .drop("row", "last")
    )


def _split_points(lines: pl.DataFrame) -> pl.DataFrame:
    """Adds `series`, `fields` (a list of "key=value") and `stamp` to well-formed lines."""
    text = pl.col("text")
    is_plain = ~text.str.contains_any(["\\", '"', "  "])
    names = ["series", "fields", "stamp"]
    plain = (
        lines.filter(is_plain)
        .with_columns(text.str.splitn(" ", 3).struct.rename_fields(names).struct.unnest())
        .with_columns(pl.col("fields").str.split(","))
    )
    if plain.height == lines.height:
        return plain
    series, rest = pl.col("series"), pl.col("rest")
    escaped = (
        lines.filter(~is_plain)
        .with_columns(series=text.str.extract(f"^{_SERIES}", 0))
        .with_columns(rest=text.str.strip_prefix(series).str.strip_chars_start(" "))
        .with_columns(fields=rest.str.extract(f"^{_FIELDS}(?: |$)", 0))
        .with_columns(stamp=rest.str.strip_prefix(pl.col("fields")).str.strip_chars().replace("", None))
        .with_columns(pl.col("fields").str.extract_all(rf"{_FIELD}(?:[, ]|$)"))
        .with_columns(pl.col("fields").list.eval(pl.element().str.strip_chars_end(", ")))
    )
    return pl.concat([plain, escaped.select(plain.columns)]).sort("line")


def _split_fields(points: pl.DataFrame) -> pl.DataFrame:
    fields = points.select("line", "time", "series", pair="fields").explode("pair")
    fields = fields.with_columns(_split_pairs(fields["pair"]).rename({"key": "field", "value": "written"}))
    written = pl.col("written")
    fields = fields.with_columns(value=written.cast(pl.Float64, strict=False))
    overflows = pl.col("value").is_infinite()
    if fields["value"].has_nulls():
        digits = written.str.strip_chars_end("iu")
        overflows = (
            overflows
            | (written.str.ends_with("i") & digits.cast(pl.Int64, strict=False).is_null())
            | (written.str.ends_with("u") & digits.cast(pl.UInt64, strict=False).is_null())
        )
        state = pl.when(written.is_in(_TRUE)).then(1.0).when(written.is_in(_FALSE)).then(0.0)
        fields = fields.with_columns(value=pl.coalesce("value", digits.cast(pl.Float64, strict=False), state))
    return fields.with_columns(overflows=overflows.fill_null(False))


def _split_pairs(pairs: pl.Series) -> pl.DataFrame:
    """Splits each "key=value" into an unescaped `key` and its `value` as written."""
    if not pairs.str.contains("\\", literal=True).any():
        return pairs.str.splitn("=", 2).struct.rename_fields(["key", "value"]).struct.unnest()
    key = pl.col("pair").str.extract(f"^{_NAME}=", 0)
    return pairs.to_frame("pair").select(
        key=_unescape(key.str.strip_suffix("=")), value=pl.col("pair").str.strip_prefix(key)
    )


def _parse_series(keys: pl.Series) -> pl.DataFrame:
    series = keys.to_frame("series").with_columns(
        measurement=pl.col("series").str.extract(f"^{_MEASUREMENT}", 0)
    )
    written_tags = pl.col("series").str.strip_prefix(pl.col("measurement"))
    pairs = (
        series.select("series", pair=written_tags.str.extract_all(f"{_NAME}={_NAME}"))
        .explode("pair")
        .drop_nulls()
    )
    tags = (
        pairs.with_columns(_split_pairs(pairs["pair"]))
        .with_columns(_unescape(pl.col("value")))
        .sort("key")
        .group_by("series")
        .agg(tags=pl.struct("key", "value"), repeats_a_tag=pl.col("key").n_unique() < pl.len())
    )
    return series.join(tags, on="series", how="left", maintain_order="left").with_columns(
        pl.col("measurement").str.replace_many(["\\,", "\\ "], [",", " "]),
        pl.col("tags").fill_null([]),
        pl.col("repeats_a_tag").fill_null(False),
    )


def _unescape(name: pl.Expr) -> pl.Expr:
    return name.str.replace_many(["\\,", "\\ ", "\\="], [",", " ", "="])


def _why_malformed() -> pl.Expr:
    text = pl.col("text").str
    return (
        pl.when(~text.contains(f"^{_SERIES}(?: |$)"))
        .then(pl.lit("invalid measurement or tag"))
        .when(~text.contains(f"^{_SERIES} +{_NAME}="))
        .then(pl.lit("missing fields"))
        .when(~text.contains(f"^{_SERIES} +{_FIELDS} "))
        .then(pl.lit("invalid field"))
        .otherwise(pl.lit("invalid timestamp"))
    )
