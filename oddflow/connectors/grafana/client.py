"""Requests to Grafana, and what its refusals mean."""

import os
from collections.abc import Callable
from typing import Any

import niquests
from grafana_client import GrafanaApi
from grafana_client.client import GrafanaException

from oddflow.connectors.grafana.annotations import Annotation
from oddflow.connectors.outbox.message import Refused
from oddflow.connectors.retry import Unavailable, is_transient, root_cause
from oddflow.errors import RunError
from oddflow.specs.grafana import GrafanaAnnotations

TIMEOUT_SECONDS = 10.0


class Denied(RunError):
    """The token is wrong, has expired or lacks a permission."""


class Client:
    """Raises `Unavailable`, `Denied` or `Refused`."""

    def __init__(self, settings: GrafanaAnnotations) -> None:
        self.name = f"Grafana at {settings.url}"
        self._settings = settings
        self._api = GrafanaApi(
            settings.token.get_secret_value() or None,
            timeout=TIMEOUT_SECONDS,
            verify=os.environ.get("SSL_CERT_FILE") or True,
        )
        self._api.client.url = f"{settings.url}/api"
        # By default the session would also contact proxies and the issuers of certificates.
        session = self._api.client.s = niquests.Session(revocation_configuration=None, disable_http3=True)
        session.trust_env = False
        # The library's own errors lose the headers, and it follows a redirected POST with a GET.
        session.hooks["response"].append(self._check)

    def close(self) -> None:
        self._api.client.s.close()

    def greet(self) -> None:
        """Try the address, the token and the dashboard."""
        self._call(self._api.annotations.find_annotations, list, limit=1)
        if uid := self._settings.dashboard:
            try:
                self._call(self._api.client.GET, dict, f"/dashboards/uid/{uid}")
            except Refused:
                raise Refused(f"{self.name} has no dashboard with the UID '{uid}'.") from None

    def put(self, annotation: Annotation) -> None:
        """Grafana never merges annotations, and an earlier attempt or run may have stored this one."""
        api = self._api.annotations
        content = {"time_from": annotation["time"], "time_to": annotation["end"]}
        words = {"tags": annotation["tags"], "text": annotation["text"]}
        found = self._call(api.find_annotations, list, tags=[annotation["key"]], ann_type="annotation")
        ids = sorted(stored["id"] for stored in found)
        if not ids:
            self._call(api.add_annotation, dict, dashboard_uid=self._settings.dashboard, **content, **words)
        elif annotation["version"]:
            self._call(api.partial_update_annotation, dict, ids[0], **content, **words)
        # A request that timed out can still be carried out after the search that missed it.
        for twin in ids[1:]:
            self._call(api.delete_annotations_by_id, dict, twin)

    def tags_beside(self, tags: list[str]) -> set[str]:
        """All tags of the latest annotations that have these."""
        found = self._call(
            self._api.annotations.find_annotations, list, tags=tags, ann_type="annotation", limit=200
        )
        return {tag for annotation in found for tag in annotation["tags"]}

    def data_sources(self) -> list[dict[str, Any]]:
        return list(self._call(self._api.datasource.list_datasources, list))

    def put_dashboard(self, dashboard: dict[str, Any]) -> str:
        """Returns its address."""
        self._call(self._api.dashboard.update_dashboard, dict, {"dashboard": dashboard, "overwrite": True})
        return f"{self._settings.url}/d/{dashboard['uid']}"

    def _call(self, request: Callable[..., Any], expected: type, *arguments: Any, **options: Any) -> Any:
        try:
            answer = request(*arguments, **options)
        except (GrafanaException, OSError) as error:
            raise Unavailable(f"Cannot reach {self.name}: {root_cause(error)}.") from None
        if not isinstance(answer, expected):
            raise Unavailable(f"{self.name} gave an unexpected answer. Is `url` the address of a Grafana?")
        return answer

    def _check(self, reply: Any, **_: Any) -> None:
        status = reply.status_code
        if status < 300:
            return
        try:
            reason = str(reply.json()["message"])
        except (ValueError, KeyError, TypeError):
            reason = str(reply.reason)
        if token := self._settings.token.get_secret_value():
            reason = reason.replace(token, "***")
        reason = " ".join(reason.split())[:300].rstrip(".")
        if status in (401, 403):
            raise Denied(
                f"{self.name} refused the token: {reason}. `token` must be that of a service account "
                "with the Editor role."
            )
        if is_transient(status):
            raise Unavailable(f"{self.name} answered {status}: {reason}.", reply.headers.get("Retry-After"))
        if status < 400:
            raise Denied(f"{self.name} redirects. Set `url` to its final address, and check `token`.")
        raise Refused(f"{self.name} answered {status}: {reason}.")
