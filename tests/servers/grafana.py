"""Grafana's documented HTTP API for annotations and dashboards, and a relay to a real Grafana."""

import itertools
import json
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import ProxyHandler, Request, build_opener

from tests.servers.stand_in import Reply, StandIn


def _refusal(status, message):
    return Reply(status, {"message": message})


def _stored_tags(tags):
    """As Grafana keeps them: a key and perhaps a value, trimmed, with all from a second colon on dropped."""
    return list(dict.fromkeys(":".join(part.strip() for part in tag.split(":")[:2]) for tag in tags))


def _tags_fit(tags):
    encoded = json.dumps(tags, ensure_ascii=False, separators=(",", ":")).encode()
    escapes = sum(map(encoded.count, (b"<", b">", b"&")))
    return len(encoded) + 5 * escapes <= 500 and all(
        len(part) <= 100 for tag in tags for part in tag.split(":")
    )


class Grafana(StandIn):
    token = "glsa_editor"
    viewer_token = "glsa_viewer"

    def __init__(self):
        super().__init__()
        self.annotations = {}
        self.dashboards = {}
        self.data_sources = []
        self._ids = itertools.count(1)

    def answer(self, request):
        token = request.headers.get("Authorization", "").removeprefix("Bearer ")
        if token not in (self.token, self.viewer_token):
            return _refusal(401, "Invalid API key")
        if request.method != "GET" and token != self.token:
            return _refusal(403, "You'll need additional permissions to perform this action")
        if request.body and request.headers["Content-Type"].split(";")[0] != "application/json":
            return _refusal(400, "bad request data")
        body = {key: value for key, value in json.loads(request.body or "{}").items() if value is not None}
        match request.method, *request.path.strip("/").split("/"):
            case "GET", "api", "annotations":
                return self._find(request)
            case "POST", "api", "annotations":
                return self._save({"id": next(self._ids), "tags": []} | body)
            case "PATCH", "api", "annotations", number if int(number) in self.annotations:
                return self._save(self.annotations[int(number)] | body)
            case "DELETE", "api", "annotations", number if self.annotations.pop(int(number), None):
                return Reply(200, {"message": "Annotation deleted"})
            case "GET", "api", "datasources":
                return Reply(200, self.data_sources)
            case "GET", "api", "dashboards", "uid", uid if uid in self.dashboards:
                return Reply(200, {"dashboard": self.dashboards[uid]})
            case "DELETE", "api", "dashboards", "uid", uid if self.dashboards.pop(uid, None):
                return Reply(200, {"message": "Dashboard deleted"})
            case "POST", "api", "dashboards", "db":
                return self._save_dashboard(body["dashboard"], body.get("overwrite"))
        return _refusal(404, "Not found")

    def _find(self, request):
        wanted = set(_stored_tags(request.options.get("tags", [])))
        found = [one for one in self.annotations.values() if wanted <= set(one["tags"])]
        found.sort(key=lambda one: (one["timeEnd"], one["time"]), reverse=True)
        return Reply(200, found[: int(request.option("limit", 100))])

    def _save(self, annotation):
        if not annotation.get("text"):
            return _refusal(400, "Failed to save annotation: text field should not be empty")
        if any(type(annotation.get(name, 0)) is not int for name in ("time", "timeEnd")):
            return _refusal(400, "bad request data")
        if "dashboardUID" in annotation and annotation["dashboardUID"] not in self.dashboards:
            return _refusal(400, "Invalid dashboard UID in annotation request")
        if not _tags_fit(annotation["tags"]):
            return _refusal(500, "Failed to save annotation")
        annotation.setdefault("timeEnd", annotation["time"])
        self.annotations[annotation["id"]] = annotation | {"tags": _stored_tags(annotation["tags"])}
        return Reply(200, {"id": annotation["id"], "message": "Annotation added"})

    def _save_dashboard(self, dashboard, overwrite):
        if len(dashboard["uid"]) > 40 or not dashboard.get("title"):
            return _refusal(400, "uid too long, or no title")
        if dashboard["uid"] in self.dashboards and not overwrite:
            return _refusal(412, "A dashboard with the same uid already exists")
        self.dashboards[dashboard["uid"]] = dashboard
        return Reply(200, {"status": "success", "uid": dashboard["uid"]})


class Relay(StandIn):
    """Passes requests on to a real Grafana, so that faults can be put in between."""

    def __init__(self, upstream, token):
        super().__init__()
        self.upstream = upstream.rstrip("/")
        self.token = token

    def answer(self, request):
        url = f"{self.upstream}{request.path}?{urlencode(request.options, doseq=True)}"
        headers = {
            name: request.headers[name]
            for name in ("Authorization", "Content-Type")
            if name in request.headers
        }
        passed_on = Request(url, request.body or None, headers, method=request.method)
        try:
            with build_opener(ProxyHandler({})).open(passed_on, timeout=30) as reply:
                return Reply(reply.status, reply.read())
        except HTTPError as error:
            return Reply(error.code, error.read())
