"""Requests to a flow that runs on this machine."""

import json
from typing import Any
from urllib.parse import urlencode

from oddflow.actors.address import address_file
from oddflow.errors import InputError, RunError
from oddflow.flows.model import Flow
from oddflow.records.times import format_moment


def ask(flow: Flow, route: str, body: dict[str, Any] | None = None, **query: str) -> Any:
    """With a `body`, it is a POST."""
    # The port of a run that was killed may have gone to another.
    _, running = _request(flow, "/status", None, {})
    if not isinstance(running, dict) or running.get("flow") != flow.name:
        raise RunError(f"the flow '{flow.name}' is not running on this machine.{_last_checkpoint(flow)}")
    headers = {"Content-Type": "application/json"}
    headers["Authorization"] = f"Bearer {flow.runtime.status_token.get_secret_value()}"
    status, answer = _request(flow, f"{route}?{urlencode(query)}", body, headers)
    if status != 200:
        raise (InputError if status == 400 else RunError)(answer["error"])
    return answer


def _request(
    flow: Flow, target: str, body: dict[str, Any] | None, headers: dict[str, str]
) -> tuple[int, Any]:
    from http.client import HTTPConnection, HTTPException

    try:
        connection = HTTPConnection(address_file(flow).read_text(), timeout=60)
        connection.request("POST" if body else "GET", target, json.dumps(body) if body else None, headers)
        reply = connection.getresponse()
        return reply.status, json.load(reply)
    except (OSError, ValueError, HTTPException):
        return 503, {"error": "the flow gave no answer"}


def _last_checkpoint(flow: Flow) -> str:
    from oddflow.actors.checkpoints import Checkpoints
    from oddflow.actors.store import Store

    last = next(Checkpoints(Store(flow.state)).newest_first(), None) if flow.state else None
    return (
        f" Its last checkpoint, of {format_moment(last.time)}, holds {last.sensors:,} sensors."
        if last
        else ""
    )
