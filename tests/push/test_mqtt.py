import base64
import hashlib
import json
import subprocess
import threading

import pytest
from paho.mqtt.client import Client
from pydantic import ValidationError

from oddflow.errors import InputError, RunError
from oddflow.specs.mqtt import MqttIn, MqttOut
from tests.needs import free_port, wait_until
from tests.push.helpers import dropped, opened, rest, take, triples, verdicts
from tests.servers.mosquitto import Mosquitto


def mqtt_in(broker, topic="p/{sensor}", **settings):
    return MqttIn(**{"url": broker.url, "topic": topic, "lateness": "0"} | settings)


def numbered(numbers):
    return [("p/a", str(number)) for number in numbers]


def test_topics_and_payloads(mosquitto, tmp_path):
    mosquitto.publish([("p/north/old/t", "9")], retain=True)
    with opened(mqtt_in(mosquitto, "p/{site}/+/{field}"), tmp_path) as source:
        payloads = [
            " 1.5\n",
            "ON",
            "warm",
            b"\xff\x00",
            "",
            '{"value":2,"id":77,"fw":"b2"}',
            "m value=3",
            "m,k=x t=4",
        ]
        mosquitto.publish([("p/north/b1/t", payload) for payload in payloads] + [("p/south/b1/t", "-5e0")])
        readings = take(source, 6)
    assert triples(readings) == [
        *(("north/b1", "t", value) for value in (1.5, 1, 2)),
        ("north/b1", "t", 3),
        ("north/b1/x", "t", 4),
        ("south/b1", "t", -5),
    ]
    assert readings["tag_names"][0] == "site/topic_3"
    assert dropped(source) == {"missing fields": 1, "not UTF-8": 1}
    assert source.counts["retained messages left out"] == 1


@pytest.mark.parametrize(
    ("patterns", "topics", "sensors"),
    [
        (["a/{id}", "b/{id}"], ["a/1", "b/1"], ["1", "1/b"]),
        (["a/#"], ["a/x/y", "a/x"], ["x%2Fy", "x"]),
        (["a.t", "b.t"], ["a.t", "b.t"], ["a.t", "/b.t"]),
        (["$share/g/a/{field}"], ["a/t"], ["a"]),
    ],
)
def test_distinct_topics_are_distinct_sensors(mosquitto, tmp_path, patterns, topics, sensors):
    with opened(mqtt_in(mosquitto, patterns), tmp_path) as source:
        readings = []
        for topic in topics:
            mosquitto.publish([(topic, "1")])
            readings.append(take(source, 1)["sensor"].item())
    assert readings == sensors


def test_nothing_is_lost_while_the_flow_or_the_broker_is_down(mosquitto, tmp_path):
    with opened(mqtt_in(mosquitto), tmp_path) as source:
        state = source.snapshot()
    mosquitto.publish(numbered(range(100)))
    with opened(mqtt_in(mosquitto), tmp_path, state) as source:
        assert take(source, 100)["value"].to_list() == list(range(100))
        mosquitto.stop()
        mosquitto.start()
        mosquitto.publish(numbered(range(100, 200)))
        assert take(source, 100)["value"].to_list() == list(range(100, 200))


def test_a_message_stored_but_not_acknowledged_is_not_doubled(mosquitto, tmp_path, monkeypatch):
    with monkeypatch.context() as crash:
        crash.setattr(Client, "ack", lambda *_: None)
        with opened(mqtt_in(mosquitto), tmp_path) as source:
            mosquitto.publish(numbered([7, 7, 7]))
            take(source, 3)
            state = source.snapshot()
    with opened(mqtt_in(mosquitto), tmp_path, state) as source:
        mosquitto.publish(numbered([7, 8]))
        assert take(source, 2)["value"].to_list() == [7, 8]
        assert source.counts["messages sent twice by the broker"] == 3


def test_a_full_spool_leaves_messages_with_the_broker(mosquitto, tmp_path, caplog):
    settings = mqtt_in(mosquitto, spool_size="64KiB")
    with opened(settings, tmp_path) as source:
        mosquitto.publish((topic, text + " " * 1000) for topic, text in numbered(range(110)))
        wait_until(lambda: "spool_size" in caplog.text)
        first = rest(source)["value"].to_list()
        state = source.snapshot()
        source.committed(state.memory)
    assert len(first) < 110
    with opened(settings, tmp_path, state) as source:
        assert first + take(source, 110 - len(first))["value"].to_list() == list(range(110))


