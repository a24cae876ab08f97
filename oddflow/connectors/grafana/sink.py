"""`grafana.annotations`."""

import polars as pl

from oddflow.connectors.grafana.annotations import EVENT, Composer, events
from oddflow.connectors.grafana.cap import Cap
from oddflow.connectors.grafana.client import Client
from oddflow.connectors.grafana.outbox import Outbox
from oddflow.node.base import Clock, Context, Sink
from oddflow.node.state import State
from oddflow.records.frames import Batch
from oddflow.records.times import NEVER
from oddflow.specs.grafana import GrafanaAnnotations

# How long the end of a run waits for a Grafana that takes nothing.
PATIENCE_SECONDS = 5.0
_MOST_HELD = 500_000


class AnnotationSink(Sink[GrafanaAnnotations]):
    """Events are held until the watermark passes, so that the cap sees them in one order however they came."""

    def __init__(self, settings: GrafanaAnnotations, context: Context) -> None:
        super().__init__(settings, context)
        self.frames["held"] = EVENT.to_frame()
        self._client = Client(settings)
        self._outbox = Outbox(self._client, self.log)
        self._opened = self._drained = False

    def open(self) -> None:
        settings = self.settings
        composer = Composer(self.context.flow, self.context.node, settings.tags)
        self._cap = Cap(self.memory, composer, settings.limit, settings.per)
        self._outbox.start()
        self._opened = True

    def close(self) -> None:
        if self._opened:
            self._drain()
            if left := len(self._outbox.waiting()):
                self.count("annotations not sent", left)
                self.log.warning("%d annotations were not sent. With `state`, the next run sends them.", left)
        self._opened = False
        self._outbox.stop()
        self._client.close()

    def trim(self, batch: Batch) -> pl.DataFrame:
        return batch.wanted(only_outliers=True)

    def write(self, batch: Batch) -> None:
        self.frames["held"] = pl.concat([self.frames["held"], events(batch, self.settings.per)])

    def advance(self, clock: Clock) -> None:
        held, until = self.frames["held"], NEVER if clock.final else clock.watermark
        due = held["time"] <= (NEVER if held.height > _MOST_HELD else until)
        self.frames["held"] = held.filter(~due)
        for annotation in [
            *(self._cap.admit(held.filter(due)) if due.any() else ()),
            *self._cap.summaries(until),
        ]:
            self._outbox.add(annotation)
            self._drained = False
        if clock.final:
            self._drain()
        self.counts.update(self._outbox.take_counts())

    def snapshot(self) -> State:
        state = super().snapshot()
        state.memory["queue"] = self._outbox.waiting()
        return state

    def restore(self, state: State) -> None:
        super().restore(state)
        for annotation in self.memory.pop("queue", ()):
            self._outbox.add(annotation)

    def _drain(self) -> None:
        if not self._drained:
            self._outbox.drain(PATIENCE_SECONDS)
        self._drained = True
        self.counts.update(self._outbox.take_counts())
