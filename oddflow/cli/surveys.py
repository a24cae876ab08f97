"""What `oddflow init` finds in a source, as lines to show."""

import contextlib
import tempfile
import time
import uuid
from pathlib import Path

import polars as pl

from oddflow.connectors.files.names import listed
from oddflow.connectors.influxdb import survey
from oddflow.connectors.mqtt.link import Link
from oddflow.errors import InputError
from oddflow.node import harness
from oddflow.records.times import format_moment
from oddflow.specs.files import FileIn
from oddflow.specs.influxdb import InfluxIn
from oddflow.specs.mqtt import MqttIn

LISTED = 30


def only_bucket(settings: InfluxIn) -> str:
    buckets = [name for name in survey.buckets(settings) if not name.endswith("_oddflow")]
    if len(buckets) != 1:
        raise InputError(
            f"choose a bucket with --bucket. This login sees: {listed(buckets, LISTED) or 'none'}"
        )
    return buckets[0]


def of_influxdb(settings: InfluxIn) -> list[str]:
    found = survey.survey(settings)
    lines = [f"{len(found):,} measurements in '{settings.bucket}'"]
    for one in found[:LISTED]:
        sensors = "sensors" if one.series is None else f"{one.series:,} sensors"
        line = f"{one.name}: {sensors} by {listed(one.tags, 5) or 'no tags'}; fields {listed(one.fields, 5) or 'none'}"
        line += f"; text left out: {listed(one.text_fields, 3)}" * bool(one.text_fields)
        lines.append(line if one.newest is None else f"{line}; newest {format_moment(one.newest)}")
    return lines + [f"and {len(found) - LISTED:,} more"] * (len(found) > LISTED)


def of_broker(settings: MqttIn, seconds: float, timezone: str) -> list[str]:
    settings = settings.model_copy(
        update={"client_id": f"oddflow-init-{uuid.uuid4().hex[:8]}", "lateness": 0}
    )
    print(f"Listening for {seconds:g} s.", flush=True)
    with tempfile.TemporaryDirectory(prefix="oddflow-") as folder:
        source = harness.make(settings, node="readings", folder=Path(folder), timezone=timezone)
        with contextlib.closing(source):
            source.open()
            end, parts = time.monotonic() + seconds, [source.read().readings]
            while time.monotonic() < end or not source.wind_down():
                parts.append(source.read().readings)
    # Otherwise the broker would keep messages for this session for ever.
    with contextlib.closing(Link(settings, source.log, settings.client_id or "", lasting=False)) as link:
        link.open()
    sensors = pl.concat(parts).group_by("sensor").agg(pl.col("field").unique().sort()).sort("sensor")
    lines = [f"{sensors.height:,} sensors within {seconds:g} s; others are taken up when they report"]
    return lines + [f"{sensor}: {listed(fields, 8)}" for sensor, fields in sensors.head(LISTED).rows()]


def of_files(settings: FileIn, timezone: str) -> list[str]:
    with contextlib.closing(harness.make(settings, node="readings", timezone=timezone)) as source:
        source.open()
        return list(source.describe())
