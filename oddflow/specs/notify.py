"""The nodes that tell people of incidents."""

import re
from collections.abc import Sequence
from datetime import time
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, SecretStr, StringConstraints, field_validator

from oddflow.node.settings import Duration, Field, HttpUrl, OneOrMore, Settings
from oddflow.records.kinds import COLUMNS, Kind
from oddflow.records.times import SECOND
from oddflow.specs.grafana import GrafanaAnnotations
from oddflow.specs.influxdb import InfluxOut, Token

_LINK_NAMES = [*COLUMNS[Kind.INCIDENT], "flow", "node", "tags"]
_OWN_LABELS = ("flow", "incident", "severity", "sensor", "field")


def _template(*names: str) -> AfterValidator:
    def checked(source: str) -> str:
        from oddflow.node.templates import check_template

        check_template(source, names)
        return source

    return AfterValidator(checked)


def _web_link(source: str) -> str:
    if not re.match(r"https?://", source):
        raise ValueError("must start with http:// or https://")
    return source


def _service_url(url: SecretStr) -> SecretStr:
    from oddflow.node.services import service_for

    service_for(text := url.get_secret_value().strip())
    return SecretStr(text)


def time_of_day(text: str) -> time:
    if not (found := re.fullmatch(r"([01]?\d|2[0-3]|24(?=:00)):([0-5]\d)", text.strip())):
        raise ValueError("must be a time of day such as 08:00")
    return time(int(found[1]) % 24, int(found[2]))


def hours_of_day(text: str) -> tuple[time, time]:
    try:
        start, end = map(time_of_day, re.split("[-\u2013]", text))
    except ValueError:
        raise ValueError("must be two times of day such as 22:00-07:00") from None
    return start, end


_Text = Annotated[str, StringConstraints(min_length=1, max_length=10_000)]
_MessageTemplate = Annotated[_Text, _template(*_LINK_NAMES, "event", "link")]


class AlertSettings(Settings):
    """What the nodes that alert have in common."""

    role = "sink"
    takes = frozenset({Kind.INCIDENT})
    sees_escalations = True

    min_severity: Literal["info", "warning", "critical"] = Field(
        "warning", description="Lesser incidents are not sent, until they grow this grave."
    )
    max_age: Duration | None = Field(
        "1h",
        gt=0,
        description="An incident that closed longer ago than this is history, and is not sent. Null sends all.",
    )
    grafana: HttpUrl | None = Field(
        None,
        description="Grafana's address, for links to oddflow's dashboards. By default that of the flow's "
        "`grafana.annotations`, if it also has an `influxdb.out`.",
    )
    link: Annotated[_Text, AfterValidator(_web_link), _template(*_LINK_NAMES)] | None = Field(
        None, description="A template of an address to link to instead."
    )
    timeout: Duration = Field("30s", gt=0, description="How long to wait for a reply before sending again.")

    def beside(self, others: Sequence[Settings]) -> Self:
        grafana = next((other for other in others if isinstance(other, GrafanaAnnotations)), None)
        if self.grafana or self.link or not grafana:
            return self
        if grafana.dashboard:
            return self.model_copy(update={"link": f"{grafana.url}/d/{grafana.dashboard}"})
        has_dashboards = any(isinstance(other, InfluxOut) for other in others)
        return self.model_copy(update={"grafana": grafana.url}) if has_dashboards else self


class NotifyOut(AlertSettings):
    """Tells people when an incident opens, grows graver and closes: by chat, push, e-mail or pager.

    A burst is one message, history is left out, and a receiver that is down never holds up the flow.
    """

    type_name = "notify.out"
    implementation = "oddflow.connectors.notify.sink:NotifySink"
    example = {"urls": ["ntfy://127.0.0.1:8080/boiler-room"]}
    keeps_state = frozenset(
        {*AlertSettings.model_fields, "urls", "title", "body", "group_wait", "limit", "per"}
        | {"remind_every", "quiet_hours", "digest", "proxy"}
    )

    urls: Annotated[list[Annotated[SecretStr, AfterValidator(_service_url)]], OneOrMore] = Field(
        min_length=1, max_length=50, description="The receivers, as Apprise URLs. They are kept secret."
    )
    title: _MessageTemplate | None = Field(
        None, description="A template of the title, such as `{{ sensor }} is {{ state }}`."
    )
    body: _MessageTemplate | None = Field(None, description="A template of what is said of each incident.")
    group_wait: Duration = Field(
        "5s", description="How long a message waits for more news; six times that while more keeps coming."
    )
    limit: int = Field(
        10,
        ge=1,
        le=1000,
        description="The most messages to a receiver in any span of `per`. Further news joins the next one.",
    )
    per: Duration = Field("10m", gt=0, description="The span of `limit`.")
    remind_every: Duration | None = Field(
        None,
        gt=0,
        description="Tell again of an incident that is open and not acknowledged. By default, never.",
    )
    quiet_hours: str | None = Field(
        None,
        description="Such as `22:00-07:00`, in the flow's time zone. All but `critical` waits until their end.",
    )
    digest: str | None = Field(
        None, description="The time of a daily summary, such as `08:00`. It counts lesser incidents too."
    )
    proxy: SecretStr = Field(
        SecretStr(""), description="The URL of a proxy for HTTP and HTTPS. Proxy variables are ignored."
    )

    @field_validator("quiet_hours", "digest")
    @classmethod
    def _readable(cls, text: str | None, info: Any) -> str | None:
        if text is not None:
            (time_of_day if info.field_name == "digest" else hours_of_day)(text)
        return text

    @field_validator("proxy")
    @classmethod
    def _proxy_url(cls, url: SecretStr) -> SecretStr:
        if url and not re.match(r"https?://\S+$", url.get_secret_value()):
            raise ValueError("is not a URL such as http://127.0.0.1:3128")
        return url


class AlertmanagerOut(AlertSettings):
    """Sends incidents to Prometheus' Alertmanager. An alert fires while its incident is open."""

    type_name = "alertmanager.out"
    implementation = "oddflow.connectors.alertmanager:AlertmanagerSink"
    example = {"url": "http://127.0.0.1:9093"}
    keeps_state = frozenset({*AlertSettings.model_fields, "url", "username", "labels", "resend_every"})

    url: HttpUrl = Field(description="Alertmanager's address.")
    token: Token = Field(SecretStr(""), description="Sent as `Authorization: Bearer TOKEN`.")
    username: str = Field("", description="For basic authentication.")
    password: SecretStr = Field(SecretStr(""), description="For basic authentication.")
    labels: dict[str, str] = Field({}, max_length=50, description="Further labels for every alert.")
    resend_every: Duration = Field(
        "1m",
        ge=SECOND,
        description="How often an open incident is sent again. An alert ends after 15 missed resends.",
    )

    @field_validator("labels")
    @classmethod
    def _usable(cls, labels: dict[str, str]) -> dict[str, str]:
        for name in labels:
            if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
                raise ValueError(
                    f"'{name}' is no label name: use letters, digits and _, and start with a letter"
                )
            if name in _OWN_LABELS:
                raise ValueError(f"'{name}' is set by oddflow, as are {', '.join(_OWN_LABELS)}")
        return labels
