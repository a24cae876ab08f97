import json
import time

import pytest
import requests

from oddflow.connectors.outbox import queue
from oddflow.node.base import Clock
from oddflow.node.commands import Action, Command, Commands
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.records.times import DAY, MINUTE, SECOND
from oddflow.specs.notify import AlertmanagerOut, NotifyOut
from oddflow.specs.webhook import WebhookOut
from tests.contract.test_processors import stored
from tests.influxdb.conftest import _short_pauses  # noqa: F401
from tests.influxdb.helpers import records
from tests.needs import wait_until
from tests.push.helpers import opened
from tests.servers import receivers
from tests.servers.receivers import Alertmanager, Inbox, Smtp
from tests.servers.stand_in import Reply

NAME = "@everyone <!channel> *b* <i>_x_"


def incident(**columns):
    now = time.time_ns() - MINUTE
    usual = {"id": "a", "state": "open", "time": now, "start": now, "kind": "shift", "cause": "process"}
    return records(
        Kind.INCIDENT, "incidents", **usual | {"severity": "warning", "text": "rose to 9."} | columns
    )


def closing(**columns):
    return incident(**{"state": "closed", "end": time.time_ns() - 30 * SECOND, "text": "was high."} | columns)


def give(sink, *batches, final=False):
    for batch in batches:
        if (frame := sink.trim(batch)).height:
            sink.write(Batch(batch.kind, batch.origin, frame))
    sink.advance(Clock(time.time_ns(), final))
    sink.flush()


def notify(inbox, **settings):
    return NotifyOut(
        **{"urls": inbox.url.replace("http", "json") + "/secret-path", "group_wait": "0s"} | settings
    )


@pytest.fixture
def inbox():
    with Inbox() as inbox:
        yield inbox


def test_it_tells_of_opening_growing_graver_and_closing(inbox):
    with opened(notify(inbox, grafana="http://127.0.0.1:3000")) as sink:
        for count, batch in enumerate(
            [incident(), incident(severity="critical"), closing(severity="critical")]
        ):
            give(sink, incident(id="mild", severity="info"), batch)
            wait_until(lambda count=count: sink.backlog()[0].waiting == 0 and len(inbox.messages) > count)
    titles = [message["title"] for message in inbox.messages]
    assert titles == ["Warning: s (flow)", "Now critical: s (flow)", "Resolved: s (flow)"]
    assert "s: rose to 9." in inbox.messages[0]["message"] and "var-sensor=s" in inbox.messages[0]["message"]


@pytest.mark.parametrize("service", ["Slack", "Discord", "Teams", "Ntfy", "PagerDuty"])
@pytest.mark.parametrize("count", [1, 5000])
def test_services_get_one_message_within_their_limits(service, count, monkeypatch):
    names = [NAME + "é" * (i % 300) for i in range(count)]
    with getattr(receivers, service)() as server:
        # Their addresses are fixed, so every request is turned to the stand-in before it leaves.
        send = requests.adapters.HTTPAdapter.send

        def to_stand_in(adapter, request, **options):
            request.url = server.url
            return send(adapter, request, **options)

        monkeypatch.setattr(requests.adapters.HTTPAdapter, "send", to_stand_in)
        with opened(NotifyOut(urls=server.address)) as sink:
            give(sink, incident(id=[str(i) for i in range(count)], sensor=names), final=True)
    assert len(server.requests) == len(server.texts) == 1, sink.counts
    assert "rose to 9" in server.texts[0]
    if service in ("Ntfy", "PagerDuty"):
        assert NAME in server.texts[0]
    elif service != "Teams":
        assert "@everyone" not in server.texts[0]


def test_pagerduty_resolves_the_alert_that_it_triggered(monkeypatch):
    with receivers.PagerDuty() as server:
        monkeypatch.setattr("apprise.plugins.pagerduty.PAGERDUTY_API_LOOKUP", {"us": server.url})
        with opened(NotifyOut(urls=server.address, group_wait="0s")) as sink:
            give(sink, incident())
            wait_until(lambda: not sink.backlog()[0].waiting)
            give(sink, closing(), final=True)
    assert [message["event_action"] for message in server.messages] == ["trigger", "resolve"]
    assert len({message["dedup_key"] for message in server.messages}) == 1


def test_a_mail_keeps_a_name_as_text():
    with (
        Smtp() as smtp,
        opened(NotifyOut(urls=smtp.url + "&format=html", title="{{ sensor }} is {{ state }}")) as sink,
    ):
        give(sink, incident(sensor="<b>1</b>\r\nBcc: x@example.org"), final=True)
    (mail,) = smtp.mails
    assert mail["Subject"] == "<b>1</b> Bcc: x@example.org is open" and mail["Bcc"] is None
    assert "<b>" not in mail.get_body(("html",)).get_content()


def test_alertmanager_fires_and_resolves(inbox, tmp_path):
    def seen():
        return [(a["status"], a["labels"]["severity"]) for m in inbox.messages for a in m["alerts"]]

    with Alertmanager(tmp_path, inbox.url) as server, opened(AlertmanagerOut(url=server.url)) as sink:
        give(sink, incident(sensor='a"b'))
        wait_until(lambda: seen() == [("firing", "warning")])
        give(sink, incident(sensor='a"b', severity="critical"))
        wait_until(lambda: {("resolved", "warning"), ("firing", "critical")} <= set(seen()))
        assert [alert["labels"]["sensor"] for alert in server.alerts()] == ['a"b']
        give(sink, closing(sensor='a"b', severity="critical"))
        wait_until(lambda: ("resolved", "critical") in seen())
        assert not server.alerts()


