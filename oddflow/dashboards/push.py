"""Sends the dashboards to a running Grafana."""

import contextlib
import logging

from oddflow.connectors.grafana.client import Client, Denied
from oddflow.connectors.influxdb.layout import LAYOUTS
from oddflow.dashboards.boards import dashboards
from oddflow.dashboards.parts import Json
from oddflow.dashboards.results import Results
from oddflow.specs.grafana import GrafanaAnnotations

log = logging.getLogger(__name__)


def push(results: Results, grafana: GrafanaAnnotations) -> list[str]:
    """Returns their addresses. No data source is created, as that would hand Grafana a token that can write."""
    with contextlib.closing(Client(grafana)) as client:
        client.greet()
        try:
            known = client.data_sources()
        except Denied:
            known = []
        buckets = {kind: sink.bucket for kind in LAYOUTS if (sink := results.sink(kind))}
        uids = {bucket: _reader_of(bucket, known) for bucket in buckets.values()}
        for bucket in [bucket for bucket, uid in uids.items() if uid is None]:
            log.warning(
                "Found no InfluxQL data source for the database '%s'. Add one in Grafana if there is none, "
                "and choose it at the top of the dashboards.",
                bucket,
            )
        sources = {kind: uids[bucket] or bucket for kind, bucket in buckets.items()}
        return [client.put_dashboard(board) for board in dashboards(results, sources).values()]


def _reader_of(bucket: str, sources: list[Json]) -> str | None:
    for source in sources:
        options = source.get("jsonData") or {}
        speaks_influxql = source["type"] == "influxdb" and options.get("version", "InfluxQL") == "InfluxQL"
        if speaks_influxql and (options.get("dbName") or source.get("database")) == bucket.partition("/")[0]:
            return str(source["uid"])
    return None
