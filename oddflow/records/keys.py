"""Sensor keys: their text, and the stable 64-bit ids that stand for it on the hot path.

Checkpoints hold these ids, so the hash must never change.
"""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from oddflow.records.compiled import Array, kernel

SEPARATOR = "/"


def join_key(parts: Sequence[pl.Expr]) -> pl.Expr:
    """Tag values (or names) joined by `/`. A `/` inside one becomes `%2F`; a missing one is empty."""
    escaped = [
        part.cast(pl.String)
        .fill_null("")
        .str.replace_all(r"%(25|2F)", "%25${1}")
        .str.replace_all(SEPARATOR, "%2F", literal=True)
        for part in parts
    ]
    return pl.concat_str(escaped, separator=SEPARATOR)


def key_part(key: pl.Expr, index: int) -> pl.Expr:
    """The original text of one part of a joined key; null past the last."""
    part = key.str.split(SEPARATOR).list.get(index, null_on_oob=True)
    return part.str.replace_many(["%2F", "%25"], [SEPARATOR, "%"])


def join_text(parts: Sequence[str]) -> str:
    return str(pl.select(join_key([pl.lit(part) for part in parts])).item())


def split_text(key: str) -> list[str]:
    parts = [key_part(pl.lit(key), index).alias(str(index)) for index in range(key.count(SEPARATOR) + 1)]
    return list(pl.select(parts).row(0))


def tag_value(records: pl.DataFrame, tag: str) -> pl.Expr:
    """The value of a sensor's tag, for these records; null where it has no such tag."""
    value = pl.lit(None, pl.String)
    for joined in records["tag_names"].unique().drop_nulls():
        if tag in (names := split_text(joined)):
            part = key_part(pl.col("sensor"), names.index(tag))
            value = pl.when(pl.col("tag_names") == joined).then(part).otherwise(value)
    return value


def matches(text: pl.Expr, patterns: Sequence[str]) -> pl.Expr:
    """Whether the text fits any pattern, in which `*` is any run of characters and `?` is one."""
    if not patterns:
        return pl.lit(False)
    wild = {"*": ".*", "?": "."}
    choices = [
        "".join(wild.get(piece) or pl.escape_regex(piece) for piece in re.split(r"([*?])", pattern))
        for pattern in patterns
    ]
    return text.str.contains(f"(?s)^(?:{'|'.join(choices)})$").fill_null(False)


@kernel
def scramble(bits: np.uint64) -> np.uint64:
    """The finaliser of SplitMix64."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def _hash_texts(data: Array, lengths: Array) -> Array:
    ids = np.empty(len(lengths), np.uint64)
    position = 0
    for i in range(len(lengths)):
        bits = np.uint64(0xCBF29CE484222325)  # FNV-1a
        for j in range(position, position + lengths[i]):
            bits = (bits ^ np.uint64(data[j])) * np.uint64(0x100000001B3)
        position += lengths[i]
        ids[i] = scramble(bits)
    return ids


@kernel
def combine_ids(first: Array, second: Array) -> Array:
    ids = np.empty(len(first), np.uint64)
    for i in range(len(first)):
        ids[i] = scramble(first[i] * np.uint64(0x9E3779B97F4A7C15) + second[i])
    return ids


def text_ids(texts: pl.Series) -> Array:
    texts = texts.cast(pl.String).fill_null("")
    data = np.frombuffer(texts.str.join("").cast(pl.Binary).item(), np.uint8)
    return _hash_texts(data, texts.str.len_bytes().to_numpy().astype(np.int64))


def text_id(text: str) -> int:
    return int(text_ids(pl.Series([text]))[0])
