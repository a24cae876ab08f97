import json
import threading
import uuid

import pytest
from grafana_client import GrafanaApi
from pydantic import ValidationError

from oddflow.connectors.outbox import queue
from oddflow.errors import RunError
from oddflow.node import harness
from oddflow.node.base import Clock
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.records.times import HOUR, MILLISECOND, MIN_TIME, MINUTE, SECOND
from oddflow.specs.grafana import GrafanaAnnotations
from tests.influxdb.helpers import T0, records
from tests.needs import wait_until
from tests.servers.grafana import Grafana
from tests.servers.stand_in import Reply

MS0 = T0 // MILLISECOND
END = Clock(T0 + 1000 * HOUR, final=True)


class Site:
    """Sinks of one flow, and what Grafana holds for it."""

    def __init__(self, server):
        self.server = server
        self.flow = f"test-{uuid.uuid4().hex[:8]}"
        self.api = GrafanaApi.from_url(server.upstream + "/", server.token)
        self.sinks = []

    def sink(self, state=None, **settings):
        settings = {"url": self.server.url, "token": self.server.token} | settings
        self.sinks.append(sink := harness.make(GrafanaAnnotations(**settings), flow=self.flow))
        if state:
            state.memory = json.loads(json.dumps(state.memory))
            sink.restore(state)
        sink.open()
        return sink

    def stored(self):
        found = self.api.annotations.find_annotations(tags=[f"flow:{self.flow}"], limit=1000)
        return sorted(found, key=lambda one: (one["time"], one["text"]))

    def clear(self):
        for annotation in self.stored():
            self.api.annotations.delete_annotations_by_id(annotation["id"])


@pytest.fixture
def site(grafana, monkeypatch):
    site = Site(grafana)
    yield site
    monkeypatch.setattr(queue, "PATIENCE", 0)
    for sink in site.sinks:
        sink.close()
    site.clear()


def opening(**columns):
    usual = {
        "id": "a",
        "state": "open",
        "start": T0 - MINUTE,
        "kind": "shift",
        "cause": "process",
        "text": "High",
    }
    return records(Kind.INCIDENT, "incidents", **usual | columns)


def closing(**columns):
    return opening(**{"state": "closed", "time": T0 + HOUR, "end": T0 + MINUTE, "text": "Was high"} | columns)


def many(count, every, **columns):
    names, times = [f"s{i}" for i in range(count)], range(T0, T0 + count * every, every)
    return opening(**{"id": names, "sensor": names, "time": times, "start": times} | columns)


def give(sink, *batches, clock=END):
    for batch in batches:
        sink.write(Batch(batch.kind, batch.origin, sink.trim(batch)))
    sink.advance(clock)
    sink.flush()


def test_an_incident_is_one_annotation_that_becomes_a_region(site):
    sink = site.sink(tags=["team:boilers"])
    give(sink, opening(), clock=Clock(T0))
    (point,) = wait_until(site.stored)
    assert (point["time"], point["timeEnd"], point["text"]) == (MS0 - 60_000, MS0 - 60_000, "s: High")
    assert {"oddflow", "incident", "kind:shift", "cause:process", "sensor:s", "team:boilers"} < set(
        point["tags"]
    )
    give(sink, closing())
    (region,) = site.stored()
    assert (region["id"], region["timeEnd"], region["text"]) == (point["id"], MS0 + 60_000, "s: Was high")


def test_changes_and_warnings_have_tags_of_their_own(site):
    predictions = records(
        Kind.PREDICTION,
        "forewarn",
        time=[T0, T0 + 2 * SECOND, T0 + 3 * SECOND],
        probability=0.8,
        warning=[False, True, True],
    )
    give(site.sink(), records(Kind.CHANGE, "drift", distance=3.0), predictions, opening(kind="warning"))
    topics = [{"incident", "change", "warning"} & set(one["tags"]) for one in site.stored()]
    assert topics == [{"warning"}, {"change"}, {"warning"}]
    assert site.stored()[-1]["text"] == "s: f may soon have an outlier (80%)"


@pytest.mark.parametrize(
    "name", ["<img src=x onerror=alert(1)>", "aa:bb:cc", "温度" * 200, "&" * 300, "a&tags=b #"]
)
def test_names_stay_text_and_tags_fit(site, name):
    sink = site.sink(tags=[f"tag-{i:06}" for i in range(10)])
    give(sink, opening(sensor=name, field=name, text=name))
    (annotation,) = site.stored()
    assert "<" not in annotation["text"] and sink.counts == {"annotations sent": 1}
    assert ("sensor:aa_bb_cc" in annotation["tags"]) == (name == "aa:bb:cc")


@pytest.mark.parametrize("request_number", range(2))
def test_a_lost_reply_makes_no_duplicate(site, request_number):
    sink = site.sink()
    site.server.faults.extend([site.server.answer] * request_number + [site.server.lose_reply])
    site.server.fail_next(Reply(503), Reply(429, headers={"Retry-After": "0.1"}), Reply(200, b"<html>"), None)
    give(sink, opening())
    assert len(site.stored()) == 1 and not site.server.faults


def test_a_twin_from_a_slow_request_is_removed(site):
    sink = site.sink()
    give(sink, opening())
    site.api.annotations.add_annotation(time_from=MS0, tags=site.stored()[0]["tags"], text="High")
    give(sink, closing())
    assert [one["text"] for one in site.stored()] == ["s: Was high"]


