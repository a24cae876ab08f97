"""Looks at a server before there is a flow."""

import contextlib
from dataclasses import dataclass

from oddflow.connectors.influxdb.catalog import Catalog
from oddflow.connectors.influxdb.client import Client, Refused
from oddflow.connectors.influxdb.layout import quoted
from oddflow.errors import RunError
from oddflow.specs.influxdb import InfluxIn, InfluxServer


@dataclass(frozen=True)
class Found:
    """A measurement as `influxdb.in` would read it."""

    name: str
    # Those that make up a sensor's key.
    tags: list[str]
    fields: list[str]
    # Left out unless `fields` names them.
    text_fields: list[str]
    # Combinations of tag values, and the time of the newest point. None where the server cannot tell.
    series: int | None
    newest: int | None


def survey(settings: InfluxIn) -> list[Found]:
    """The measurements that these settings choose. Raises `RunError`, with advice, if they have nothing to read."""
    with contextlib.closing(Client(settings)) as client:
        client.greet()
        catalog = Catalog(client, settings, {})
        catalog.open()
        if absent := catalog.absences():
            raise RunError(absent[0])
        counts, newest = catalog.series_counts(), _newest(client, catalog)
    found = []
    for name, schema in catalog.schemas.items():
        read = catalog.measurements.get(name)
        tags, fields = (list(read.tags), read.field_names) if read else (schema.tags, [])
        texts = [field for field in schema.text_fields if field not in fields]
        found.append(Found(name, tags, fields, texts, counts.get(name), newest.get(name)))
    return found


def buckets(settings: InfluxServer) -> list[str]:
    """The buckets that the login can see, but for the server's own. `settings.bucket` may be any text."""
    with contextlib.closing(Client(settings)) as client:
        client.greet()
        return sorted(name for name, *_ in client.rows("SHOW DATABASES") if not name.startswith("_"))


def _newest(client: Client, catalog: Catalog) -> dict[str, int]:
    statements = [
        f"SELECT {', '.join(map(str, one.fields))} FROM {quoted(name)} WHERE time <= now() ORDER BY time DESC LIMIT 1"
        for name, one in catalog.measurements.items()
    ]
    try:
        return {series.name: series.rows[0][0] for series in client.series(statements) if series.rows}
    except Refused:
        return {}
