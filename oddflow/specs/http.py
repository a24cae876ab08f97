"""The node that is sent readings over HTTP, and the settings of all pushed sources."""

import ipaddress
from typing import Annotated, Self

from pydantic import AfterValidator, ByteSize, SecretStr, WithJsonSchema, model_validator

from oddflow.node.settings import Duration, Field, Names, Settings
from oddflow.records.kinds import Kind
from oddflow.records.times import MINUTE
from oddflow.specs.influxdb import Token

_Keys = Annotated[Names, Field(min_length=1), AfterValidator(lambda names: list(dict.fromkeys(names)))]
Size = Annotated[ByteSize, WithJsonSchema({"type": ["string", "integer"], "format": "size"})]


class PushedIn(Settings):
    role = "source"
    gives = Kind.READING
    pushed = True
    keeps_state = frozenset({"fields", "time", "lateness", "spool_size"})

    measurement: _Keys | None = Field(None, description="The measurements to read. By default all.")
    sensor: _Keys | None = Field(
        None,
        description="The tags, or JSON paths such as `meta.id`, that identify a sensor. By default all tags.",
    )
    fields: _Keys | None = Field(
        None,
        description="The fields to read, by name, JSON path or `*` pattern. "
        "By default all but text, radio figures and a device's housekeeping.",
    )
    time: str | None = Field(None, description="The JSON path of the time. Found if not given.")
    lateness: Duration = Field(
        "500ms", le=10 * MINUTE, description="How long a point waits for earlier ones that are on their way."
    )
    spool_size: Size = Field(
        "1GB",
        ge=2**16,
        description="Disk space for data that no checkpoint covers yet. When it is full, senders must wait.",
    )


class HttpIn(PushedIn):
    """Takes line protocol at InfluxDB's write endpoints, and JSON. Data is on disk before it is acknowledged.

    Point Telegraf or an InfluxDB client at it. A bad line is set aside and counted, and the rest goes on.
    """

    type_name = "http.in"
    implementation = "oddflow.connectors.http.source:HttpSource"
    example = {"port": 8186, "sensor": ["site", "sensor_id"]}
    keeps_state = PushedIn.keeps_state | {"host", "port", "max_body"}

    host: str = Field(
        "127.0.0.1", min_length=1, description="The address to listen on. Any but loopback needs `token`."
    )
    port: int = Field(8186, ge=1, le=65535, description="The port to listen on.")
    token: Token = Field(SecretStr(""), description="What senders must give, as a token or as a password.")
    max_body: Size = Field(
        "10MB", ge=1000, le=10**8, description="The largest request, also after decompression."
    )

    @model_validator(mode="after")
    def _guarded(self) -> Self:
        if not (self.token or _is_loopback(self.host)):
            raise ValueError(f"`token` is required to listen on {self.host}, which other machines can reach")
        return self


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
