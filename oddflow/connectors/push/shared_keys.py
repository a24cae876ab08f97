"""Tells apart the devices that would share a key, such as those that publish on one topic.

The first device keeps the key, and so its state. Any other gets the id that differs as a further tag.
"""

from typing import Any

import polars as pl

from oddflow.node.base import Node
from oddflow.records.keys import text_ids

# An id that has changed more often than this, with no sign of several devices, numbers the messages.
_MAX_CHANGES = 64
_MAX_REMEMBERED = 1_000_000
_STATE = pl.Schema(
    {
        "owner": pl.UInt64,
        "first": pl.String,
        "value": pl.String,
        "moment": pl.String,
        "changes": pl.Int64,
        "sure": pl.Boolean,
    }
)


class SharedKeys:
    def __init__(self, node: Node[Any]) -> None:
        self._node = node
        self._warned = False

    def further_tags(self, tags: pl.DataFrame, ids: pl.DataFrame) -> pl.DataFrame:
        """`tags` has `row`, `key` and `value`, as has the result.

        `ids` also has `sure`: whether it is known to identify a device, and the `moment` (time and field) of its row.
        """
        pair = (pl.col("key") + "\0" + pl.col("value")).sort().str.join("\0")
        keys = tags.join(ids, on="row", how="semi").group_by("row").agg(tags=pair, names="key")
        ids = ids.join(keys, on="row", how="left").sort("row", "key")
        owners = text_ids(ids["tags"].fill_null("") + "\0" + ids["key"])
        ids = self._judged(ids.with_columns(owner=pl.Series(owners)))
        others = ids.filter(pl.col("value") != pl.col("first"))
        self._warn(others.filter(~pl.col("sure")))
        is_taken = pl.col("names").list.contains(pl.col("key"))
        key = pl.when(is_taken).then("payload." + pl.col("key")).otherwise("key")
        return others.filter("sure").select("row", key=key, value="value")

    def _judged(self, ids: pl.DataFrame) -> pl.DataFrame:
        """Adds the `first` value. An id becomes `sure` when two report at one time, or when the first comes back."""
        known = self._node.frames.get("ids", _STATE.to_frame())
        value, moment = pl.col("value"), pl.col("moment")
        rows = pl.concat([known.join(ids, on="owner", how="semi"), ids], how="diagonal")
        rows = rows.with_columns(
            first=pl.coalesce("first", "value").first().over("owner"),
            changed=(value != value.shift().over("owner")).fill_null(False),
            at_once=(moment == moment.shift().over("owner")).fill_null(False),
        ).with_columns(
            changes=pl.coalesce("changes", pl.col("changed").cast(pl.Int64)).cum_sum().over("owner")
        )
        is_sign = pl.col("changed") & (pl.col("at_once") | (value == pl.col("first")))
        is_sign &= pl.col("changes") <= _MAX_CHANGES
        rows = rows.with_columns(sure=(pl.col("sure") | is_sign).cum_max().over("owner"))
        latest = rows.select(_STATE.names()).unique("owner", keep="last", maintain_order=True)
        kept = known.join(latest, on="owner", how="anti", maintain_order="left")
        self._node.frames["ids"] = pl.concat([kept, latest], rechunk=True).tail(_MAX_REMEMBERED)
        return rows.drop_nulls("row")

    def _warn(self, unsure: pl.DataFrame) -> None:
        self._node.count("messages of one sensor with a changing id", unsure["row"].n_unique())
        if unsure.height and not self._warned:
            self._warned = True
            key, first, value = unsure.select(pl.col("key", "first", "value").str.head(60)).row(0)
            self._node.log.warning(
                "Messages with %s %r and %r are taken for one sensor. If they are of two devices, name %r in `sensor`.",
                *(key, first, value, key),
            )
