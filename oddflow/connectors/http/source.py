"""`http.in`. An entry's label in the spool is the precision that its request stated."""

import polars as pl

from oddflow.connectors.http.server import Server
from oddflow.connectors.push.formats import read_messages
from oddflow.connectors.push.points import Points
from oddflow.connectors.push.source import Listener, PushedSource
from oddflow.connectors.push.spool import Spool
from oddflow.specs.http import HttpIn


class HttpSource(PushedSource[HttpIn]):
    def listen(self, spool: Spool) -> Listener:
        return Server(self, spool)

    def describe(self) -> list[str]:
        host = f"[{self.settings.host}]" if ":" in self.settings.host else self.settings.host
        return [f"listening on http://{host}:{self.settings.port}"]

    def parse(self, messages: pl.DataFrame, labels: list[bytes]) -> tuple[pl.DataFrame, Points]:
        messages = messages.with_columns(
            precision=pl.Series(labels).cast(pl.String),
            topic=pl.lit(None, pl.String),
            naming_topic=pl.lit(None, pl.String),
            bare=False,
        )
        return messages, read_messages(messages, self.settings, self.context.timezone)
