"""The node that posts records to a URL."""

from typing import Annotated

from pydantic import AfterValidator, SecretStr, StringConstraints, TypeAdapter, ValidationError

from oddflow.node.settings import Duration, Field, HttpUrl, Settings
from oddflow.records.kinds import RESULTS
from oddflow.specs.influxdb import Token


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
    """Posts records to a URL as JSON arrays, at least once. An outage is waited out, and no redirect is followed."""

    type_name = "webhook.out"
    implementation = "oddflow.connectors.webhook:WebhookSink"
    role = "sink"
    takes = RESULTS
    example = {"url": "http://127.0.0.1:1880/oddflow/incidents"}
    keeps_state = frozenset({"url", "headers", "only_outliers", "batch_size", "timeout"})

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
