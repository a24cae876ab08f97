import re

from tests.launch import Oddflow, oddflow, write_flow
from tests.servers.receivers import Inbox


def flow_to(folder, *urls):
    nodes = {
        "in": {"type": "simulate.in", "sensors": 2, "readings": None, "live": True, "interval": "100ms"},
        "rule": {
            "type": "detect.rule",
            "when": "value > -1000",
            "severity": "critical",
            "wires": ["incidents"],
        },
        "incidents": {"type": "incidents", "wires": ["tell"]},
        "tell": {
            "type": "notify.out",
            "urls": [url.replace("http", "json") for url in urls],
            "group_wait": "0s",
        },
    }
    nodes["in"]["wires"] = ["rule"]
    return write_flow(folder, nodes, state="state")


def test_nothing_is_missing_after_an_outage_and_a_kill(tmp_path):
    with Inbox() as down:
        pass
    with Inbox() as up:
        flow = flow_to(tmp_path, down.url, up.url)
        trial = oddflow("check", flow, "--send")
        assert trial.code == 1 and "sent a trial message" in trial.out and "cannot be reached" in trial.out
        up.texts.clear()
        with Oddflow("run", flow, "--local") as first:
            first.until(lambda: up.texts and first.status()["status"] == "degraded", "the first message")
            first.until(
                lambda: [box["waiting"] for box in first.status()["outboxes"]] == [2, 0], "the backlog"
            )
            first.until_read(first.status()["readings"] + 6)
            assert re.search(r'oddflow_outbox_waiting\{.*node="tell".*\} 2', first.get("/metrics").decode())
        told = len(up.texts)
        with down, Oddflow("run", flow, "--local") as second:
            second.until(lambda: down.texts and second.status()["status"] == "running", "the late message")
    assert all(f"sensor-000{i}" in "".join(down.texts) for i in range(2))
    assert len(up.texts) == told
