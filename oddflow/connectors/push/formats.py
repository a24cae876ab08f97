"""Tells JSON, bare numbers and line protocol apart, and reads all messages of a format at once."""

import codecs
import re
from collections.abc import Sequence

import polars as pl

from oddflow.connectors.device_json.forms import with_forms
from oddflow.connectors.device_json.roles import Paths
from oddflow.connectors.line_protocol_reader import parse_lines
from oddflow.connectors.push.json_points import read_json
from oddflow.connectors.push.points import MEASUREMENT, Points, combined, faulty
from oddflow.specs.http import PushedIn

# Not the "{a},tag=b" or "[a] field=1" of line protocol.
_JSON_START = r"""^(?:\{\s*(?:["'}]|$|\w+\s*:)|\[\s*(?:[\[\]{"0-9-]|$))"""
# A comment that no string can run across, so that one message cannot swallow the next.
_FENCE = '#""\n'
# A measurement and its tags are repeated for each field of a line.
_MAX_SERIES_BYTES = 4000
_MAX_BARE_BYTES = 400


def decoded(bodies: Sequence[bytes]) -> pl.DataFrame:
    """`entry`, `text`, and whether it was `legible` as UTF-8, or as UTF-16 with a byte-order mark."""
    texts, legible = [], []
    for body in bodies:
        encoding = "utf-16" if body.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8"
        texts.append(body.decode(encoding, "replace"))
        legible.append("\ufffd" not in texts[-1] or "\ufffd".encode() in body)
    messages = pl.DataFrame({"text": texts, "legible": legible}, {"text": pl.String, "legible": pl.Boolean})
    text = pl.col("text").str.strip_chars("\ufeff\0\x1a \t\r\n").str.replace_all(r"\r\n?", "\n")
    return messages.select("legible", text, entry=pl.int_range(pl.len()))


def may_hold_points(body: bytes) -> bool:
    """A glance, to tell a sender at once that it uses another format altogether."""
    return re.search(rb"[={\[]", body) is not None or re.search(rb"(?m)^[ \t]*[^#\s]", body) is None


def paths_of(settings: PushedIn) -> Paths:
    time = (settings.time,) if settings.time else ()
    return Paths(tuple(settings.sensor or ()), time, tuple(settings.fields or ()))


def read_messages(messages: pl.DataFrame, settings: PushedIn, zone: str) -> Points:
    """`messages` is from `decoded`, with `precision`, `naming_topic` and `bare`: whether it may be a number alone."""
    text = pl.col("text")
    messages = messages.filter(text != "").with_columns(value=pl.lit(None, pl.Float64))
    if messages["bare"].any():
        words = messages.select(
            pl.when("bare", text.str.len_bytes() < _MAX_BARE_BYTES).then(text.str.strip_chars('"'))
        )
        messages = messages.with_columns(with_forms(words.fill_null("")).select("value", "unit"))
    is_json = messages["text"].str.contains(_JSON_START)
    parts = [faulty(messages.filter(is_json, ~pl.col("legible")), "not UTF-8")]
    if (documents := messages.filter(is_json, "legible")).height:
        parts.append(
            read_json(documents["entry", "text", "precision", "naming_topic"], paths_of(settings), zone)
        )
    if (numbers := messages.drop_nulls("value")).height:
        untimed = pl.lit(None, pl.Int64)
        parts.append(Points(numbers.with_columns(series=pl.lit(""), time=untimed, field=pl.lit("value"))))
    others = messages.filter(~is_json, pl.col("value").is_null())
    for (precision,), group in others.group_by("precision", maintain_order=True):
        parts += _read_lines(group, precision or "ns")
    return combined(parts)


def _read_lines(messages: pl.DataFrame, precision: str) -> list[Points]:
    lines = messages.select("entry", "legible", text=(_FENCE + pl.col("text")).str.split("\n")).explode(
        "text"
    )
    illegible = ~lines["legible"] & lines["text"].str.contains("\ufffd", literal=True)
    long = pl.when(pl.col("text").str.len_bytes() > _MAX_SERIES_BYTES).then("text")
    series = lines.select(long.str.extract(r"^\s*(?:[^ \\]|\\.)* ", 0)).to_series()
    endless = (series.str.len_bytes() > _MAX_SERIES_BYTES).fill_null(False) & ~illegible
    parsed = parse_lines(lines.with_row_index("line").filter(~illegible, ~endless), precision)
    values = parsed.values.drop_nulls("value")
    tags = pl.concat(
        [
            parsed.series.select("series", key=pl.lit(MEASUREMENT), value="measurement"),
            parsed.series.select("series", "tags").explode("tags").unnest("tags").drop_nulls(),
        ]
    )
    points = Points(
        values.with_columns(entry=lines["entry"].gather(values["line"])),
        tags,
        parsed.bad_lines.with_columns(entry=lines["entry"].gather(parsed.bad_lines["line"])),
    )
    return [
        points,
        faulty(lines.filter(illegible), "not UTF-8"),
        faulty(lines.filter(endless), "tags too long"),
    ]
