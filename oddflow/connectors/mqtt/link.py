"""A connection to a broker that comes back after an outage. It has no thread: its owner calls `turn`."""

import logging
import socket
import ssl
import time
from collections.abc import Callable
from typing import Any
from urllib.parse import urlsplit

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode

from oddflow.connectors.retry import Backoff, Unavailable, root_cause
from oddflow.errors import InputError, RunError
from oddflow.node.base import POLL
from oddflow.specs.mqtt import Broker

KEEPALIVE_SECONDS = 30
CONNECT_SECONDS = 10.0


class Link:
    def __init__(self, settings: Broker, log: logging.Logger, session: str, lasting: bool) -> None:
        """The broker keeps a `lasting` session while there is no connection."""
        self.name = f"The MQTT broker at {settings.url}"
        self.connected = False
        # Told of each new connection, and whether the broker still had the session.
        self.on_connect: Callable[[bool], None] = lambda resumed: None
        self.client = Client(CallbackAPIVersion.VERSION2, session, clean_session=not lasting, manual_ack=True)
        self.client.on_connect = self._greeted
        self.client.on_socket_open = lambda _, __, sock: _without_delay(sock)
        self._backoff = Backoff(log, self.name)
        self._refusal = ""
        url = urlsplit(settings.url)
        self._address = url.hostname or "", url.port or (8883 if url.scheme == "mqtts" else 1883)
        if settings.username:
            self.client.username_pw_set(settings.username, settings.password.get_secret_value() or None)
        if url.scheme == "mqtts":
            self.client.tls_set_context(_tls(settings))

    def open(self) -> None:
        try:
            self._connect()
        except Unavailable as error:
            raise RunError(str(error)) from None

    def turn(self, seconds: float) -> None:
        """Send and receive what is due, waiting at most so long for it, or try to connect."""
        try:
            if self.connected:
                if self.client.loop(seconds) != MQTTErrorCode.MQTT_ERR_SUCCESS:
                    self.connected = False
                    raise Unavailable(f"{self.name} closed the connection.")
            elif pause := self._backoff.pause():
                time.sleep(min(pause, seconds))
            else:
                self._connect()
                self._backoff.succeeded()
        except Unavailable as error:
            self._backoff.failed(error)

    def close(self) -> None:
        self.connected = False
        self.client.disconnect()
        if sock := self.client.socket():
            sock.close()

    def _connect(self) -> None:
        self._refusal, deadline = "", time.monotonic() + CONNECT_SECONDS
        try:
            self.client.connect(*self._address, KEEPALIVE_SECONDS)
        except (OSError, ValueError) as error:
            raise Unavailable(f"{self.name} cannot be reached: {root_cause(error)}.") from None
        while not self.connected:
            failed = self.client.loop(POLL) != MQTTErrorCode.MQTT_ERR_SUCCESS
            if self._refusal:
                raise Unavailable(f"{self.name} refused: {self._refusal}. Check `username` and `password`.")
            if failed or time.monotonic() > deadline:
                self.connected = False
                raise Unavailable(
                    f"{self.name} did not answer. Does it need mqtts:// or a client certificate?"
                )

    def _greeted(self, client: Client, userdata: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            self._refusal = str(reason)
        else:
            self.connected = True
            self.on_connect(flags.session_present)


def _without_delay(sock: Any) -> None:
    # Acknowledgements are tiny, and the broker waits for them.
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _tls(settings: Broker) -> ssl.SSLContext:
    setting = "`ca_file`"
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
        if settings.cert_file:
            setting = "`cert_file` or `key_file`"
            # With no password given, OpenSSL would ask for one at the terminal.
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
    except OSError as error:
        raise InputError(f"cannot use {setting}: {root_cause(error)}") from None
    return context
