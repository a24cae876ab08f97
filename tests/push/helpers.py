import contextlib
import http.client
import time

import polars as pl

from oddflow.node import harness
from oddflow.records import frames
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.specs.http import HttpIn
from tests.needs import free_port


@contextlib.contextmanager
def opened(settings, folder=None, state=None, **context):
    node = harness.make(settings, folder=folder, **context)
    if state:
        node.restore(state)
    try:
        node.open()
        yield node
    finally:
        node.close()


def http_in(**settings):
    return HttpIn(**{"port": free_port(), "lateness": "0"} | settings)


def post(port, body, path="/write", headers=None, method="POST"):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request(method, path, body.encode() if isinstance(body, str) else body, headers or {})
        reply = connection.getresponse()
        reply.text = reply.read().decode()
        return reply


def take(source, count):
    """The next `count` readings."""
    given, deadline = [source.read().readings], time.monotonic() + 60
    while sum(frame.height for frame in given) < count:
        assert time.monotonic() < deadline, pl.concat(given)
        given.append(source.read().readings)
    return pl.concat(given)


def rest(source):
    """Stop the source listening, and give all that it has taken."""
    given = [source.read().readings]
    while not source.wind_down():
        given.append(source.read().readings)
    return pl.concat(given)


def triples(readings):
    return readings.select("sensor", "field", "value").rows()


def dropped(source):
    return {what[9:]: count for what, count in source.counts.items() if what.startswith("dropped: ")}


def verdicts(sensors):
    """A verdict for each of these names. Every second one is an outlier."""
    readings = pl.concat(harness.series([float(i)], sensor=name) for i, name in enumerate(sensors))
    frame = readings.with_columns(
        expected=float("nan"), score=pl.col("value"), outlier=pl.col("value") % 2 == 1
    )
    return Batch(Kind.VERDICT, "detect", pl.concat([frames.empty(Kind.VERDICT), frame], how="diagonal"))
