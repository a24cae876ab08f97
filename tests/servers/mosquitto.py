import contextlib
import getpass
import threading

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from tests.needs import missing
from tests.servers.process import Server


class Mosquitto(Server):
    """Keeps sessions across `stop` and `start`. `options` are further lines of its configuration."""

    program = "mosquitto"

    def __init__(self, folder, options="allow_anonymous true"):
        if self.absence():
            missing(self.absence())
        super().__init__(folder)
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.options = options

    def arguments(self):
        (self.folder / "mosquitto.conf").write_text(
            f"user {getpass.getuser()}\npersistence true\npersistence_location {self.folder}/\n"
            f"max_queued_messages 0\nset_tcp_nodelay true\nlistener {self.port} 127.0.0.1\n{self.options}\n"
        )
        return ["-c", "mosquitto.conf"]

    def publish(self, messages, retain=False):
        """Returns once the broker has acknowledged these pairs of topic and payload."""
        with self._client("publisher") as client:
            for sent in [client.publish(topic, payload, 1, retain) for topic, payload in messages]:
                sent.wait_for_publish(60)
                assert sent.is_published()

    @contextlib.contextmanager
    def subscribed(self, topic):
        """Gives a list that grows by each message, also across a restart."""
        messages, ready = [], threading.Event()
        with self._client("observer") as client:
            client.on_message = lambda client, userdata, message: messages.append(message)
            client.on_subscribe = lambda *_: ready.set()
            client.subscribe(topic, 1)
            assert ready.wait(60)
            yield messages

    @contextlib.contextmanager
    def _client(self, name):
        client = Client(CallbackAPIVersion.VERSION2, name, clean_session=False)
        client.reconnect_delay_set(0.1, 0.5)
        client.connect("127.0.0.1", self.port)
        client.loop_start()
        try:
            yield client
        finally:
            client.disconnect()
            client.loop_stop()
