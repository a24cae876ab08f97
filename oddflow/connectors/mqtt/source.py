"""`mqtt.in`."""

import re
from dataclasses import replace

import polars as pl

from oddflow.connectors.device_json.dialects import HOUSEKEEPING_TOPICS
from oddflow.connectors.device_json.roles import RADIO, names_radio_figure
from oddflow.connectors.mqtt.subscriber import ID_BYTES, Subscriber
from oddflow.connectors.mqtt.topics import FIELD, PATTERN, compile_pattern, topic_tags
from oddflow.connectors.push.formats import read_messages
from oddflow.connectors.push.points import Points, combined, faulty
from oddflow.connectors.push.source import Listener, PushedSource
from oddflow.connectors.push.spool import Spool
from oddflow.node.base import Context
from oddflow.specs.mqtt import MqttIn


class MqttSource(PushedSource[MqttIn]):
    def __init__(self, settings: MqttIn, context: Context) -> None:
        self._patterns = [compile_pattern(text) for text in settings.topic]
        names = dict.fromkeys(name for pattern in self._patterns for name in pattern.names if name != FIELD)
        super().__init__(settings, context, list(names), self._patterns[0].literal)
        self._filters = list(dict.fromkeys(pattern.filter for pattern in self._patterns))
        # Unless the flow asks for one of them by name.
        self._skips_housekeeping = not settings.fields and not any(
            re.search(HOUSEKEEPING_TOPICS, topic) for topic in self._filters
        )

    def listen(self, spool: Spool) -> Listener:
        return Subscriber(self, spool, self._filters, self.folder / "subscriptions.json")

    def describe(self) -> list[str]:
        return [f"subscribed to {', '.join(self._filters)} at {self.settings.url}"]

    def parse(self, messages: pl.DataFrame, labels: list[bytes]) -> tuple[pl.DataFrame, Points]:
        topics = pl.Series(labels).bin.slice(ID_BYTES).cast(pl.String)
        tags, strangers = topic_tags(topics, self._patterns)
        fields, tags = tags.filter(key=FIELD), tags.filter(pl.col("key") != FIELD)
        named = tags.filter(pl.col("key") != PATTERN)["topic"]
        messages = messages.with_columns(
            topic=topics,
            precision=pl.lit(""),
            naming_topic=pl.when(topics.is_in(named.implode())).then(topics),
            bare=True,
            quantity=topics.replace_strict(
                fields["topic"], fields["value"], default=None, return_dtype=pl.String
            ),
        )
        is_stranger = topics.is_in(strangers.implode())
        is_housekeeping = topics.str.contains(HOUSEKEEPING_TOPICS) & ~is_stranger & self._skips_housekeeping
        self.count("messages on housekeeping topics left out", int(is_housekeeping.sum()))
        wanted = messages.filter(~is_stranger, ~is_housekeeping)
        points = read_messages(wanted, self.settings, self.context.timezone)
        stray = faulty(messages.filter(is_stranger), "topic fits no pattern")
        return messages, combined([_with_topics(points, messages, tags), stray])


def _with_topics(points: Points, messages: pl.DataFrame, tags: pl.DataFrame) -> Points:
    """Makes series of one text under two topics distinct, and gives them their topics' tags and fields."""
    field, quantity = pl.col("field"), pl.col("quantity")
    values = points.values.hstack(messages["topic", "quantity"][points.values["entry"]]).with_columns(
        full=pl.col("topic") + "\0" + pl.col("series"),
        field=pl.when(quantity.is_null())
        .then(field)
        .when((field == "value") | (field == quantity))
        .then(quantity)
        .otherwise(quantity + "." + field),
    )
    radio = [name for name in messages["quantity"].drop_nulls().unique() if names_radio_figure(name)]
    values = values.with_columns(
        pl.col("left_out").fill_null(pl.when(field.is_in(radio)).then(pl.lit(RADIO)))
    )
    series = values["full", "topic", "series"].unique("full")
    columns = [pl.col("full").alias("series"), pl.col("key", "value")]
    both = [series.join(tags, on="topic"), series.join(points.tags, on="series", maintain_order="right")]
    return replace(
        points,
        values=values.with_columns(series="full"),
        tags=pl.concat(part.select(columns) for part in both),
        ids=series.join(points.ids, on="series", maintain_order="right").select(*columns, "sure"),
    )
