"""Which servers a run is waiting for. Actors say so in their log, which gets through even while they are stuck."""

import contextlib
import logging
from collections.abc import Iterator

from oddflow.connectors.retry import Outage


class Troubles(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._outages: dict[tuple[str, str], Outage] = {}

    def emit(self, record: logging.LogRecord) -> None:
        if outage := getattr(record, "outage", None):
            self._outages[record.name.removeprefix("oddflow.node."), outage.server] = outage

    def current(self) -> list[tuple[str, Outage]]:
        """Each with the name of its node."""
        return [(node, outage) for (node, _), outage in list(self._outages.items()) if outage.reason]

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        self._outages = {}
        logging.getLogger("oddflow").addHandler(self)
        try:
            yield
        finally:
            logging.getLogger("oddflow").removeHandler(self)
