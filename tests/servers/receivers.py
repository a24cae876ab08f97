"""Receivers of messages: the real Alertmanager and SMTP, and stand-ins that enforce services' documented limits."""

import email
import email.policy
import json
from pathlib import Path

from aiosmtpd.controller import Controller

from tests.needs import free_port, missing
from tests.servers.influxdb import call
from tests.servers.process import Server
from tests.servers.stand_in import Reply, StandIn


class Inbox(StandIn):
    """Takes any JSON. A subclass's `check` asserts what its service demands, and returns the message's text."""

    accepted = Reply(200)

    def __init__(self):
        super().__init__()
        self.messages, self.texts = [], []

    def check(self, message):
        return json.dumps(message, ensure_ascii=False)

    def answer(self, request):
        try:
            message = json.loads(request.body)
            self.texts.append(self.check(message))
        except (AssertionError, KeyError, ValueError) as error:
            return Reply(400, {"error": repr(error)})
        self.messages.append(message)
        return self.accepted


class Slack(Inbox):
    accepted = Reply(200, b"ok")
    address = "slack://T1JJ3T3L2/A1BRTD4JD/TIiajkdnlazkcOXrIdevi7FQ"

    def check(self, message):
        (attachment,) = message["attachments"]
        assert 0 < len(attachment["text"]) <= 40_000
        # In Slack's text these three must be escaped, except in a link.
        assert "<!" not in attachment["text"] and "<@" not in attachment["text"]
        return f"{attachment['title']}\n{attachment['text']}"


class Discord(Inbox):
    accepted = Reply(204)
    address = f"discord://{'1' * 18}/{'t' * 64}"

    def check(self, message):
        embeds = message.get("embeds", [])
        assert message.get("content") or embeds
        assert len(message.get("content", "")) <= 2000 and len(embeds) <= 10
        for embed in embeds:
            assert len(embed.get("title", "")) <= 256 and len(embed.get("description", "")) <= 4096
        return message.get("content", "") + json.dumps(embeds, ensure_ascii=False)


class Teams(Inbox):
    accepted = Reply(202)
    address = "workflows://teams.invalid:443/0123456789abcdef/signature"

    def check(self, message):
        (attachment,) = message["attachments"]
        assert message["type"] == "message" and len(json.dumps(message)) <= 28_000
        assert attachment["contentType"] == "application/vnd.microsoft.card.adaptive"
        assert attachment["content"]["type"] == "AdaptiveCard"
        return "\n".join(block.get("text", "") for block in attachment["content"]["body"])


class Ntfy(Inbox):
    address = "ntfy://ntfy.invalid/plant?mode=private"

    def check(self, message):
        assert message["topic"] == "plant" and len(message["message"].encode()) <= 4096
        return f"{message['title']}\n{message['message']}"


class PagerDuty(Inbox):
    accepted = Reply(202)
    address = f"pagerduty://{'k' * 32}@apikey"

    def check(self, message):
        assert len(message["routing_key"]) == 32 and 0 < len(message["dedup_key"]) <= 255
        assert message["event_action"] in ("trigger", "acknowledge", "resolve")
        if message["event_action"] == "resolve":
            return ""
        payload = message["payload"]
        assert 0 < len(payload["summary"]) <= 1024 and payload["source"]
        assert payload["severity"] in ("critical", "error", "warning", "info")
        return payload["summary"]


class Smtp:
    def __init__(self):
        self.mails, port = [], free_port()
        self._controller = Controller(self, "127.0.0.1", port, server_hostname="localhost")
        self.url = f"mailto://127.0.0.1:{port}?from=flow@example.org&to=owner@example.org"

    async def handle_DATA(self, server, session, envelope):
        self.mails.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"

    def __enter__(self):
        self._controller.start()
        return self

    def __exit__(self, *error):
        self._controller.stop()


class Alertmanager(Server):
    """Hands every alert on to the webhook at `inbox` at once."""

    program = "prometheus-alertmanager"

    @classmethod
    def absence(cls):
        has_templates = Path("/usr/share/prometheus/alertmanager/default.tmpl").exists()
        return super().absence() or (None if has_templates else "no templates for Alertmanager; see .ci/run")

    def __init__(self, folder, inbox):
        if self.absence():
            missing(self.absence())
        super().__init__(folder)
        self._inbox = inbox

    def arguments(self):
        route = {"receiver": "inbox", "group_by": ["..."], "group_wait": "0s", "group_interval": "200ms"}
        receiver = {"name": "inbox", "webhook_configs": [{"url": self._inbox, "send_resolved": True}]}
        (self.folder / "config.yml").write_text(json.dumps({"route": route, "receivers": [receiver]}))
        return [
            *("--config.file=config.yml", "--storage.path=data", "--cluster.listen-address="),
            *(f"--web.listen-address=127.0.0.1:{self.port}", f"--web.external-url={self.url}"),
        ]

    def alerts(self):
        return json.loads(call(f"{self.url}/api/v2/alerts"))
