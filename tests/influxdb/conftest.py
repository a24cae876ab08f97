import logging

import pytest

from oddflow.connectors import retry
from oddflow.connectors.influxdb import catch_up, source, spans
from tests.servers.newer_influxdb import NewerInfluxDB


@pytest.fixture(autouse=True)
def _short_pauses(monkeypatch):
    monkeypatch.setattr(retry, "FIRST_PAUSE", 0.01)
    monkeypatch.setattr(retry, "LONGEST_PAUSE", 0.1)
    monkeypatch.setattr(source, "_SECONDS_BETWEEN_POLLS", 0.05)
    monkeypatch.setattr(catch_up, "_SECONDS_BETWEEN_QUESTIONS", 0.05)
    monkeypatch.setattr(catch_up, "_SHARE", 0.5)
    monkeypatch.setattr(spans, "_SHORTEST_WAIT", 10**8)
    # A command that ran in this process has taken the log for itself.
    monkeypatch.setattr(logging.getLogger("oddflow"), "propagate", True)


@pytest.fixture
def bucket(influxdb):
    return influxdb.database()


@pytest.fixture(params=[2, 3], ids=["v2", "v3"])
def newer(request, influxdb):
    with NewerInfluxDB(influxdb, request.param) as server:
        yield server
