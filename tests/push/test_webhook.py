import json
import threading
from dataclasses import replace

import pytest

from oddflow.errors import RunError
from oddflow.records.kinds import COLUMNS, Kind
from oddflow.specs.webhook import WebhookOut
from tests.push.helpers import opened, verdicts
from tests.servers.stand_in import Reply, StandIn


class Hook(StandIn):
    def __init__(self):
        super().__init__()
        self.records = []

    def answer(self, request):
        records = json.loads(request.body)
        if len(records) > 3:
            return Reply(413)
        self.records += records
        return Reply(200)


@pytest.fixture
def hook():
    with Hook() as hook:
        yield hook


def send(hook, batch, **settings):
    with opened(WebhookOut(url=f"{hook.url}/sécret path?key=1", **settings)) as sink:
        sink.write(replace(batch, frame=sink.trim(batch)))
        sink.flush()


def test_a_record_has_its_public_columns(hook):
    send(hook, verdicts(["a", 'b"\r\nX: y']), only_outliers=True, token="t", headers={"x-api-key": "k"})
    [record], [request] = hook.records, hook.requests
    assert list(record) == ["record_id", "record", "flow", "node", *COLUMNS[Kind.VERDICT]]
    assert (record["time"], record["sensor"], record["expected"]) == (
        "2024-10-04T00:00:00Z",
        'b"\r\nX: y',
        None,
    )
    assert (request.headers["Authorization"], request.headers["X-Api-Key"]) == ("Bearer t", "k")
    assert request.option("key") == "1"


def test_ids_are_distinct_and_the_same_in_any_batch(hook):
    send(hook, verdicts("abcdefgh"))
    send(hook, verdicts("abcdefgh"), batch_size=1)
    ids = [record["record_id"] for record in hook.records]
    assert ids[:8] == ids[8:]
    assert len(set(ids)) == 8


def test_outages_and_lost_replies_are_waited_out(hook, caplog):
    hook.stop()
    hook.fail_next(Reply(503))
    hook.faults.append(hook.lose_reply)
    threading.Timer(0.1, hook.start).start()
    send(hook, verdicts("a"))
    assert len(hook.records) == 2
    assert hook.records[0] == hook.records[1]
    assert len({request.headers["Idempotency-Key"] for request in hook.requests}) == 1
    assert "Trying again" in caplog.text
    assert "cret" not in caplog.text


@pytest.mark.parametrize("status", [302, 307, 400, 401, 404, 413])
def test_a_refusal_stops_the_flow_and_no_redirect_is_followed(hook, status):
    hook.fail_next(Reply(status, headers={"Location": f"{hook.url}/elsewhere"}))
    with pytest.raises(RunError, match=f"answered {status}") as failure:
        send(hook, verdicts("a"), token="t")
    assert len(hook.requests) == 1
    assert "cret" not in str(failure.value)
