"""The node that posts records to a URL."""

import html
import json
import time
from collections.abc import Callable, Mapping
from typing import Annotated, Any
from urllib.parse import quote_plus

from pydantic import (
    AfterValidator,
    SecretStr,
    StringConstraints,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    field_validator,
)

from oddflow.node.settings import Duration, Field, HttpUrl, Settings
from oddflow.records.kinds import COLUMNS, FURTHER_COLUMNS, RESULTS, Kind
from oddflow.records.times import format_moment
from oddflow.specs.influxdb import Token

_NAMES = list(
    dict.fromkeys(["record_id", "record", "flow", "node", *sum(COLUMNS.values(), ()), *FURTHER_COLUMNS])
)


def trial_values() -> dict[str, Any]:
    """An incident as it is posted."""
    now = format_moment(time.time_ns())
    return (
        {"record_id": "trial", "record": "incident", "flow": "trial", "node": "check"}
        | dict.fromkeys(COLUMNS[Kind.INCIDENT], "trial")
        | {"time": now, "start": now, "end": now, "state": "closed", "cause": "sensor", "severity": "info"}
        | {"peak_score": 0.0, "text": "A trial message. Nothing is wrong."}
    )


def _content_type(headers: Mapping[str, SecretStr]) -> str:
    given = {name.lower(): value.get_secret_value().lower() for name, value in headers.items()}
    return given.get("content-type", "application/json")


def _escaper(content_type: str) -> Callable[[Any], str]:
    from oddflow.node.templates import as_text, is_json

    def in_json(value: Any) -> str:
        """Text fits between quotes, and the rest stands alone."""
        if is_json(value):
            return str(value)
        return json.dumps(value)[1:-1] if isinstance(value, str) else json.dumps(value)

    if "json" in content_type:
        return in_json
    if "urlencoded" in content_type:
        return lambda value: quote_plus(as_text(value))
    if "xml" in content_type or "html" in content_type:
        return lambda value: html.escape(as_text(value))
    return as_text


def _secret_url(url: SecretStr) -> SecretStr:
    text = url.get_secret_value().strip()
    try:
        TypeAdapter(HttpUrl).validate_python(text)
    except ValidationError:
        raise ValueError(
            "must be a URL such as https://example.com/hook, without a user or password"
        ) from None
    return SecretStr(text)


class WebhookOut(Settings):
    """Posts records to a URL, as JSON arrays or through a template, at least once. No redirect is followed."""

    type_name = "webhook.out"
    implementation = "oddflow.connectors.webhook:WebhookSink"
    role = "sink"
    takes = RESULTS
    example = {"url": "http://127.0.0.1:1880/oddflow/incidents"}
    keeps_state = frozenset({"url", "headers", "only_outliers", "batch_size", "timeout", "body", "outbox"})

    url: Annotated[SecretStr, AfterValidator(_secret_url)] = Field(
        description="Where to post. Its path and query are kept secret."
    )
    token: Token = Field(SecretStr(""), description="Sent as `Authorization: Bearer TOKEN`.")
    headers: dict[Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9_-]+$")], Token] = Field(
        {}, description="Further headers, by name. Their values are kept secret."
    )
    only_outliers: bool = Field(
        False, description="Of verdicts send only outliers, and of predictions only warnings."
    )
    batch_size: int = Field(500, ge=1, le=100_000, description="The most records in one request.")
    timeout: Duration = Field("30s", gt=0, description="How long to wait for a reply before sending again.")
    body: str | None = Field(
        None,
        min_length=1,
        max_length=10_000,
        description="A template of the request's body, over a record's columns. Each record is then a request. "
        "Values are escaped for JSON, or for the `Content-Type` in `headers`.",
    )
    outbox: bool = Field(
        False,
        description="Let records wait in the outbox, so that an outage or a refusal never holds up the flow. "
        "A full outbox loses its oldest.",
    )

    def escaper(self) -> Callable[[Any], str]:
        """What turns a value into text in `body`."""
        return _escaper(_content_type(self.headers))

    @field_validator("body")
    @classmethod
    def _usable(cls, body: str | None, info: ValidationInfo) -> str | None:
        if body is None:
            return None
        from oddflow.node.templates import Template, TemplateError, check_template

        check_template(body, _NAMES)
        if "json" in (content_type := _content_type(info.data.get("headers", {}))):
            values = dict.fromkeys(_NAMES, 1.0) | trial_values()
            try:
                json.loads(Template(body).render(values, _escaper(content_type)))
            except TemplateError as error:
                raise ValueError(f"cannot be filled in. {error}") from None
            except json.JSONDecodeError as error:
                raise ValueError(
                    f"does not give JSON: {error.msg.lower()} in line {error.lineno}. Put text in quotes, as in "
                    '"{{ sensor }}", or name another Content-Type in `headers`'
                ) from None
        return body
