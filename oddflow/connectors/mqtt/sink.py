"""`mqtt.out`.

In a topic's `{sensor}` and `{field}`, `/ + # $ %` and control characters are percent-encoded. An empty name
is `_`, and one over 200 characters is cut and ends in a hash.
"""

import hashlib
import secrets
from typing import Any

import polars as pl

from oddflow.connectors.mqtt.link import Link
from oddflow.connectors.push.messages import as_json
from oddflow.node.base import POLL, Clock, Context, Sink
from oddflow.records.frames import Batch
from oddflow.specs.mqtt import PLACEHOLDER, MqttOut

UNCONFIRMED = 100
MAX_LEVEL = 200


class MqttSink(Sink[MqttOut]):
    """paho keeps unconfirmed messages, and sends them again on a new connection."""

    def __init__(self, settings: MqttOut, context: Context) -> None:
        super().__init__(settings, context)
        self._link: Link | None = None
        self._unconfirmed = 0

    def open(self) -> None:
        self._link = Link(self.settings, self.log, f"oddflow{secrets.token_hex(8)}", lasting=False)
        self._link.client.max_inflight_messages_set(0)
        self._link.client.on_publish = self._confirmed
        self._link.open()

    def close(self) -> None:
        if self._link:
            self._link.close()

    def trim(self, batch: Batch) -> pl.DataFrame:
        return batch.wanted(self.settings.only_outliers)

    def write(self, batch: Batch) -> None:
        assert self._link is not None
        for topic, text in zip(self._topics(batch), as_json(batch, self.context.flow), strict=True):
            self._wait_for(UNCONFIRMED - 1)
            self._unconfirmed += 1
            self._link.client.publish(topic, text, qos=1)
        self.count(f"{batch.kind}s sent", batch.frame.height)

    def advance(self, clock: Clock) -> None:
        assert self._link is not None
        self._link.turn(0)
        self.flush()

    def flush(self) -> None:
        self._wait_for(0)

    def _wait_for(self, unconfirmed: int) -> None:
        while self._link and self._unconfirmed > unconfirmed:
            self._link.turn(POLL)

    def _confirmed(self, *_: Any) -> None:
        self._unconfirmed -= 1

    def _topics(self, batch: Batch) -> pl.Series:
        fixed = {"flow": self.context.flow, "node": batch.origin, "record": batch.kind.value, "field": ""}
        topics = pl.repeat("", batch.frame.height, eager=True)
        # Text and the names of placeholders alternate.
        for index, part in enumerate(PLACEHOLDER.split(self.settings.topic)):
            if index % 2 and part in ("sensor", "field") and part in batch.frame.columns:
                topics += as_levels(batch.frame[part])
            else:
                topics += (fixed[part] or "_") if index % 2 else part
        return topics


def as_levels(names: pl.Series) -> pl.Series:
    """Each name as one level of a topic: what brokers refuse or give a meaning is percent-encoded."""
    names = names.fill_null("").replace("", "_")
    unsafe = names.str.extract_all(r"[/+#$%\p{C}]").explode().drop_nulls().unique().to_list()
    if unsafe:
        names = names.str.replace_many(unsafe, [f"%{mark.encode().hex('%').upper()}" for mark in unsafe])
    long = names.filter(names.str.len_chars() > MAX_LEVEL).unique().to_list()
    return names.replace(long, [_shortened(name) for name in long]) if long else names


def _shortened(name: str) -> str:
    return f"{name[: MAX_LEVEL - 17]}~{hashlib.sha256(name.encode()).hexdigest()[:16]}"
