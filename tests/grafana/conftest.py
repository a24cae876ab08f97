import os

import pytest

from oddflow.connectors.outbox import queue
from tests.influxdb.conftest import _short_pauses  # noqa: F401
from tests.servers.grafana import Grafana, Relay


@pytest.fixture
def grafana(monkeypatch):
    """Set ODDFLOW_GRAFANA_URL and ODDFLOW_GRAFANA_TOKEN to test against a real one. Else the stand-in is behind."""
    monkeypatch.setattr(queue, "PATIENCE", 30)
    with Grafana() as stand_in:
        url = os.environ.get("ODDFLOW_GRAFANA_URL")
        with Relay(
            url or stand_in.url, os.environ["ODDFLOW_GRAFANA_TOKEN"] if url else stand_in.token
        ) as relay:
            yield relay
