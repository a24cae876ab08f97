"""Turns JSON texts into the members of points, each with its role. No message's meaning depends on another's."""

from dataclasses import dataclass

import polars as pl

from oddflow.connectors.device_json import dialects
from oddflow.connectors.device_json.dialects import DIALECTS, GENERIC
from oddflow.connectors.device_json.forms import Form, with_forms
from oddflow.connectors.device_json.leaves import LISTED_TWICE, UNLISTED, leaves
from oddflow.connectors.device_json.roles import Paths, Role, meaning, plain_path

MAX_LIST = 16
"""The values of a longer list, such as a waveform, are left out unless `fields` names it."""
MAX_INHERITED = 16
LONG_LIST = "long lists"
_DESCRIBING = [role for role in Role if Role.TAG <= role <= Role.MEASUREMENT]
_TIME_LIST = r"(?i)(?:^|\.)(?:times?|timestamps?|ts|dates?|datetimes?)$"
_MEANING = pl.Schema({"role": pl.Int8, "label": pl.String, "asked": pl.Boolean, "left_out": pl.String})


@dataclass(frozen=True)
class Members:
    """`rows` has the columns of `Leaves.rows`, `with_forms` and `Meaning`, and `dialect`, an index or -1.

    Each `item` is one point: it has its own members first, and then those that it takes from the objects around it.
    `faults` has a reason or null for each document.
    """

    rows: pl.DataFrame
    faults: pl.Series


def read_members(texts: pl.Series, paths: Paths, topics: pl.Series | None = None) -> Members:
    """`topics` has, for each text, the topic if that names a sensor."""
    found = leaves(texts)
    rows = found.rows.with_columns(pl.col("name", "text").str.strip_chars())
    rows, inner = _with_dialects(*_columns_as_items(rows, found.inner), paths)
    rows = with_forms(_numbered(rows, paths)).with_columns(
        topic=pl.lit(None, pl.String) if topics is None else topics.gather(rows["document"])
    )
    rows = _with_roles(rows, paths)
    if len(twins := _twins(rows, inner)):
        rows, inner = _folded(rows, inner, twins)
        rows = _with_roles(rows, paths)
    return Members(_with_ids_settled(_with_inherited(rows, inner)).drop("topic"), found.faults)


