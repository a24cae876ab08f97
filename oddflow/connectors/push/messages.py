"""Records as the JSON objects that `mqtt.out` and `webhook.out` send."""

import numpy as np
import polars as pl

from oddflow.records.frames import Batch, as_text_times
from oddflow.records.keys import text_ids


def as_json(batch: Batch, flow: str) -> pl.Series:
    """The public columns, where they come from, and a `record_id` that is the same whenever the record is."""
    records = as_text_times(batch.public()).select(
        pl.lit(batch.kind.value).alias("record"),
        pl.lit(flow).alias("flow"),
        pl.lit(batch.origin).alias("node"),
        pl.all(),
    )
    texts = records.select(pl.struct(pl.all()).struct.json_encode()).to_series()
    digits = np.frombuffer(text_ids(texts).astype(">u8").tobytes().hex().encode(), "S16")
    return '{"record_id":"' + pl.Series(digits).cast(pl.String) + '",' + texts.str.slice(1)
