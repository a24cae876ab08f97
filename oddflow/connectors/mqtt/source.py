"""`mqtt.in`."""

import polars as pl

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

    def listen(self, spool: Spool) -> Listener:
        return Subscriber(self, spool, self._filters, self.folder / "subscriptions.json")

    def describe(self) -> list[str]:
        return [f"subscribed to {', '.join(self._filters)} at {self.settings.url}"]

    def parse(self, messages: pl.DataFrame, labels: list[bytes]) -> tuple[pl.DataFrame, Points]:
        topics = pl.Series(labels).bin.slice(ID_BYTES).cast(pl.String)
        tags, strangers = topic_tags(topics, self._patterns)
        fields, tags = tags.filter(key=FIELD), tags.filter(pl.col("key") != FIELD)
        messages = messages.with_columns(
            topic=topics,
            precision=pl.lit(""),
            named=topics.is_in(tags.filter(pl.col("key") != PATTERN)["topic"].implode()),
            bare=True,
            quantity=topics.replace_strict(
                fields["topic"], fields["value"], default=None, return_dtype=pl.String
            ),
        )
        is_stranger = topics.is_in(strangers.implode())
        points = read_messages(messages.filter(~is_stranger), self.settings, self.context.timezone)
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
    series = values["full", "topic", "series"].unique("full")
    columns = [pl.col("full").alias("series"), "key", "value"]
    # Of two tags with one name the first counts.
    both = [series.join(tags, on="topic"), series.join(points.tags, on="series")]
    return Points(
        values.with_columns(series="full"), pl.concat(part.select(columns) for part in both), points.bad
    )