def _columns_as_items(rows: pl.DataFrame, inner: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Reads `{"time": [1, 2], "v": [3, 4]}` as two points."""
    name, position = pl.col("name"), pl.col("position")
    stamps = rows.filter(position >= 0).filter(name.str.contains(_TIME_LIST))
    if stamps.is_empty():
        return rows, inner
    table = name.str.replace(r"[^.]*$", "").alias("table")
    tables = stamps.select("item", table).unique(maintain_order=True).with_row_index("number")
    rows = rows.with_columns(table).join(tables, on=["item", "table"], how="left", maintain_order="left")
    in_table = pl.col("number").is_not_null() & (position >= 0)
    # No item of the text itself has a negative number.
    number = -pl.when(in_table).then(pl.struct("number", "position")).rank("dense").cast(pl.Int32)
    rows = rows.with_columns(row=number, in_table=in_table)
    points = rows.filter("in_table").select(item="row", parent="item", place=pl.lit(None, pl.String))
    rows = rows.with_columns(
        item=pl.when("in_table").then("row").otherwise("item"),
        name=pl.when("in_table").then(name.str.strip_prefix(pl.col("table"))).otherwise(name),
        position=pl.when("in_table").then(UNLISTED).otherwise(position),
    )
    return rows.drop("table", "number", "row", "in_table"), pl.concat([inner, points.unique("item")])


def _with_dialects(
    rows: pl.DataFrame, inner: pl.DataFrame, paths: Paths
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Adds `dialect`. The lists of a known message, and those that a setting leads into, become part of it."""
    name, parent = pl.col("name"), pl.col("parent")
    known = [pl.DataFrame(schema={"item": pl.Int32, "dialect": pl.Int8})]
    for index, signs in dialects.possible(rows["name"].unique()).items():
        items = rows.filter(name.is_in([path for sign in signs for path in sign])).group_by("item")
        fitting = items.agg(fits=pl.all_horizontal(name.is_in(sign).any() for sign in signs)).filter("fits")
        known.append(fitting.select("item", dialect=pl.lit(index, pl.Int8)))
    messages = pl.concat(known).unique("item", keep="first")
    if inner.height:
        # A decoder's list may be a log of readings, each with its time.
        is_log = pl.col("place").str.contains(r"(?:^|\.)(?:decoded_payload|object)\.").fill_null(True)
        rows, inner = _folded(rows, inner, inner.filter(pl.col("place").is_in(paths.containers))["item"])
        while len(parts := inner.filter(parent.is_in(messages["item"].implode()), ~is_log)["item"]):
            rows, inner = _folded(rows, inner, parts)
    rows = rows.join(messages, on="item", how="left", maintain_order="left")
    return rows.with_columns(pl.col("dialect").fill_null(-1)), inner


def _folded(rows: pl.DataFrame, inner: pl.DataFrame, items: pl.Series) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Makes these items' members part of their parents, under names such as `meters.0.power`."""
    is_chosen = pl.col("item").is_in(items.implode())
    homes = inner.filter(is_chosen).select("item", home="parent", prefix=pl.col("place") + ".")
    inner = inner.filter(~is_chosen)

    def moved(frame: pl.DataFrame, item: str, name: str) -> pl.DataFrame:
        while frame[item].is_in(items.implode()).any():
            frame = (
                frame.join(homes, left_on=item, right_on="item", how="left", maintain_order="left")
                .with_columns(
                    pl.coalesce("home", item).alias(item),
                    (pl.col("prefix").fill_null("") + pl.col(name)).alias(name),
                )
                .drop("home", "prefix")
            )
        return frame

    return moved(rows, "item", "name"), moved(inner, "parent", "place")


def _numbered(rows: pl.DataFrame, paths: Paths) -> pl.DataFrame:
    """Names a list's values `name.0`, `name.1` and so on. Those of a long one are marked `unwieldy`."""
    name, position = pl.col("name"), pl.col("position")
    if (rows["position"] == UNLISTED).all():
        return rows.with_columns(unwieldy=False)
    named = [plain_path(path) for path in paths.fields] + paths.containers
    is_long = (position.max().over("item", "name") >= MAX_LIST) & ~name.is_in(named)
    rows = rows.with_columns(unwieldy=(is_long & (position >= 0)) | (position == LISTED_TWICE))
    number = pl.when(position >= 0, ~pl.col("unwieldy")).then(position).cast(pl.String)
    return rows.with_columns((name + "." + number).fill_null(name))


def _with_roles(rows: pl.DataFrame, paths: Paths) -> pl.DataFrame:
    """Python sees each distinct kind of member once."""
    name, names = pl.col("name"), rows["name"].unique()
    layout = pl.lit("")
    if "value" in names:
        layout = pl.when((name == "value").any().over("item")).then(pl.lit("long")).otherwise(layout)
    if names.str.starts_with("fields.").any():
        is_envelope = name.str.starts_with("fields.").any().over("item")
        layout = pl.when(is_envelope).then(pl.lit("envelope")).otherwise(layout)
    rows = rows.drop(_MEANING, strict=False).with_columns(
        has_topic=pl.col("topic").is_not_null(), layout=layout
    )
    kinds = rows.select("name", "form", "dialect", "has_topic", "layout").unique()
    meanings = [
        tuple(meaning(path, Form(form), GENERIC if dialect < 0 else DIALECTS[dialect], paths, *rest))
        for path, form, dialect, *rest in kinds.iter_rows()
    ]
    table = kinds.hstack(pl.DataFrame(meanings, _MEANING, orient="row"))
    rows = rows.join(table, on=kinds.columns, how="left", maintain_order="left")
    if not rows["unwieldy"].any():
        return rows
    return rows.with_columns(
        role=pl.when("unwieldy").then(int(Role.VALUE)).otherwise("role"),
        left_out=pl.when("unwieldy").then(pl.lit(LONG_LIST)).otherwise("left_out"),
        asked=pl.col("asked") & ~pl.col("unwieldy"),
    )


def _twins(rows: pl.DataFrame, inner: pl.DataFrame) -> pl.Series:
    """Items of a list that have the same fields, and that nothing but their position tells apart."""
    if inner.is_empty():
        return inner["item"]
    role = pl.col("role")
    listed = rows.join(inner.drop_nulls("place"), on="item")
    telling = [Role.TAG, Role.QUALIFIER, Role.TIME, Role.LIKELY_TIME, Role.FIELD_NAME, Role.MEASUREMENT]
    bare = listed.filter(~role.is_in([*telling, Role.DEVICE]).any().over("item"), role == Role.VALUE)
    return bare.filter(pl.col("item").n_unique().over("parent", "name") > 1)["item"].unique()


def _with_inherited(rows: pl.DataFrame, inner: pl.DataFrame) -> pl.DataFrame:
    """An item in a list has the ids and the time of the objects around it, unless it has its own."""
    if inner.is_empty():
        return rows
    role, name = pl.col("role"), pl.col("name")
    facts = rows.filter(role.is_in(_DESCRIBING), pl.col("text") != "")
    facts = facts.filter(pl.int_range(pl.len()).over("item") < MAX_INHERITED).rename({"item": "parent"})
    links = inner.select("item", "parent").join(rows.filter(role == Role.VALUE), on="item", how="semi")
    parts = [rows.with_columns(depth=0)]
    while links.height:
        taken = links.join(facts, on="parent", maintain_order="left_right")
        parts.append(taken.select(rows.columns).with_columns(depth=len(parts)))
        links = links.join(inner, left_on="parent", right_on="item").select("item", parent="parent_right")
    rows = pl.concat(parts)
    is_time = role.is_in([Role.TIME, Role.LIKELY_TIME])
    rows = rows.filter(~is_time | (pl.col("depth") == pl.col("depth").filter(is_time).min().over("item")))
    # Probe 1 of one logger is not probe 1 of another.
    is_hidden = (pl.col("depth") > 0) & ~pl.struct("item", "name").is_first_distinct()
    outer_name = pl.format("outer{}.{}", "depth", "name")
    return (
        rows.filter(~is_hidden | role.is_between(Role.TAG, Role.QUALIFIER))
        .with_columns(
            role=pl.when(is_hidden).then(int(Role.QUALIFIER)).otherwise(role),
            label=pl.when(is_hidden).then(outer_name).otherwise("label"),
            name=pl.when(is_hidden).then(outer_name).otherwise(name),
        )
        .drop("depth")
    )


def _with_ids_settled(rows: pl.DataFrame) -> pl.DataFrame:
    """Decides the roles that depend on a message's topic and on its other members."""
    role, roles = pl.col("role"), rows["role"].unique()
    if Role.DEVICE in roles:
        in_topic = ("/" + pl.col("topic") + "/").str.contains("/" + pl.col("text") + "/", literal=True)
        is_own = (role == Role.DEVICE) & pl.col("name").str.contains("(?i)(?:id|eui)$") & in_topic
        settled = pl.when(is_own.any().over("item")).then(int(Role.QUALIFIER)).otherwise(int(Role.TAG))
        rows = rows.with_columns(
            role=pl.when(role == Role.DEVICE).then(settled).otherwise(role).cast(pl.Int8)
        )
    if Role.UNSURE_ID in roles or Role.QUALIFIER in roles:
        is_id = role.is_in([Role.UNSURE_ID, Role.QUALIFIER])
        is_only_id = is_id & ~pl.col("has_topic") & ~(role == Role.TAG).any().over("item")
        rows = rows.with_columns(role=pl.when(is_only_id).then(int(Role.TAG)).otherwise(role))
    return rows
