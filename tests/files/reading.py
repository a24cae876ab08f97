"""Reads files through `file.in` and gives the result in a form that is easy to compare."""

from datetime import UTC, datetime

import polars as pl

from oddflow.node import harness
from oddflow.specs.files import FileIn


def at(text):
    """Nanoseconds for an ISO time, which is UTC unless it says otherwise."""
    moment = datetime.fromisoformat(text)
    moment = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    return int(moment.replace(microsecond=0).timestamp()) * 10**9 + moment.microsecond * 1000


def saved(folder, content, name="plant.csv"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


class Result:
    def __init__(self, source):
        self.frame = pl.concat(harness.drain(source))
        self.counts = dict(source.counts)
        self.description = "\n".join(source.describe())

    rows = property(lambda self: self.frame.select("time", "sensor", "field", "value").rows())
    times = property(lambda self: self.frame["time"].to_list())
    values = property(lambda self: self.frame["value"].to_list())
    sensors = property(lambda self: self.frame["sensor"].unique().sort().to_list())
    fields = property(lambda self: self.frame["field"].unique(maintain_order=True).to_list())


def read(path, **settings):
    return Result(harness.make(FileIn(path=path, **settings)))
