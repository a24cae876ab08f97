"""The thread that moves messages from the broker to the spool, and only then acknowledges them."""

import contextlib
import json
import threading
import zlib
from pathlib import Path
from typing import Any

from paho.mqtt.client import MQTTMessage

from oddflow.connectors.mqtt.link import Link
from oddflow.connectors.push.spool import EntryKind, Spool
from oddflow.connectors.retry import Backoff, Unavailable
from oddflow.errors import RunError
from oddflow.node.base import POLL, Node
from oddflow.specs.mqtt import MqttIn

MAX_PAYLOAD = 10**7
MAX_TOPIC = 1000
# A label in the spool is the packet's id and then the topic.
ID_BYTES = 2
# More than are ever stored but not acknowledged, and far fewer than there are ids.
_REMEMBERED = 8192
_GROUP = 2000
_SUBSCRIBE_SECONDS = 20


class Subscriber:
    def __init__(self, node: Node[MqttIn], spool: Spool, filters: list[str], notes: Path) -> None:
        self._node = node
        self._spool = spool
        self._filters = filters
        self._notes = notes
        self._outage = Backoff(node.log, "The spool")
        self._waiting: list[tuple[bytes, bytes]] = []
        self._waiting_bytes = 0
        self._unacknowledged: list[int] = []
        self._received = 0
        # A crash between sync and acknowledgement makes the broker send a stored message again.
        self._recent: dict[bytes, int] = {}
        for entry in spool.latest():
            if entry.sort == EntryKind.DATA:
                self._remember(entry.label, entry.body)
        self._failure: Exception | None = None
        self._subscribed = threading.Event()
        self._stopping = threading.Event()
        session = node.settings.client_id or f"oddflow-{node.context.flow}-{node.context.node}"
        self._link = Link(node.settings, node.log, session, lasting=True)
        self._link.on_connect = self._subscribe
        self._link.client.on_message = self._receive
        self._link.client.on_subscribe = self._confirm
        self._link.open()
        self._thread = threading.Thread(target=self._run, name="mqtt.in", daemon=True)
        self._thread.start()
        self._subscribed.wait(_SUBSCRIBE_SECONDS)

    def check(self) -> bool:
        if self._failure:
            raise self._failure
        return self._link.connected

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join(15)

    def _run(self) -> None:
        try:
            while not self._stopping.is_set():
                # While the spool takes nothing, further messages stay with the broker.
                if not self._waiting:
                    self._gather()
                self._store()
        except Exception as error:
            self._failure = error
        finally:
            self._subscribed.set()
            self._link.close()

    def _gather(self) -> None:
        """Wait for one message, and take all that are right behind it."""
        for count in range(_GROUP):
            before = self._received
            self._link.turn(0 if count else POLL)
            if self._received == before or self._waiting_bytes >= self._spool.segment_size:
                return

    def _store(self) -> None:
        if self._waiting:
            self._stopping.wait(min(self._outage.pause(), 1))
            try:
                self._spool.append(self._waiting)
            except OSError as error:
                self._outage.failed(Unavailable(f"Cannot write to the spool: {error.strerror}."))
                return
            self._outage.succeeded()
            self._waiting, self._waiting_bytes = [], 0
        for packet in self._unacknowledged if self._link.connected else ():
            self._link.client.ack(packet, 1)
        self._unacknowledged = []

    def _receive(self, client: Any, userdata: Any, message: MQTTMessage) -> None:
        self._received += 1
        label, body = message.mid.to_bytes(ID_BYTES) + _topic(message).encode(), bytes(message.payload)
        if message.qos:
            self._unacknowledged.append(message.mid)
        if message.retain:
            # The broker's copy of an old message, which it gives at every subscription.
            self._node.count("retained messages left out")
        elif message.dup and self._recent.get(label[:ID_BYTES]) == zlib.crc32(label + body):
            self._node.count("messages sent twice by the broker")
        elif len(body) > MAX_PAYLOAD or len(label) > ID_BYTES + MAX_TOPIC:
            self._node.drop("message or topic too long")
        else:
            self._remember(label, body)
            self._waiting.append((label, body))
            self._waiting_bytes += len(label) + len(body)

    def _remember(self, label: bytes, body: bytes) -> None:
        self._recent.pop(label[:ID_BYTES], None)
        self._recent[label[:ID_BYTES]] = zlib.crc32(label + body)
        if len(self._recent) > _REMEMBERED:
            del self._recent[next(iter(self._recent))]

    def _subscribe(self, resumed: bool) -> None:
        self._spool.interrupt()
        self._unacknowledged = []
        if not resumed:
            self._recent.clear()
            if self._subscribed.is_set() or (self._node.context.continued and self._notes.exists()):
                self._node.log.warning(
                    "%s lost the session, and any messages it kept for it.", self._link.name
                )
        # A session keeps the topics that have since been taken out of the flow.
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            if stale := sorted(set(json.loads(self._notes.read_bytes())["topics"]) - set(self._filters)):
                self._link.client.unsubscribe(stale)
        self._link.client.subscribe([(topic, 1) for topic in self._filters])

    def _confirm(self, client: Any, userdata: Any, mid: int, reasons: list[Any], properties: Any) -> None:
        for topic, reason in zip(self._filters, reasons, strict=False):
            if reason.is_failure:
                raise RunError(f"{self._link.name} refused the subscription to {topic}.")
        with contextlib.suppress(OSError):
            self._notes.write_text(json.dumps({"version": 1, "topics": self._filters}))
        self._subscribed.set()


def _topic(message: MQTTMessage) -> str:
    try:
        return message.topic
    except UnicodeDecodeError:
        return ""
