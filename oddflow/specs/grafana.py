"""The node that writes annotations to Grafana."""

import hashlib
import re
from typing import Annotated

from pydantic import AfterValidator, SecretStr

from oddflow.node.settings import Duration, Field, HttpUrl, Names, Settings
from oddflow.records.kinds import Kind
from oddflow.specs.influxdb import Token


def dashboard_uid(flow: str | None, what: str) -> str:
    """Up to 40 plain characters, and distinct for each flow."""
    if flow is None:
        return f"oddflow-{what}"
    plain = re.sub(r"[^A-Za-z0-9-]", "", flow)[:14]
    return f"oddflow-{what}-{plain}-{hashlib.sha256(flow.encode()).hexdigest()[:6]}"


def _storable(tags: list[str]) -> list[str]:
    if len("".join(tags).encode()) > 100 or not all(
        re.fullmatch(r"[\w ./-]+(:[\w ./-]+)?", tag) for tag in tags
    ):
        raise ValueError("must be words or key:value pairs, of at most 100 bytes in all")
    return tags


class GrafanaAnnotations(Settings):
    """Marks incidents, changes and warnings in Grafana. An incident is one annotation, and a region once closed.

    While Grafana is down, annotations wait in the outbox and detection goes on.
    """

    type_name = "grafana.annotations"
    implementation = "oddflow.connectors.grafana.sink:AnnotationSink"
    role = "sink"
    takes = frozenset({Kind.INCIDENT, Kind.CHANGE, Kind.PREDICTION})
    example = {"url": "http://127.0.0.1:3000", "tags": ["boiler-room"]}
    keeps_state = frozenset({"url", "dashboard", "tags", "limit", "per"})
    state_version = 2
    migrates_from = frozenset({1})

    url: HttpUrl = Field(description="Grafana's address.")
    token: Token = Field(SecretStr(""), description="The token of a service account with the Editor role.")
    dashboard: str | None = Field(
        None,
        pattern=r"^[A-Za-z0-9_-]{1,40}$",
        description="The UID of the one dashboard to mark. By default any dashboard can show them, by their tags.",
    )
    tags: Annotated[Names, AfterValidator(_storable)] = Field(
        [], max_length=10, description="Further tags for every annotation."
    )
    limit: int = Field(
        5,
        ge=1,
        le=1000,
        description="The most incidents, and as many changes and warnings, to mark in each span of `per`. "
        "One summary counts the rest.",
    )
    per: Duration = Field("5m", gt=0, description="The span of `limit`, in event time.")
