"""Records as polars frames, one row a record.

Beside its public columns every frame carries:

- `tag_names`: the names of the tags whose values make up `sensor`, joined in the same way;
- `sid`: the id of the sensor, which picks its shard;
- `key`: the id of the series (sensor and field). Where a record speaks of a whole sensor, as a change or the
  verdict of a multivariate detector does, it equals `sid`.

Incidents also carry `escalation` (a further `open` record of an incident that has grown graver) and `withheld` (an
escalation that only nodes with `sees_escalations` get, because `escalate` is off).

A frame may carry more, which no sink stores. Verdicts can have `hidden`, a Float32 array of features for predictors.
Verdicts and predictions can tell `incidents` what their node knows better, with null for "no opinion":

- `cause` (`CAUSES`) and `severity` (`SEVERITIES`) of a flagged record;
- `since`: when the trouble truly began, read from the record that opens the incident;
- `text`: a ready sentence. Give it on the opening record and whenever it changes; on the record that closes the
  incident it is the whole text of the `closed` record;
- `accepted`: true on the first normal verdict after the detector has taken a new level for normal;
- `holds`: keep an open incident open, although this record is not flagged;
- `closes`: close at once if this record is not flagged, without waiting for `close_after`;
- `shared`: whether the neighbours did as the series did, in the bucket of time that this record ends.

Order: a sensor's rows are in time order, late ones apart. Its readings of one time are in one batch.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import polars as pl

from oddflow.records.compiled import Array, column
from oddflow.records.keys import combine_ids, text_ids
from oddflow.records.kinds import COLUMNS, FURTHER_COLUMNS, TIME_COLUMNS, Cause, Kind, Mark, Severity


def _enum(codes: Iterable[IntEnum]) -> pl.Enum:
    return pl.Enum([code.name.lower() for code in codes])


MARKS = _enum(Mark)
CAUSES = _enum(Cause)
SEVERITIES = _enum(Severity)
OUTCOMES = pl.Enum(["none", "foreseen", "missed", "false"])
IDENTITY = ("tag_names", "sid", "key")

_TYPES: dict[str, pl.DataType] = {
    **dict.fromkeys(TIME_COLUMNS, pl.Int64()),
    **dict.fromkeys(("sensor", "field", "tag_names", "id", "state", "kind", "cause", "text"), pl.String()),
    **dict.fromkeys(("value", "expected", "lower", "upper", "score"), pl.Float64()),
    **dict.fromkeys(("distance", "probability", "peak_score", "limit", "lead_seconds"), pl.Float64()),
    "severity": pl.String(),
    "outcome": OUTCOMES,
    **dict.fromkeys(("outlier", "warning"), pl.Boolean()),
    **dict.fromkeys(("sid", "key"), pl.UInt64()),
}
SCHEMAS = {kind: {name: _TYPES[name] for name in (*names, *IDENTITY)} for kind, names in COLUMNS.items()}
SCHEMAS[Kind.VERDICT]["kind"] = MARKS
SCHEMAS[Kind.INCIDENT] |= dict.fromkeys(("escalation", "withheld"), pl.Boolean())
FURTHER_SCHEMA = SCHEMAS[Kind.PREDICTION] | {name: _TYPES[name] for name in FURTHER_COLUMNS}


@dataclass(frozen=True)
class Batch:
    kind: Kind
    origin: str  # the node that gave it
    frame: pl.DataFrame

    def public(self) -> pl.DataFrame:
        """The columns that sinks store."""
        further = FURTHER_COLUMNS if self.kind is Kind.PREDICTION and "outcome" in self.frame else ()
        return self.frame.select(*COLUMNS[self.kind], *further).cast({OUTCOMES: pl.String})

    def wanted(self, only_outliers: bool) -> pl.DataFrame:
        """All records, or of verdicts only the outliers and of predictions only the warnings."""
        flag = {Kind.VERDICT: "outlier", Kind.PREDICTION: "warning"}.get(self.kind)
        return self.frame.filter(flag) if only_outliers and flag else self.frame


def without_withheld(frame: pl.DataFrame) -> pl.DataFrame:
    """Records as a node without `sees_escalations` gets them."""
    return frame.filter(pl.col("withheld").ne_missing(True)) if "withheld" in frame.columns else frame


def empty(kind: Kind) -> pl.DataFrame:
    return pl.DataFrame(schema=SCHEMAS[kind])


def gather(batches: Sequence[Batch], kind: Kind) -> pl.DataFrame:
    """The batches of one kind as one frame."""
    frames = [batch.frame for batch in batches if batch.kind is kind and batch.frame.height]
    if len(frames) < 2:
        return frames[0] if frames else empty(kind)
    return pl.concat([frame.select(SCHEMAS[kind].keys()) for frame in frames])


def readings(frame: pl.DataFrame) -> pl.DataFrame:
    """Complete `time, sensor, field, value` and perhaps `tag_names` (by default `sensor`) to a readings frame."""
    if "tag_names" not in frame.columns:
        frame = frame.with_columns(tag_names=pl.lit("sensor"))
    sid = text_ids(frame["sensor"])
    key = combine_ids(sid, text_ids(frame["field"]))
    frame = frame.with_columns(sid=pl.Series(sid), key=pl.Series(key))
    return frame.select(pl.col(name).cast(dtype) for name, dtype in SCHEMAS[Kind.READING].items())


def as_field(records: pl.DataFrame, field: str) -> pl.DataFrame:
    """The records as those of another field of their sensors."""
    ids = np.full(records.height, text_ids(pl.Series([field]))[0])
    return records.with_columns(field=pl.lit(field), key=pl.Series(combine_ids(column(records, "sid"), ids)))


def named(codes: Array, names: pl.Enum) -> pl.Series:
    """Codes of `Mark`, `Cause` or `Severity` as a column of `MARKS`, `CAUSES` or `SEVERITIES`; code 0 is null."""
    given = pl.Series(codes, dtype=pl.UInt8)
    return given.zip_with(given != 0, pl.Series([None], dtype=pl.UInt8)).cat.to(names)


def codes(names: pl.Series) -> Array:
    """The reverse of `named`."""
    return names.to_physical().fill_null(0).cast(pl.UInt8).to_numpy(writable=True)


def as_text_times(frame: pl.DataFrame) -> pl.DataFrame:
    """Time columns as RFC 3339."""
    return frame.with_columns(
        pl.col(name).cast(pl.Datetime("ns")).dt.to_string("%Y-%m-%dT%H:%M:%S%.fZ")
        for name in frame.columns
        if name in TIME_COLUMNS
    )
