"""The `mute` rules, as expressions over `time`, `sensor` and `field`."""

from collections.abc import Sequence
from zoneinfo import ZoneInfo

import polars as pl

from oddflow.records.keys import matches
from oddflow.records.times import MIN_TIME, NEVER, parse_moment
from oddflow.specs.incidents import Mute


def muted_by(rule: Mute, by_field: bool = True) -> pl.Expr:
    chosen = matches(pl.col("sensor"), rule.sensors) & pl.col("sensor").is_not_null()
    return chosen & matches(pl.col("field"), rule.fields) if by_field else chosen


def unmuted_time(frame: pl.DataFrame, rules: Sequence[Mute], timezone: str) -> pl.Series:
    """The first time from each row's own at which no rule mutes it; NEVER if there is none."""

    def moment(text: str | None, default: int) -> int:
        return default if text is None else parse_moment(text, 0, ZoneInfo(timezone))

    time = pl.col("time")
    rows = frame.lazy().select("time", "sensor", "field")
    # In order of their starts, so that one rule can hand over to the next.
    for rule in sorted(rules, key=lambda rule: moment(rule.start, MIN_TIME)):
        stop = moment(rule.stop, NEVER)
        muted = muted_by(rule) & (time >= moment(rule.start, MIN_TIME)) & (time < stop)
        rows = rows.with_columns(time=pl.when(muted).then(pl.lit(stop, pl.Int64)).otherwise(time))
    return rows.collect()["time"]