def test_of_a_replayed_month_only_the_open_incident_is_sent(inbox):
    with opened(notify(inbox)) as sink:
        for day in range(27):
            then = time.time_ns() - (30 - day) * DAY
            give(sink, incident(id=str(day), sensor=f"s{day}", time=then, start=then))
            if day < 26:
                give(sink, closing(id=str(day), time=then + MINUTE, start=then, end=then + MINUTE))
        give(sink, final=True)
    assert [message["title"] for message in inbox.messages] == ["Warning: s26 (flow)"]


def test_a_dead_receiver_holds_up_no_other_and_gets_its_message_from_a_later_run(
    inbox, tmp_path, monkeypatch
):
    monkeypatch.setattr(queue, "PATIENCE", 0)
    with Inbox() as dead:
        pass
    urls = [server.url.replace("http", "json") + "/secret-path" for server in (dead, inbox)]
    with opened(notify(inbox, urls=urls), tmp_path) as sink:
        state = stored(sink.snapshot())
        give(sink, incident())
        wait_until(lambda: inbox.messages and sink.backlog()[0].problem and not sink.backlog()[1].waiting)
        assert sink.backlog()[0].waiting == 1 and "secret" not in sink.backlog()[0].problem
    assert not any(b"secret" in path.read_bytes() for path in tmp_path.iterdir())
    with Inbox() as mended:
        urls[0] = mended.url.replace("http", "json")
        with opened(notify(inbox, urls=urls), tmp_path, state) as sink:
            give(sink, incident(), final=True)
    assert len(mended.messages) == len(inbox.messages) == 1


def test_a_refusal_is_set_aside_with_its_reason(inbox):
    inbox.fail_next(Reply(404, b"no such channel"))
    with opened(notify(inbox)) as sink:
        give(sink, incident())
        wait_until(lambda: sink.backlog()[0].set_aside)
        assert "404: no such channel" in sink.backlog()[0].problem
        give(sink, incident(id="b"), final=True)
    assert len(inbox.messages) == 1


def test_a_full_outbox_loses_its_oldest(inbox, monkeypatch):
    monkeypatch.setattr(queue, "MOST_MESSAGES", 4)
    with opened(notify(inbox, body="{{ id }}")) as sink:
        give(sink, incident(id=list("abcdef")), final=True)
    assert inbox.messages[0]["message"].split() == list("cdef")
    assert sum(count for what, count in sink.counts.items() if what.startswith("dropped")) == 2


def test_reminders_end_with_an_acknowledgement(inbox):
    with opened(notify(inbox, remind_every="50ms")) as sink:
        give(sink, incident())
        wait_until(lambda: give(sink) or any("Still open" in text for text in inbox.texts))
        sink.commands = Commands([Command(1, Action.ACK, 0, incident="a")])
        wait_until(lambda: not sink.backlog()[0].waiting)
        before = len(inbox.messages)
        time.sleep(0.1)
        give(sink, final=True)
    assert len(inbox.messages) == before


def test_the_cap_and_quiet_hours_hold_messages_back_without_losing_them(inbox):
    hour = time.gmtime().tm_hour
    quiet = f"{(hour - 1) % 24}:00-{(hour + 2) % 24}:00"
    with opened(notify(inbox, quiet_hours=quiet, limit=1, body="{{ id }}")) as sink:
        give(sink, incident(id="mild"), incident(id="grave", severity="critical"))
        wait_until(lambda: sink.backlog()[0].waiting == 1)
        give(sink, incident(id="capped", severity="critical"))
        time.sleep(0.3)
        assert len(inbox.messages) == 1
        give(sink, final=True)
    assert [message["message"].split() for message in inbox.messages] == [["grave"], ["capped", "mild"]]


def test_the_digest_counts_lesser_incidents_too(inbox):
    with opened(notify(inbox, digest="08:00")) as sink:
        sink.memory["digest"]["since"] -= DAY
        give(sink, incident(severity="info"), final=True)
    assert "1 new incident since" in inbox.messages[0]["message"]


@pytest.mark.parametrize(
    "body", ["{{ sensor.__class__ }}", "{% for a in sensor %}{% endfor %}", "{{ sensr }}"]
)
def test_a_template_can_do_nothing_but_show_values(body):
    with pytest.raises(ValueError, match="line 1 of the template"):
        NotifyOut(urls="json://127.0.0.1", body=body)


def test_a_webhook_body_keeps_names_as_text_and_its_outbox_survives_a_refusal(inbox):
    inbox.fail_next(Reply(400))
    with opened(WebhookOut(url=inbox.url, body='{"text": "{{ sensor }}"}', outbox=True)) as sink:
        give(sink, incident(id=["a", "b"], sensor=["refused", '", "x": "\n']), final=True)
    assert json.loads(inbox.requests[-1].body) == {"text": '", "x": "\n'}