def test_a_topic_taken_out_of_the_flow_is_unsubscribed(mosquitto, tmp_path):
    with opened(mqtt_in(mosquitto, "old/+"), tmp_path):
        pass
    mosquitto.publish([("old/queued", "1")])
    with opened(mqtt_in(mosquitto), tmp_path) as source:
        mosquitto.publish([("old/later", "2"), ("p/a", "3")])
        assert triples(take(source, 1)) == [("a", "value", 3)]
        assert dropped(source) == {"topic fits no pattern": 1}


def test_tls_and_credentials(tmp_path):
    key, certificate, users = tmp_path / "key.pem", tmp_path / "certificate.pem", tmp_path / "users"
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -addext"
    command = [*request.split(), "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True, timeout=60)
    salt = b"twelve bytes"
    digest = hashlib.sha512(b"sesame" + salt).digest()
    users.write_text(f"me:$6${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}\n")
    options = f"cafile {certificate}\ncertfile {certificate}\nkeyfile {key}\nrequire_certificate true"
    with Mosquitto(tmp_path / "broker", f"{options}\npassword_file {users}") as broker:
        login = {"url": broker.url.replace("mqtt", "mqtts"), "username": "me", "password": "sesame"}
        login |= {"ca_file": certificate, "cert_file": certificate, "key_file": key}
        with (
            opened(MqttIn(**login, topic="p/#", fields="score"), tmp_path) as source,
            opened(MqttOut(**login, topic="p/{record}")) as sink,
        ):
            sink.write(verdicts("ab"))
            sink.flush()
            assert take(source, 2)["value"].to_list() == [0, 1]
        for change, error, words in [
            ({"password": "barley"}, RunError, "Not authorized"),
            ({"ca_file": None}, RunError, "certificate verify failed"),
            ({"cert_file": None, "key_file": None}, RunError, "broker"),
            ({"ca_file": users}, InputError, "`ca_file`"),
        ]:
            with pytest.raises(error, match=words) as failure, opened(MqttOut(**login | change)):
                pass
            assert "barley" not in str(failure.value)


def test_no_broker_is_explained(tmp_path):
    settings = MqttIn(url=f"mqtt://127.0.0.1:{free_port()}", topic="a")
    with pytest.raises(RunError, match="cannot be reached: Connection refused"), opened(settings, tmp_path):
        pass


@pytest.mark.parametrize(
    ("node", "settings"),
    [
        *((MqttIn, {"topic": topic}) for topic in ["", "a/#/b", "a+", "a/x{id}", "{a}/{a}", "a\0"]),
        *((MqttOut, {"topic": topic}) for topic in ["a/+", "$SYS/x", "{sensr}"]),
        *((MqttOut, {"url": url}) for url in ["http://a", "mqtt://me:secret@a", "mqtt://a:x"]),
        (MqttOut, {"ca_file": "ca.pem"}),
    ],
)
def test_wrong_settings(node, settings):
    with pytest.raises(ValidationError):
        node(**settings)


def test_names_are_safe_in_topics(mosquitto):
    names = ["a/b", "a%2Fb", "+", "#", "$SYS", "é\n\0\uffff", "x" * 70_000, "x" * 70_001]
    with (
        mosquitto.subscribed("+/t") as messages,
        opened(MqttOut(url=mosquitto.url, topic="{sensor}/t")) as sink,
    ):
        sink.write(verdicts(names))
        sink.flush()
        wait_until(lambda: len(messages) == len(names))
    levels = [message.topic[:-2] for message in messages]
    assert levels[:6] == ["a%2Fb", "a%252Fb", "%2B", "%23", "%24SYS", "é%0A%00%EF%BF%BF"]
    assert levels[6] != levels[7]
    assert [json.loads(message.payload)["sensor"] for message in messages] == names


def test_flush_waits_out_an_outage(mosquitto):
    names = [f"s{number}" for number in range(30)]
    with (
        mosquitto.subscribed("oddflow/flow/verdict/+") as messages,
        opened(MqttOut(url=mosquitto.url)) as sink,
    ):
        mosquitto.stop()
        sink.write(verdicts(names))
        flushing = threading.Thread(target=sink.flush, daemon=True)
        flushing.start()
        flushing.join(0.3)
        assert flushing.is_alive()
        mosquitto.start()
        flushing.join()
        wait_until(lambda: {json.loads(message.payload)["sensor"] for message in messages} == set(names))
