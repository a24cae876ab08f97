"""When messages to one URL are due, and how a group of incidents becomes a message or a page."""

import json
import time
from collections.abc import Collection, Sequence
from datetime import datetime
from zoneinfo import ZoneInfo

from oddflow.connectors.notify.digest import DIGEST
from oddflow.connectors.notify.service import Service
from oddflow.connectors.notify.wording import Wording, tone
from oddflow.connectors.outbox.incidents import Record, as_message, stage, trial_record
from oddflow.connectors.outbox.message import Message, Phase, Receiver
from oddflow.node.base import Context
from oddflow.records.times import SECOND
from oddflow.specs.notify import NotifyOut, hours_of_day

# A burst that goes on is sent after this many times `group_wait`.
_MOST_WAITS = 6
# Up to this many incidents at once are paged one by one.
_PAGED_APART = 3


def _record(message: Message) -> Record:
    record: Record = json.loads(message.content)
    if record["state"] == "closed":
        event = "passed" if message.delivered is None else "closed"
    elif message.delivered is None:
        event = "opened"
    else:
        event = "escalated" if stage(message.delivered) < stage(message.version) else "reminder"
    return record | {"event": event}


class Recipient(Receiver):
    """Whatever waits is grouped as it is sent, so an outage or a night ends in one message."""

    def __init__(
        self, identity: str, service: Service, wording: Wording, settings: NotifyOut, context: Context
    ) -> None:
        super().__init__(service.name, identity)
        self._service = service
        self._wording = wording
        self._settings = settings
        self._context = context
        self._quiet_hours = hours_of_day(settings.quiet_hours) if settings.quiet_hours else None

    def due(self, waiting: Collection[Message], phase: Phase) -> list[Message]:
        now, wait = time.time(), self._settings.group_wait / SECOND
        if phase is Phase.RUNNING and len(self._recently_sent(now)) >= self._settings.limit:
            return []
        quiet = phase is not Phase.ENDING and self._is_quiet(now)
        due = [message for message in waiting if message.urgent or not quiet]
        if digests := [message for message in due if message.key == DIGEST]:
            return digests
        if due and phase is Phase.RUNNING:
            times = [message.since for message in due]
            if 0 <= now - max(times) < wait and now - min(times) < _MOST_WAITS * wait:
                return []
        return due

    def send(self, messages: Sequence[Message]) -> None:
        if messages[0].key == DIGEST:
            self._send_digest(messages[0])
        else:
            self._send_incidents([_record(message) for message in messages])
        self.notes["sent"] = [*self._recently_sent(time.time()), time.time()]

    def trial(self) -> str:
        self.send([as_message(trial_record(self._context.flow))])
        return "sent a trial message"

    def _send_digest(self, message: Message) -> None:
        self._service.send(*self._wording.digest(json.loads(message.content)), "info")

    def _send_incidents(self, records: Sequence[Record]) -> None:
        self._service.send(*self._wording.message(records), tone(records))

    def _recently_sent(self, now: float) -> list[float]:
        return [sent for sent in self.notes.get("sent", ()) if 0 <= now - sent < self._settings.per / SECOND]

    def _is_quiet(self, now: float) -> bool:
        if self._quiet_hours is None:
            return False
        start, end = self._quiet_hours
        clock = datetime.fromtimestamp(now, ZoneInfo(self._context.timezone)).time()
        return start <= clock < end if start < end else not end <= clock < start


class PagerDuty(Recipient):
    """An incident is an alert, which its closing resolves. A burst is one alert, until all of it has closed."""

    def trial(self) -> str:
        self.send([as_message(trial_record(self._context.flow) | {"state": "closed"})])
        return "triggered a trial alert of severity info, and resolved it"

    def _send_digest(self, message: Message) -> None:
        """A summary must page nobody."""

    def _send_incidents(self, records: Sequence[Record]) -> None:
        # The alerts of open incidents that came in a burst. Any other's alert has the incident's id.
        shared: dict[str, str] = self.notes.setdefault("shared", {})
        new = [record for record in records if record["event"] in ("opened", "passed")]
        if len(fresh := [record["id"] for record in new if record["id"] not in shared]) > _PAGED_APART:
            shared |= dict.fromkeys(fresh, fresh[0])
        alerts: dict[str, list[Record]] = {}
        for record in records:
            alerts.setdefault(shared.get(record["id"]) or record["id"], []).append(record)
        closed = {record["id"] for record in records if record["state"] == "closed"}
        going_on = {alert for incident, alert in shared.items() if incident not in closed}
        for alert, members in alerts.items():
            if news := [record for record in members if record["event"] != "closed"]:
                self._event("trigger", alert, news)
            if alert not in going_on and all(record["id"] in closed for record in members):
                self._event("resolve", alert, members)
        for incident in closed:
            shared.pop(incident, None)

    def _event(self, action: str, alert: str, records: Sequence[Record]) -> None:
        self._service.plugin.action = action
        self._service.plugin.dedup = f"oddflow/{self._context.flow}/{alert}"
        self._service.send(*self._wording.message(records), tone(records))
