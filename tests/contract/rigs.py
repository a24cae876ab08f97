"""What each source and sink needs around it: a file or a server, filled or looked into."""

import contextlib
import functools
import json
import uuid

import polars as pl

from oddflow.connectors.line_protocol_writer import lines
from oddflow.records import frames
from oddflow.records.kinds import COLUMNS, Kind
from oddflow.records.times import format_moment
from tests.contract.inputs import EVERY, SENSORS, START, readings
from tests.needs import free_port, wait_until
from tests.push.helpers import post
from tests.push.test_webhook import Hook
from tests.servers.grafana import Grafana
from tests.servers.receivers import Inbox

TICKS = 24
# By node type. A rig is made with the test's `request`, for fixtures, and with each of its `variants` if it has any.
RIGS = {}


def rig(type_name):
    return lambda cls: RIGS.setdefault(type_name, cls)


@functools.cache
def offered():
    """The readings that every source is given to find. One sensor pauses."""
    pause = (pl.col("sensor") == "silent") & pl.col("time").is_between(START + 5 * EVERY, START + 15 * EVERY)
    return readings().filter(pl.col("time") < START + TICKS * EVERY, ~pause)


def _messages():
    """The offered readings as line protocol, a message for each time."""
    wide = offered().pivot("field", index=["time", "sensor"], values="value")
    protocol = lines(wide, "m", {"sensor": pl.col("sensor")}, wide.columns[2:])
    grouped = wide.with_columns(protocol).group_by("time", maintain_order=True)
    return grouped.agg(pl.col("line").str.join("\n"))["line"].to_list()


def _served(request, server):
    request.addfinalizer(server.stop)
    server.start()
    return server


class SourceRig:
    """`settings` make a source that gives the readings of `expected`, if those are known beforehand."""

    expected = staticmethod(offered)

    def send(self):
        """For a pushed source, once it is first open. Returns when all has been acknowledged."""


@rig("simulate.in")
class Simulation(SourceRig):
    expected = None

    def __init__(self, request):
        self.settings = {"sensors": len(SENSORS), "readings": TICKS, "fields": ["a", "b"], "churn": 10}


@rig("file.in")
class TwoFiles(SourceRig):
    def __init__(self, request):
        folder = request.getfixturevalue("tmp_path")
        table = frames.as_text_times(offered().select(COLUMNS[Kind.READING]))
        table.filter(sensor="pair").reverse().write_csv(folder / "a.csv")
        table.filter(pl.col("sensor") != "pair").write_csv(folder / "b.csv")
        self.settings = {"path": folder / "*.csv"}


@rig("influxdb.in")
class Measurement(SourceRig):
    def __init__(self, request):
        server = request.getfixturevalue("influxdb")
        server.write(bucket := server.database(), _messages())
        span = {"start": format_moment(START), "stop": format_moment(START + TICKS * EVERY)}
        self.settings = {"url": server.url, "bucket": bucket, "measurement": "m", **span}


@rig("http.in")
class Poster(SourceRig):
    def __init__(self, request):
        self.settings = {"port": free_port(), "lateness": "0"}

    def send(self):
        for message in _messages():
            assert post(self.settings["port"], message).status == 204


@rig("mqtt.in")
class Publisher(SourceRig):
    def __init__(self, request):
        self._broker, topic = request.getfixturevalue("mosquitto"), uuid.uuid4().hex
        self.settings = {"url": self._broker.url, "topic": topic, "client_id": topic, "lateness": "0"}

    def send(self):
        self._broker.publish((self.settings["topic"], message) for message in _messages())


class SinkRig:
    """`settings` make a sink with an empty place of its own."""

    one_per_record = True

    def stored(self):
        """One mapping for each thing that the closed sinks have left there, in any order."""
        raise NotImplementedError


@rig("file.out")
class OutputFile(SinkRig):
    variants = ("csv", "jsonl", "parquet")

    def __init__(self, request, variant):
        self._path = request.getfixturevalue("tmp_path") / f"{uuid.uuid4().hex}.{variant}"
        self._read = {"csv": pl.read_csv, "jsonl": pl.read_ndjson, "parquet": pl.read_parquet}[variant]
        self.settings = {"path": self._path}

    def stored(self):
        return self._read(self._path).to_dicts()


@rig("influxdb.out")
class Bucket(SinkRig):
    def __init__(self, request):
        self._server = request.getfixturevalue("influxdb")
        self.settings = {"url": self._server.url, "bucket": self._server.database()}

    def stored(self):
        return self._server.query(self.settings["bucket"], "SELECT * FROM /^oddflow_/")


@rig("grafana.annotations")
class Annotations(SinkRig):
    # An incident's two records are one annotation, and the cap puts a summary in the place of some.
    one_per_record = False

    def __init__(self, request):
        self._server = _served(request, Grafana())
        self.settings = {"url": self._server.url, "token": self._server.token, "limit": 2}

    def stored(self):
        return [annotation | {"id": None} for annotation in self._server.annotations.values()]


def _once_each(records):
    """These sinks deliver at least once, and a receiver goes by `record_id`. Its copies must be equal."""
    firsts = {}
    for record in records:
        assert firsts.setdefault(record["record_id"], record) == record
    return list(firsts.values())


@rig("webhook.out")
class Receiver(SinkRig):
    def __init__(self, request):
        self._server = _served(request, Hook())
        self.settings = {"url": self._server.url}

    def stored(self):
        return _once_each(self._server.records)


@rig("notify.out")
class Recipient(SinkRig):
    # News that waits is replaced by later news, so only each incident's last word is certain.
    one_per_record = False

    def __init__(self, request):
        self._server = _served(request, Inbox())
        url = self._server.url.replace("http", "json")
        self.settings = {"urls": url, "body": "{{ id }} {{ state }}", "max_age": None, "group_wait": "0s"}

    def stored(self):
        lines = [
            line.split() for message in self._server.messages for line in message["message"].splitlines()
        ]
        return [{"id": incident, "state": state} for incident, state in dict(lines).items()]


@rig("alertmanager.out")
class Alerts(SinkRig):
    one_per_record = False

    def __init__(self, request):
        self._server = _served(request, Inbox())
        self.settings = {"url": self._server.url, "max_age": None}

    def stored(self):
        alerts = [alert for message in self._server.messages for alert in message]
        return list({a["labels"]["incident"]: a["labels"] | a["annotations"] for a in alerts}.values())


@rig("debug.out")
class Log(SinkRig):
    def __init__(self, request):
        self._log = request.getfixturevalue("caplog")
        self._log.set_level("INFO", "oddflow.node.node")
        self._log.clear()
        self.settings = {"limit": 10_000}

    def stored(self):
        return _once_each(json.loads(line) for line in self._log.messages)


@rig("mqtt.out")
class Subscriber(SinkRig):
    def __init__(self, request):
        self._broker, self._root = request.getfixturevalue("mosquitto"), uuid.uuid4().hex
        self._listening = contextlib.ExitStack()
        request.addfinalizer(self._listening.close)
        self._messages = self._listening.enter_context(self._broker.subscribed(f"{self._root}/#"))
        self.settings = {"url": self._broker.url, "topic": self._root + "/{record}/{sensor}"}

    def stored(self):
        # The broker keeps the order, so all has come once this has.
        self._broker.publish([(f"{self._root}/end", "")])
        wait_until(lambda: self._messages and not self._messages[-1].payload)
        self._listening.close()  # the next rig's observer has the same client id
        return _once_each(
            json.loads(message.payload) | {"topic": message.topic.removeprefix(self._root)}
            for message in self._messages[:-1]
        )
