"""The console's files, and its routes under `/api`."""

import contextlib
import json
from collections.abc import Iterator, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from oddflow.actors.run import Run
from oddflow.actors.status_server import Answer, serving_status
from oddflow.console import access, feedback, questions
from oddflow.console.editor import Editor
from oddflow.errors import InputError, OddflowError
from oddflow.flows.describe import flow_schema
from oddflow.flows.model import Flow

_FILES = {
    "/": ("index.html", "text/html; charset=utf-8"),
    "/console.css": ("console.css", "text/css"),
    **{f"/{name}.js": (f"{name}.js", "text/javascript") for name in ("pages", "parts", "editor")},
}


def _json(status: int, body: Any) -> Answer:
    return status, json.dumps(questions.plain(body)).encode(), "application/json"


class Console:
    """It outlives the runs of a flow that is edited, and keeps their port."""

    def __init__(self, editable: Path | None = None) -> None:
        self._editor = Editor(editable) if editable else None
        self._port = 0

    @contextlib.contextmanager
    def serving(self, run: Run, as_written: Flow | None = None) -> Iterator[None]:
        self._run, run.charts = run, True
        with (
            serving_status(run, as_written, self.answer, self._port) as self._port,
            feedback.following_tags(run),
        ):
            yield

    def answer(
        self, path: str, query: Mapping[str, str], headers: Mapping[str, str], body: bytes | None
    ) -> Answer:
        """`body` is that of a POST. The files hold nothing of the flow, so anyone may have them."""
        if path in _FILES and body is None:
            name, content_type = _FILES[path]
            return 200, resources.files(__package__).joinpath("static", name).read_bytes(), content_type
        if not path.startswith("/api/"):
            return _json(404, {"error": "the routes are /, /health, /metrics and /status"})
        if refused := access.refusal(self._run.flow.runtime, headers, body is not None):
            return _json(refused[0], {"error": refused[1]})
        route = path.removeprefix("/api/")
        if route in ("flow", "schema", "check", "deploy") and not self._editor:
            return _json(403, {"error": "editing is off; run the flow with --edit"})
        try:
            return _json(200, self._read(route, query) if body is None else self._change(route, body))
        except InputError as error:
            return _json(400, {"error": str(error)})
        except (OddflowError, OSError) as error:
            return _json(503, {"error": str(error)})

    def _read(self, route: str, query: Mapping[str, str]) -> Any:
        run, subject = self._run, query.get("q", "")[:2000]
        match route:
            case "overview":
                return questions.overview(run) | {"editable": bool(self._editor)}
            case "sample":
                return questions.sample(run, subject)
            case "incidents":
                return questions.incidents(run, limit=None if "all" in query else 200)
            case "sensors":
                return questions.search(run, subject)
            case "sensor":
                return questions.sensor_page(run, subject)
            case "explain":
                return questions.explanation(run, subject)
            case "ranking":
                return questions.ranking(run)
            case "feedback":
                return run.command_log.commands.listed()
            case "flow" if self._editor:
                return self._editor.read()
            case "schema":
                return flow_schema()
        raise InputError("there is no such route")

    def _change(self, route: str, body: bytes) -> Any:
        try:
            if route == "command":
                command = feedback.give(self._run, feedback.Request.model_validate_json(body))
                return {"number": command.number, "sensor": command.sensor, "learnt": bool(command.shapes)}
            given = json.loads(body)
            text, version = str(given["text"]), str(given.get("version"))
        except ValidationError as error:
            fault = error.errors()[0]
            raise InputError(f"{'.'.join(map(str, fault['loc'])) or 'the request'}: {fault['msg']}") from None
        except (ValueError, KeyError, TypeError, RecursionError):
            raise InputError("the request must be a JSON object with `text`") from None
        if route == "check" and self._editor:
            nodes = self._editor.check(text).nodes.values()
            return [
                {"name": node.name, "type": node.settings.type_name, "wires": node.wires} for node in nodes
            ]
        if route == "deploy" and self._editor:
            self._editor.save(text, version)
            return self._editor.read()
        raise InputError("there is no such route")
