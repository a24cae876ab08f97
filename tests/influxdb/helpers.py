import polars as pl

from oddflow.node import harness
from oddflow.records import frames
from oddflow.records.frames import Batch
from oddflow.records.times import DAY
from oddflow.specs.influxdb import InfluxIn, InfluxOut
from tests.servers.newer_influxdb import ORG, TOKEN, NewerInfluxDB

T0 = 20_000 * DAY  # 2024-10-04
HISTORY = {"start": "2024-10-04", "stop": "2024-10-05"}


def _connection(server, bucket):
    login = {"token": TOKEN, "org": ORG} if isinstance(server, NewerInfluxDB) else {}
    if getattr(server, "password", None):
        login = {"username": server.username, "password": server.password}
    return {"url": server.url, "bucket": bucket} | login


def source(server, bucket, batch_size=100_000, **settings):
    settings = _connection(server, bucket) | {"measurement": "m"} | HISTORY | settings
    return harness.make(InfluxIn(**settings), batch_size=batch_size)


def read(server, bucket, **settings):
    return pl.concat(harness.drain(source(server, bucket, **settings)))


def opened_sink(server, bucket, **settings):
    sink = harness.make(InfluxOut(**_connection(server, bucket) | settings), flow="plant")
    sink.open()
    return sink


def records(kind, /, origin="detect", **columns):
    """A batch with these columns; a scalar stands for every row, and other columns are null."""
    given = pl.DataFrame({"time": T0, "sensor": "s", "field": "f", "value": 1.0, "outlier": False} | columns)
    identified = given.hstack(frames.readings(given).select(set(frames.IDENTITY) - set(given.columns)))
    frame = identified.select(
        (pl.col(name) if name in identified.columns else pl.lit(None)).cast(dtype).alias(name)
        for name, dtype in frames.SCHEMAS[kind].items()
    )
    return Batch(kind, origin, frame)
