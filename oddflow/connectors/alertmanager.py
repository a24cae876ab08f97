"""`alertmanager.out`: incidents as alerts of Alertmanager's API v2."""

import base64
import json
import re
import time
from collections.abc import Iterator, Sequence
from typing import Any

from oddflow.connectors.notify.links import Linker
from oddflow.connectors.outbox.incidents import (
    CLOSED,
    IncidentSink,
    Record,
    as_message,
    severity,
    stage,
    trial_record,
)
from oddflow.connectors.outbox.message import Message, Receiver, Refused
from oddflow.connectors.post import Poster, Untrusted
from oddflow.connectors.retry import Unavailable
from oddflow.records.kinds import Severity
from oddflow.records.times import MINUTE, SECOND, format_moment
from oddflow.specs.notify import AlertmanagerOut

# An alert outlives this many missed resends, so that a restart of the flow does not resolve it.
_RESENDS_MISSED = 15
# Alertmanager tells nobody of an alert that arrives resolved. So one that it has never had fires this long.
LINGER = 10 * SECOND


class Alertmanager(Receiver):
    batch_size = 2500

    def __init__(self, settings: AlertmanagerOut, flow: str) -> None:
        headers = {}
        if settings.username:
            login = f"{settings.username}:{settings.password.get_secret_value()}"
            headers["Authorization"] = f"Basic {base64.b64encode(login.encode()).decode()}"
        elif settings.token:
            headers["Authorization"] = f"Bearer {settings.token.get_secret_value()}"
        url = settings.url.removesuffix("/api/v2/alerts") + "/api/v2/alerts"
        self._poster = Poster("Alertmanager", url, headers, settings.timeout / SECOND)
        super().__init__(self._poster.name)
        self._settings = settings
        self._flow = flow
        self._linker = Linker(settings, flow)

    def send(self, messages: Sequence[Message]) -> None:
        now = time.time_ns()
        alerts = [alert for message in messages for alert in self._alerts(message, now)]
        try:
            reply = self._poster.post(json.dumps(alerts).encode())
        except Untrusted as error:
            raise Unavailable(str(error)) from None
        if reply.status >= 300:
            advice = " Check `token`, or `username` and `password`." * (reply.status in (401, 403))
            raise Refused(self._poster.refusal(reply) + advice)

    def trial(self) -> str:
        self.send([as_message(trial_record(self._flow))])
        return "sent a trial alert of severity info, which ends in a minute"

    def _alerts(self, message: Message, now: int) -> Iterator[dict[str, Any]]:
        """Labels are an alert's identity, so a graver incident resolves its alert and fires another."""
        record = json.loads(message.content)
        level, fired = severity(record), None if message.delivered is None else stage(message.delivered)
        # Not `now`, which an Alertmanager with a slower clock would take for the future.
        over = min(record["end"] or record["time"], now - SECOND)
        if fired is not None and fired != level and fired < CLOSED:
            yield self._alert(record, Severity(fired), over, now)
        if record["kind"] == "trial":
            ends = now + MINUTE
        elif record["state"] == "open":
            ends = now + max(_RESENDS_MISSED * self._settings.resend_every, MINUTE)
        else:
            ends = over if fired == level else now + LINGER
        yield self._alert(record, level, ends, now)

    def _alert(self, record: Record, level: Severity, ends: int, now: int) -> dict[str, Any]:
        # `kind` and `cause` can change while an incident is open, so they are no labels.
        own = {"flow": self._flow, "incident": record["id"], "severity": level.name.lower()}
        own |= {name: record[name] for name in ("sensor", "field") if record[name]}
        tags = {_label_name(name): value for name, value in record["tags"].items()}
        text = record["text"] or record["kind"]
        annotations = {
            "summary": f"{record['sensor']}: {text}",
            "kind": record["kind"],
            "cause": record["cause"],
        }
        link = self._linker.link([record])
        return {
            "labels": tags | {"alertname": "OddflowIncident"} | self._settings.labels | own,
            "annotations": {name: value for name, value in annotations.items() if value},
            "startsAt": format_moment(min(record["start"], ends, now - SECOND)),
            "endsAt": format_moment(ends),
        } | ({"generatorURL": link} if link else {})


def _label_name(tag: str) -> str:
    """Names that start with two underscores are reserved."""
    name = re.sub(r"[^A-Za-z0-9_]", "_", tag)
    return name if name[0].isalpha() else f"tag_{name}"


class AlertmanagerSink(IncidentSink[AlertmanagerOut]):
    noun = "alerts"

    def receivers(self) -> list[Receiver]:
        return [Alertmanager(self.settings, self.context.flow)]

    def repeat_every(self) -> int:
        return self.settings.resend_every
