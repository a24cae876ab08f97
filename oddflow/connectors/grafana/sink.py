"""`grafana.annotations`."""

import json
from collections.abc import Sequence

import polars as pl

from oddflow.connectors.grafana.annotations import CLOSED, EVENT, Annotation, Composer, events
from oddflow.connectors.grafana.cap import Cap
from oddflow.connectors.grafana.client import Client, Denied
from oddflow.connectors.outbox.message import Message, Receiver
from oddflow.connectors.outbox.sink import OutboxSink
from oddflow.connectors.retry import Unavailable
from oddflow.node.base import Clock, Context
from oddflow.node.state import State
from oddflow.records.frames import Batch
from oddflow.records.times import NEVER
from oddflow.specs.grafana import GrafanaAnnotations

_MOST_HELD = 500_000


def _as_message(annotation: Annotation) -> Message:
    return Message(annotation["key"], annotation["version"], json.dumps(annotation))


class Grafana(Receiver):
    # One annotation on which Grafana always fails must not hold up the rest.
    ordered = False

    def __init__(self, client: Client) -> None:
        super().__init__(client.name)
        self._client = client

    def send(self, messages: Sequence[Message]) -> None:
        try:
            self._client.put(json.loads(messages[0].content))
        except Denied as error:  # A token that has expired can be replaced.
            raise Unavailable(str(error)) from None

    def trial(self) -> str:
        self._client.greet()
        return "answers, and takes the token"


class AnnotationSink(OutboxSink[GrafanaAnnotations]):
    """Events are held until the watermark passes, so that the cap sees them in one order however they came."""

    noun = "annotations"

    def __init__(self, settings: GrafanaAnnotations, context: Context) -> None:
        super().__init__(settings, context)
        self.frames["held"] = EVENT.to_frame()
        self._client = Client(settings)

    def receivers(self) -> list[Receiver]:
        return [Grafana(self._client)]

    def open(self) -> None:
        settings = self.settings
        composer = Composer(self.context.flow, self.context.node, settings.tags)
        self._cap = Cap(self.memory, composer, settings.limit, settings.per)
        try:
            self._client.greet()
        except Unavailable as error:
            self.log.warning("%s Annotations will wait for it.", error)
        super().open()

    def close(self) -> None:
        super().close()
        self._client.close()

    def trim(self, batch: Batch) -> pl.DataFrame:
        return batch.wanted(only_outliers=True)

    def write(self, batch: Batch) -> None:
        self.frames["held"] = pl.concat([self.frames["held"], events(batch, self.settings.per)])

    def advance(self, clock: Clock) -> None:
        held, until = self.frames["held"], NEVER if clock.final else clock.watermark
        due = held["time"] <= (NEVER if held.height > _MOST_HELD else until)
        self.frames["held"] = held.filter(~due)
        marked = self._cap.admit(held.filter(due)) if due.any() else ()
        self.send(map(_as_message, [*marked, *self._cap.summaries(until)]))
        super().advance(clock)

    def restore(self, state: State) -> None:
        super().restore(state)
        # Version 1 had no severities, and kept what waited in its memory.
        self.frames["held"] = self.frames["held"].match_to_schema(EVENT, missing_columns="insert")
        for annotation in self.memory.pop("queue", ()):
            annotation["version"] = CLOSED * annotation.pop("replaces")
            self.copies.setdefault(0, []).append(_as_message(annotation))
