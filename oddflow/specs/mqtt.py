"""Nodes that take readings from an MQTT broker and publish results to one."""

import re
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, SecretStr, model_validator

from oddflow.node.settings import Field, FlowPath, OneOrMore, Settings
from oddflow.records.kinds import RESULTS
from oddflow.specs.http import PushedIn

PLACEHOLDER = re.compile(r"\{(\w+)\}")
_OUT_PLACEHOLDERS = ("flow", "node", "record", "sensor", "field")


def _broker_url(url: str) -> str:
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("mqtt", "mqtts") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable or parts.path.strip("/") or parts.query:
        raise ValueError("must be a URL such as mqtt://127.0.0.1:1883 or mqtts://broker.example.com")
    if "@" in parts.netloc:
        raise ValueError("must not hold a user name or password; they have settings of their own")
    return url.rstrip("/")


def _pattern(topic: str) -> str:
    *levels, last = topic.split("/")
    if not all(re.fullmatch(r"[^+#{}]*|\+|\{\w+\}", level) for level in levels + [last] * (last != "#")):
        raise ValueError("each level must be plain text, `+` or `{name}`; only the last may be `#`")
    if len(names := PLACEHOLDER.findall(topic)) > len(set(names)):
        raise ValueError("must not use a name twice")
    return topic


def _template(topic: str) -> str:
    rest = PLACEHOLDER.sub(lambda found: "" if found[1] in _OUT_PLACEHOLDERS else found[0], topic)
    if topic.startswith("$") or re.search("[+#{}]", rest):
        allowed = ", ".join(f"{{{name}}}" for name in _OUT_PLACEHOLDERS)
        raise ValueError(f"may hold {allowed}, but no wildcard and no leading `$`")
    return topic


_Topic = Annotated[str, Field(pattern=r"^[^\x00-\x1f\x7f-\x9f]+$", max_length=500)]


class Broker(Settings):
    keeps_state = frozenset({"url", "username", "ca_file", "cert_file", "key_file", "topic"})

    url: Annotated[str, AfterValidator(_broker_url)] = Field(
        "mqtt://127.0.0.1:1883", description="The broker. `mqtts://` uses TLS, by default on port 8883."
    )
    username: str = Field("", description="A user of the broker.")
    password: SecretStr = Field(SecretStr(""), description="That user's password.")
    ca_file: FlowPath | None = Field(None, description="Certificates to trust, in place of the system's.")
    cert_file: FlowPath | None = Field(None, description="A client certificate, in PEM.")
    key_file: FlowPath | None = Field(None, description="Its private key, unless `cert_file` holds it.")

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.password and not self.username:
            raise ValueError("`password` needs `username`")
        if self.key_file and not self.cert_file:
            raise ValueError("`key_file` needs `cert_file`")
        if (self.ca_file or self.cert_file) and urlsplit(self.url).scheme != "mqtts":
            raise ValueError("certificates need a `url` that begins with mqtts://")
        return self


class MqttIn(PushedIn, Broker):
    """Subscribes to topics whose messages are JSON, bare numbers or line protocol. Levels of a topic become tags.

    A message is on disk before it is acknowledged (QoS 1), and the broker keeps those sent while the flow is down.
    """

    type_name = "mqtt.in"
    implementation = "oddflow.connectors.mqtt.source:MqttSource"
    example = {"topic": "plant/{site}/{sensor}/{field}"}
    keeps_state = PushedIn.keeps_state | Broker.keeps_state | {"client_id"}

    topic: Annotated[list[Annotated[_Topic, AfterValidator(_pattern)]], OneOrMore] = Field(
        min_length=1,
        max_length=100,
        description="Topics, in which `{name}` is a level that becomes that tag and `{field}` names the field. "
        "Levels matched by `+` and `#` become tags too.",
    )
    client_id: str | None = Field(
        None,
        min_length=1,
        max_length=200,
        description="The name of the session, which no other client may use. By default `oddflow-FLOW-NODE`.",
    )


class MqttOut(Broker):
    """Publishes each record as a JSON message, at least once (QoS 1). An outage is waited out."""

    type_name = "mqtt.out"
    implementation = "oddflow.connectors.mqtt.sink:MqttSink"
    role = "sink"
    takes = RESULTS
    parallel = True
    example = {"topic": "alerts/{record}/{sensor}", "only_outliers": True}
    keeps_state = Broker.keeps_state | {"only_outliers"}

    topic: Annotated[_Topic, AfterValidator(_template)] = Field(
        "oddflow/{flow}/{record}/{sensor}",
        description="May hold `{flow}`, `{node}`, `{record}` (such as `incident`), `{sensor}` and `{field}`.",
    )
    only_outliers: bool = Field(
        False, description="Of verdicts send only outliers, and of predictions only warnings."
    )
