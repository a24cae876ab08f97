"""The daily summary: what it counts, and when it is due."""

import json
from collections import Counter
from collections.abc import Collection, Iterable
from datetime import datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from oddflow.connectors.outbox.incidents import Record, severity
from oddflow.connectors.outbox.message import Message
from oddflow.records.times import SECOND
from oddflow.specs.notify import time_of_day

# The key of its message. No incident has it.
DIGEST = "digest"
_MOST_COUNTED = 200_000
_LISTED = 5


class Digest:
    """Keeps in `memory` when the day began, and the severity and sensor of each incident that started in it."""

    def __init__(self, memory: dict[str, Any], at: str, timezone: str, now: int) -> None:
        self._memory = memory
        self._at = time_of_day(at)
        self._zone = ZoneInfo(timezone)
        memory.setdefault("since", self._last_due(now))
        memory.setdefault("incidents", {})

    def count(self, records: Iterable[Record]) -> None:
        incidents = self._memory["incidents"]
        for record in records:
            is_new = record["start" if record["state"] == "closed" else "time"] >= self._memory["since"]
            if record["id"] in incidents or (is_new and len(incidents) < _MOST_COUNTED):
                incidents[record["id"]] = f"{record['severity']} {record['sensor']}"

    def due(self, now: int, still_open: Collection[str]) -> list[Message]:
        """`still_open` are records as JSON."""
        if (due := self._last_due(now)) <= self._memory["since"]:
            return []
        incidents = [text.split(" ", 1) for text in self._memory["incidents"].values()]
        gravest = sorted(map(json.loads, still_open), key=lambda record: (-severity(record), record["start"]))
        content = {
            "since": self._memory["since"],
            "counts": Counter(level for level, _ in incidents),
            "sensors": Counter(sensor for _, sensor in incidents).most_common(_LISTED),
            "open": len(still_open),
            "gravest": gravest[:_LISTED],
        }
        self._memory.update(since=due, incidents={})
        # The user chose its time, so quiet hours do not hold it.
        return [Message(DIGEST, due // SECOND, json.dumps(content), urgent=True)]

    def _last_due(self, now: int) -> int:
        today = datetime.fromtimestamp(now // SECOND, self._zone).date()
        moments = (datetime.combine(today - timedelta(days), self._at, self._zone) for days in (0, 1))
        return next(due for moment in moments if (due := int(moment.timestamp()) * SECOND) <= now)
