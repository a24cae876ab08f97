"""`notify.out`."""

import hashlib
import time
from collections import Counter

import polars as pl

from oddflow.connectors.notify.digest import Digest
from oddflow.connectors.outbox.incidents import IncidentSink, Record, records
from oddflow.connectors.outbox.message import Receiver
from oddflow.node.base import Clock
from oddflow.records.frames import Batch
from oddflow.records.times import MIN_TIME, NEVER, SECOND
from oddflow.specs.notify import NotifyOut


class NotifySink(IncidentSink[NotifyOut]):
    noun = "notices"
    _watermark = MIN_TIME

    def receivers(self) -> list[Receiver]:
        # Shards build this node too, for `trim`, and have no use for Apprise.
        from oddflow.connectors.notify.receivers import PagerDuty, Recipient
        from oddflow.connectors.notify.service import Service
        from oddflow.connectors.notify.wording import Wording

        settings, receivers = self.settings, list[Receiver]()
        names: Counter[str] = Counter()
        for url in dict.fromkeys(url.get_secret_value() for url in settings.urls):
            service = Service(url, settings.timeout / SECOND, settings.proxy.get_secret_value())
            names[service.name] += 1
            if names[service.name] > 1:
                service.name += f" {names[service.name]}"
            wording = Wording(settings, self.context, service, self.log)
            kind = PagerDuty if service.module == "pagerduty" else Recipient
            receivers.append(kind(self._identity(url), service, wording, settings, self.context))
        return receivers

    def open(self) -> None:
        super().open()
        memory, self._digest = self.memory.pop("digest", {}), None
        if at := self.settings.digest:
            self.memory["digest"] = memory
            self._digest = Digest(memory, at, self.context.timezone, time.time_ns())

    def repeat_every(self) -> int | None:
        return self.settings.remind_every

    def repeats(self, record: Record) -> bool:
        """Not once a person has acknowledged it, called it false or muted its sensor."""
        return not self.commands.silences(
            record["id"], record["sensor"], record["field"], self._watermark + 1
        )

    def trim(self, batch: Batch) -> pl.DataFrame:
        return batch.frame if self.settings.digest else super().trim(batch)

    def write(self, batch: Batch) -> None:
        if self._digest:
            self._digest.count(records(batch.frame, batch.origin))
        super().write(batch)

    def advance(self, clock: Clock) -> None:
        self._watermark = min(clock.watermark, NEVER - 1)
        if self._digest:
            self.send(self._digest.due(time.time_ns(), self.open_incidents.values()))
        super().advance(clock)

    def _identity(self, url: str) -> str:
        """It is stored, and a URL may hold a weak password: hence a slow, short hash."""
        return hashlib.scrypt(url.encode(), salt=self.context.flow.encode(), n=2**12, r=8, p=1, dklen=5).hex()
