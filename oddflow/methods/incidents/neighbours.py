"""Uses what `detect.peers` says of each bucket of time: whether a series moved with its neighbours, or alone."""

import numpy as np
import polars as pl

from oddflow.methods.incidents.events import (
    CLOSE,
    EVENT,
    NEIGHBOURS,
    OPEN,
    OUTLIERS,
    UPDATE,
    EventBatch,
    identify,
)
from oddflow.records.compiled import column
from oddflow.records.kinds import Severity


def neighbour_events(verdicts: pl.DataFrame) -> EventBatch:
    known = verdicts.drop("text").drop_nulls("shared")
    events = np.zeros(known.height, EVENT)
    events["action"], events["source"], events["time"] = (
        NEIGHBOURS,
        np.arange(known.height),
        column(known, "time"),
    )
    events["outliers"] = np.where(column(known, "shared"), 1, -1)
    return identify(events, OUTLIERS, column(known, "key"), column(known, "sid"), known[["field"]])


def awaiting_neighbours(events: pl.DataFrame, interval: int) -> pl.DataFrame:
    """Put off warnings and closings until their bucket has been judged. A broken sensor waits for no neighbour."""

    def judged(name: str) -> pl.Expr:
        return -(-pl.col(name) // interval) * interval

    action, time, severity = pl.col("action"), pl.col("time"), pl.col("severity")
    excursion = (pl.col("lane") == OUTLIERS) & ~pl.col("broken")
    waits = excursion & (action != CLOSE) & (severity == Severity.WARNING.value)
    closes = (pl.col("lane") == OUTLIERS) & (action == CLOSE)
    later = events.filter(waits).with_columns(action=pl.lit(UPDATE, pl.Int64), time=judged("time") + 1)
    rest = events.filter(~waits | (action == OPEN)).with_columns(
        severity=pl.when(waits).then(Severity.INFO.value).otherwise(severity),
        time=pl.when(closes).then(pl.max_horizontal(time, judged("end") + 2)).otherwise(time),
    )
    return pl.concat([rest, later])
