"""Warns before results outgrow the default limits of InfluxDB 1.x."""

import logging

import numpy as np
import polars as pl

from oddflow.node.table import Table
from oddflow.records.compiled import column
from oddflow.records.frames import Batch
from oddflow.records.keys import combine_ids, text_id, text_ids

VALUES_PER_TAG = 100_000
SERIES_PER_DATABASE = 1_000_000
_WARN_AT = 0.8


class SeriesWatch:
    """Counts what one instance has written in this run, and takes the others to have written as much."""

    def __init__(self, log: logging.Logger, instances: int) -> None:
        self._log = log
        self._instances = instances
        self._seen = {"sensors": Table(), "series": Table()}

    def note(self, batch: Batch) -> None:
        frame = batch.frame
        if "sensors" in self._seen:
            self._add("sensors", frame.select("time", "sid", key="sid"), VALUES_PER_TAG, "max-values-per-tag")
        if "series" in self._seen:
            ids = column(frame, "sid") + np.uint64(text_id(f"{batch.kind} {batch.origin}"))
            if "field" in frame.columns:
                ids = combine_ids(ids, text_ids(frame["field"]))
            series = frame.select("time", "sid", key=pl.Series(ids))
            self._add("series", series, SERIES_PER_DATABASE, "max-series-per-database")

    def _add(self, what: str, keys: pl.DataFrame, limit: int, option: str) -> None:
        self._seen[what].rows(keys)
        count = self._seen[what].size * self._instances
        if count >= _WARN_AT * limit:
            del self._seen[what]
            self._log.warning(
                f"Results cover about {count:,} {what}, and by default InfluxDB 1.x refuses new ones beyond "
                f"{limit:,}. Set `only_outliers: true`, or give the server {option} = 0 or the tsi1 index."
            )
