"""Reads JSON objects as points. A member's meaning depends on its name and value alone, never on other objects."""

import polars as pl

from oddflow.connectors.files.numbers import STATES, is_absent
from oddflow.connectors.files.times import TimeStyle, to_utc
from oddflow.connectors.line_protocol_reader import NANOSECONDS_PER
from oddflow.connectors.push.json_leaves import leaves
from oddflow.connectors.push.points import MEASUREMENT, Points, combined, faulty
from oddflow.records.times import SECOND
from oddflow.specs.http import PushedIn

_TIME = r"(?i)^(?:_?time|time_?stamp|ts|date_?time)$"
_MEASUREMENT = r"^_?measurement$"
_DEVICE = (
    r"(?i)^(?:(?:sensor|device|entity|machine|asset|meter|node|station|host)[ _.-]?(?:id|name)?|dev_?eui)$"
)
_IDENTIFIER = r"^(?i:id|site|room|channel|serial|(?:site|room|channel)_?id)$"
# Texts that change while the sensor stays the same.
_REMARK = r"(?i)(?:^|[ _.-])(?:status|state|note|comment|message|msg|error|units?|quality|mode|version|uuid)$"
_DATE = r"^[0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{2,4}(?:$|[T ,])"
_QUANTITY = r"^[-+−]?(?:[0-9]+[.,][0-9]+ ?|[0-9]+ ?[°%])\D{0,8}$"
_DAY_OR_MONTH_FIRST = r"^(?:\p{L}+\.?,? )?[0-9]{1,2}[-/ ][0-9]{1,2}[-/ ]"


def read_json(messages: pl.DataFrame, settings: PushedIn, zone: str) -> Points:
    """`messages` has `entry`, `text`, `precision`, and `named`: whether its topic says which sensor it is of."""
    messages, members, broken = _members(messages)
    members = _with_roles(members.join(messages.drop("text"), on="document", maintain_order="left"), settings)
    role, text = pl.col("role"), pl.col("text")
    values = members.filter(role == "value")
    # An item in a list has the tags and time of the object around it, unless it has its own.
    facts = members.filter(role.is_in(["tag", "time", "field"]), text != "")
    nested = values.filter(pl.col("item") != pl.col("outer")).select("outer", "item").unique("item")
    around = facts.filter(pl.col("item") == pl.col("outer")).drop("item")
    inherited = around.filter(pl.int_range(pl.len()).over("outer") < 16).join(nested, on="outer")
    facts = pl.concat([facts, inherited[facts.columns]]).unique(["item", "role", "name"], keep="first")

    stamps = facts.filter(role == "time").unique("item", keep="first")
    stamps = stamps.with_columns(time=_times(stamps, zone))
    unreadable = stamps.filter(pl.col("time").is_null())
    names = facts.filter(role == "field").select("item", field="text")
    # No series of line protocol begins with a space.
    series = pl.format(" {}", "item").alias("series")
    values = (
        values.join(unreadable, on="item", how="anti", maintain_order="left")
        .join(stamps["item", "time"], on="item", how="left", maintain_order="left")
        .join(names, on="item", how="left", maintain_order="left")
        .with_columns(series, field=pl.coalesce(pl.when(name="value").then("field"), "name"))
    )
    numeric = members.filter(role.is_in(["value", "unreadable"]))
    barren = members.join(numeric, on="outer", how="anti").join(numeric, on="document", how="semi")
    return combined(
        [
            Points(values, facts.filter(role == "tag").select(series, key="name", value="text"), broken),
            faulty(unreadable, "unreadable time"),
            faulty(members.filter(role == "unreadable"), "unreadable number", pl.col("name") + ": " + text),
            faulty(barren.unique("outer"), "JSON without numbers", pl.col("name") + ": " + text),
            faulty(messages.join(numeric, on="document", how="anti"), "JSON without numbers"),
        ]
    )


def _members(messages: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame]:
    """The valid documents, their leaves, and the others. JSON Lines with a fault is taken line by line."""
    text = pl.col("text")
    found = leaves(messages["text"])
    in_lines = found.faults.is_not_null() & messages["text"].str.contains(r"(?s)^\{[ \t]*\S.*\n\{")
    if in_lines.any():
        lines = messages.filter(in_lines).with_columns(text.str.split("\n")).explode("text")
        messages = pl.concat([messages.filter(~in_lines), lines.filter(text.str.contains(r"\S"))])
        found = leaves(messages["text"])
    messages = messages.with_row_index("document").with_columns(reason=found.faults)
    return messages.filter(found.faults.is_null()), found.rows, messages.drop_nulls("reason")


def _with_roles(members: pl.DataFrame, settings: PushedIn) -> pl.DataFrame:
    """Adds `role` and `value`, and gives `name` as line protocol would."""
    name, text, value = pl.col("name"), pl.col("text"), pl.col("value")
    members = members.with_columns(
        name.str.strip_chars(),
        text.str.strip_chars(),
        is_field=name.str.starts_with("fields."),
        is_tag=name.str.starts_with("tags."),
    ).with_columns(
        name.str.replace(r"^(?:fields|tags)\.", ""),
        value=text.cast(pl.Float64, strict=False).fill_null(
            text.str.to_lowercase().replace_strict(STATES, default=None, return_dtype=pl.Float64)
        ),
        enveloped=pl.col("is_field").any().over("item"),
    )
    is_measurement = name.str.contains(_MEASUREMENT) | (pl.col("enveloped") & (name == "name"))
    is_remark = name.str.contains(_REMARK) | text.str.contains(_DATE) | is_absent(members["text"])
    identifies = name.str.contains(_DEVICE) | (
        ~pl.col("named") & (name.str.contains(_IDENTIFIER) | (value.is_null() & ~is_remark))
    )
    role = (
        pl.when(name.is_in(settings.sensor or []) | pl.col("is_tag"))
        .then(pl.lit("tag"))
        .when(pl.col("is_field") | name.is_in(settings.fields or []), value.is_not_null())
        .then(pl.lit("value"))
        .when("is_field")
        .then(pl.lit("text"))
        .when(name == settings.time if settings.time else name.str.contains(_TIME))
        .then(pl.lit("time"))
        .when(name == "field")
        .then(pl.lit("field"))
        .when(is_measurement & value.is_null())
        .then(pl.lit("measurement"))
        .when(
            value.is_null(), (name == "value") | (text.str.contains(_QUANTITY) & ~name.str.contains(_DEVICE))
        )
        .then(pl.lit("unreadable"))
        .when(identifies)
        .then(pl.lit("tag"))
        .when(value.is_not_null())
        .then(pl.lit("value"))
        .otherwise(pl.lit("text"))
    )
    members = members.with_columns(role=role)
    return members.with_columns(
        pl.col("role").replace("measurement", "tag"),
        name=pl.when(role="measurement").then(pl.lit(MEASUREMENT)).otherwise(name),
    )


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
