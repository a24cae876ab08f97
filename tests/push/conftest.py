import pytest

from oddflow.connectors.push import source


@pytest.fixture(autouse=True)
def _quick_polls(monkeypatch):
    monkeypatch.setattr(source, "POLL", 0.01)