def test_a_replay_adds_nothing_and_reopens_nothing(site):
    batches = [many(20, HOUR), closing(id="s0", sensor="s0")]
    give(site.sink(), *batches)
    once = site.stored()
    give(site.sink(), batches[0])
    assert site.stored() == once and len(once) == 20


def test_5000_sensors_failing_together_make_a_handful(site):
    storm = opening(id="storm", sensor="*", time=T0 + MINUTE, start=T0 + MINUTE, text="The fleet")
    give(site.sink(), many(5000, MILLISECOND), many(5000, MILLISECOND, state="closed", end=T0 + HOUR), storm)
    *marked, summary, fleet = site.stored()
    assert [(one["text"], one["timeEnd"]) for one in marked] == [
        (f"s{i}: High", MS0 + 3_600_000) for i in range(5)
    ]
    assert "4,995 more incidents" in summary["text"] and "summary" in summary["tags"]
    assert (summary["time"], summary["timeEnd"], fleet["text"]) == (MS0 + 5, MS0 + 4999, "The fleet")


def test_the_cap_is_the_same_for_any_batches_and_across_restarts(site):
    def contents():
        return [(one["time"], one["timeEnd"], one["text"], sorted(one["tags"])) for one in site.stored()]

    batch = many(40, 20 * SECOND)
    give(site.sink(limit=2), batch)
    whole = contents()
    site.clear()
    sink = site.sink(limit=2)
    for part in batch.frame.iter_slices(8):
        for row in part.reverse().iter_slices(3):
            give(sink, Batch(batch.kind, batch.origin, row), clock=Clock(MIN_TIME))
        sink.advance(Clock(part["time"][3]))
        state = sink.snapshot()
        sink.close()
        sink = site.sink(state, limit=2)
    give(sink)
    assert contents() == whole and len(whole) == 9


def test_annotations_wait_in_the_state_while_grafana_is_down(site, monkeypatch, caplog):
    site.server.stop()
    sink = site.sink()
    give(sink, many(3, HOUR), clock=Clock(END.watermark))
    state = sink.snapshot()
    with monkeypatch.context() as impatient:
        impatient.setattr(queue, "PATIENCE", 0.2)
        sink.close()
    assert sink.counts == {"annotations not sent": 3} and "Connection refused" in caplog.text
    site.server.start()
    give(site.sink(state), closing(id="s1", sensor="s1", start=T0 + HOUR, end=T0 + 2 * HOUR))
    assert [one["text"] for one in site.stored()] == ["s0: High", "s1: Was high", "s2: High"]


def test_a_grafana_that_hangs_does_not_hold_up_the_flow(site):
    sink, released = site.sink(), threading.Event()
    site.server.faults.append(lambda request: released.wait(60) and None)
    give(sink, many(3, HOUR), clock=Clock(END.watermark))
    sink.flush()
    assert sink.backlog()[0].waiting == 3
    released.set()
    give(sink)
    assert len(site.stored()) == 3


def test_a_graver_incident_updates_its_annotation(site):
    sink = site.sink(limit=1)
    give(sink, opening(severity="info"), clock=Clock(T0))
    give(sink, opening(severity="critical", escalation=True, time=T0 + MINUTE, text="Higher"))
    (annotation,) = site.stored()
    assert annotation["text"] == "s: Higher" and "severity:critical" in annotation["tags"]


def test_a_refused_annotation_is_counted_and_an_expired_token_is_waited_out(site, caplog):
    sink = site.sink()
    site.server.fail_next(Reply(400, {"message": "bad request data"}), Reply(401, {"message": "Expired"}))
    give(sink, many(3, HOUR))
    assert sink.counts == {"annotations set aside": 1, "annotations sent": 2}
    assert "refused the token: Expired" in caplog.text


def test_open_fails_clearly(site):
    with pytest.raises(RunError, match="refused the token") as refusal:
        site.sink(token="glsa_wrong")
    assert "glsa_wrong" not in str(refusal.value)
    with pytest.raises(RunError, match="no dashboard with the UID 'absent'"):
        site.sink(dashboard="absent")
    site.server.fail_next(Reply(301, headers={"Location": f"{site.server.url}/elsewhere"}))
    with pytest.raises(RunError, match="redirects"):
        site.sink()


def test_annotations_for_one_dashboard(site):
    site.api.dashboard.update_dashboard({"dashboard": {"uid": site.flow, "title": site.flow}})
    give(site.sink(dashboard=site.flow), opening())
    assert [one["dashboardUID"] for one in site.stored()] == [site.flow]
    site.clear()
    site.api.client.DELETE(f"/dashboards/uid/{site.flow}")


def test_a_viewer_is_told_which_role_is_needed(site, caplog):
    with Grafana() as server:
        give(site.sink(url=server.url, token=server.viewer_token), opening(), clock=Clock(T0))
        wait_until(lambda: "Editor role" in caplog.text)
    assert not server.annotations


@pytest.mark.parametrize("tags", [["a:b:c"], [""], ["x" * 101]])
def test_tags_that_grafana_would_mangle_are_refused(tags):
    with pytest.raises(ValidationError):
        GrafanaAnnotations(url="http://127.0.0.1:3000", tags=tags)
