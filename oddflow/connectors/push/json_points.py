"""Reads JSON messages as points."""

import polars as pl

from oddflow.connectors.device_json.dialects import DIALECTS
from oddflow.connectors.device_json.members import read_members
from oddflow.connectors.device_json.roles import Paths, Role
from oddflow.connectors.files.times import TimeStyle, to_utc
from oddflow.connectors.line_protocol_reader import NANOSECONDS_PER
from oddflow.connectors.push.points import MEASUREMENT, Points, combined, faulty
from oddflow.records.times import SECOND

_DAY_OR_MONTH_FIRST = r"^(?:\p{L}+\.?,? )?[0-9]{1,2}[-/ ][0-9]{1,2}[-/ ]"
_WITH_PAYLOAD = [index for index, dialect in enumerate(DIALECTS) if dialect.payload]
# The year 2001. An earlier time is that of a clock which was never set.
_EARLIEST_LIKELY = 10**9 * SECOND


def read_json(messages: pl.DataFrame, paths: Paths, zone: str) -> Points:
    """`messages` has `entry`, `text`, `precision`, and `naming_topic`: the topic, if it says which sensor this is."""
    messages, members, broken = _members(messages, paths)
    members = members.hstack(messages["entry", "precision"][members["document"]])
    role, text = pl.col("role"), pl.col("text")
    # No series of line protocol begins with a space.
    series = pl.format(" {}", "item").alias("series")
    facts = members.filter(role != Role.VALUE, role != Role.TEXT, text != "")
    stamps = _stamps(facts, zone)
    unreadable = stamps.filter(pl.col("time").is_null())
    names = facts.filter(role == Role.FIELD_NAME).select("item", field="text").unique("item", keep="first")
    values = (
        members.filter(role == Role.VALUE)
        .join(unreadable, on="item", how="anti", maintain_order="left")
        .join(stamps["item", "time"], on="item", how="left", maintain_order="left")
        .join(names, on="item", how="left", maintain_order="left")
        .with_columns(series, field=pl.coalesce(pl.when(label="value").then("field"), "label"))
    )
    key = pl.when(role == Role.MEASUREMENT).then(pl.lit(MEASUREMENT)).otherwise("label")
    tags = facts.filter(role.is_in([Role.TAG, Role.MEASUREMENT])).select(series, key=key, value="text")
    ids = facts.filter(role.is_in([Role.QUALIFIER, Role.UNSURE_ID])).select(
        series, key="label", value="text", sure=role == Role.QUALIFIER
    )
    valid = messages.filter(pl.col("reason").is_null())
    numeric = members.filter(role.is_in([Role.VALUE, Role.UNREADABLE]))["document", "outer"]
    barren = members.join(numeric, on="outer", how="anti").join(numeric, on="document", how="semi")
    uplinks = values.filter(pl.col("dialect").is_in(_WITH_PAYLOAD))
    undecoded = uplinks.join(values.filter(pl.col("left_out").is_null()), on="outer", how="anti")
    member = pl.col("name") + ": " + text
    return combined(
        [
            Points(values, tags, broken, ids, texts=int((members["role"] == Role.TEXT).sum())),
            faulty(unreadable, "unreadable time"),
            faulty(members.filter(role == Role.UNREADABLE), "unreadable number", member),
            faulty(barren.unique("outer"), "JSON without numbers", member),
            faulty(valid.join(numeric, on="document", how="anti"), "JSON without numbers"),
            faulty(valid.join(undecoded, on="document", how="semi"), "uplink without a decoded payload"),
        ]
    )


def _members(messages: pl.DataFrame, paths: Paths) -> tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame]:
    """The documents, their members, and the invalid ones. JSON Lines with a fault is taken line by line."""
    text = pl.col("text")
    found = read_members(messages["text"], paths, messages["naming_topic"])
    in_lines = found.faults.is_not_null() & messages["text"].str.contains(r"(?s)^\{[ \t]*\S.*\n[ \t]*\{")
    if in_lines.any():
        lines = messages.filter(in_lines).with_columns(text.str.split("\n")).explode("text")
        messages = pl.concat([messages.filter(~in_lines), lines.filter(text.str.contains(r"\S"))])
        found = read_members(messages["text"], paths, messages["naming_topic"])
    messages = messages.with_row_index("document").with_columns(reason=found.faults)
    return messages, found.rows, messages.drop_nulls("reason")


def _stamps(facts: pl.DataFrame, zone: str) -> pl.DataFrame:
    """The `time` of each item that states one; null if that cannot be read."""
    sure = facts.filter(role=int(Role.TIME)).unique("item", keep="first")
    likely = facts.filter(role=int(Role.LIKELY_TIME)).join(sure, on="item", how="anti")
    sure = sure.with_columns(time=_times(sure, zone))
    if likely.is_empty():
        return sure
    # Of several, such as one for each quantity, the latest is that of the message.
    likely = likely.with_columns(time=_times(likely, zone)).filter(pl.col("time") >= _EARLIEST_LIKELY)
    return pl.concat([sure, likely.sort("time").unique("item", keep="last")])


def _times(stamps: pl.DataFrame, zone: str) -> pl.Series:
    """Dates, or counts since 1970 whose size tells their unit unless the request did."""
    size = pl.col("text").cast(pl.Float64, strict=False).abs()
    guess = pl.when(size >= 1e17).then(1).when(size >= 1e14).then(10**3).when(size >= 1e11).then(10**6)
    stated = pl.col("precision").replace_strict(NANOSECONDS_PER, default=None, return_dtype=pl.Int64)
    unit = pl.when(size.is_not_null()).then(stated.fill_null(guess.otherwise(SECOND))).otherwise(0)
    cells = stamps.select("text", unit=unit).with_row_index("row")
    times = pl.Series([None] * cells.height, dtype=pl.Int64)
    for (step,), part in cells.filter(~pl.col("text").str.contains(_DAY_OR_MONTH_FIRST)).group_by("unit"):
        style = TimeStyle("count", unit=step) if step else TimeStyle("date")
        times.scatter(part["row"], to_utc(style.parse(part["text"]), zone)["time"])
    return times
