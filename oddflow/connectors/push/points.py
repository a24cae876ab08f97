"""What is read from messages, whatever their format."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import polars as pl

# The key under which a series' measurement is listed among its tags.
MEASUREMENT = "_measurement"
_VALUES = pl.Schema(
    {
        "entry": pl.Int64,
        "series": pl.String,
        "time": pl.Int64,
        "field": pl.String,
        "value": pl.Float64,
        "unit": pl.String,
        "asked": pl.Boolean,
        "left_out": pl.String,
    }
)
_TAGS = pl.Schema({"series": pl.String, "key": pl.String, "value": pl.String})
_IDS = pl.Schema({**_TAGS, "sure": pl.Boolean()})
_BAD = pl.Schema({"entry": pl.Int64, "reason": pl.String, "text": pl.String})


@dataclass(frozen=True)
class Points:
    """`entry` is the number of a message, and `series` any text that links values to their tags.

    A value's `time`, `unit`, `asked` (that `fields` names it) and `left_out` (why it is no measurement) may be null.
    `ids` are tags that matter only where two devices would share a key. `texts` counts members that were passed over.
    """

    values: pl.DataFrame = field(default_factory=_VALUES.to_frame)
    tags: pl.DataFrame = field(default_factory=_TAGS.to_frame)
    bad: pl.DataFrame = field(default_factory=_BAD.to_frame)
    ids: pl.DataFrame = field(default_factory=_IDS.to_frame)
    texts: int = 0


def combined(parts: Sequence[Points]) -> Points:
    """In the order of their messages. Other columns are dropped, and missing ones are null."""

    def stacked(frames: list[pl.DataFrame], schema: pl.Schema) -> pl.DataFrame:
        filled = (frame[[name for name in schema if name in frame]] for frame in frames if frame.height)
        return pl.concat([schema.to_frame(), *filled], how="diagonal")

    return Points(
        stacked([part.values for part in parts], _VALUES).sort("entry", maintain_order=True),
        stacked([part.tags for part in parts], _TAGS),
        stacked([part.bad for part in parts], _BAD),
        stacked([part.ids for part in parts], _IDS),
        sum(part.texts for part in parts),
    )


def faulty(rows: pl.DataFrame, reason: str, text: pl.Expr | str = "text") -> Points:
    return Points(bad=rows.select("entry", text=text).with_columns(reason=pl.lit(reason)))
