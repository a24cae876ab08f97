"""A real InfluxDB 1.x, and VictoriaMetrics as an independent receiver of the v2 write endpoint."""

import base64
import json
import uuid
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import ProxyHandler, Request, build_opener

from tests.needs import free_port
from tests.servers.process import Server

CONFIG = """\
reporting-disabled = true
reporting-enabled = false
bind-address = "127.0.0.1:{backup_port}"
[meta]
dir = "meta"
[data]
dir = "data"
wal-dir = "wal"
query-log-enabled = false
{data}
[monitor]
store-enabled = false
[continuous_queries]
enabled = false
[http]
bind-address = "127.0.0.1:{port}"
log-enabled = false
auth-enabled = {auth}
{http}
"""


def call(url, body=None, headers=None):
    try:
        with build_opener(ProxyHandler({})).open(Request(url, body, headers or {}), timeout=300) as reply:
            return reply.read()
    except HTTPError as error:
        raise RuntimeError(f"{error.code}: {error.read().decode()}") from None


class InfluxDB(Server):
    """`with InfluxDB(folder) as server`. `data` and `http` are lines for those sections of its configuration."""

    program = "influxd"
    username = "admin"

    def __init__(self, folder, password=None, data="", http=""):
        super().__init__(folder)
        self.password = password
        self._sections = {"data": data, "http": http, "auth": "true" if password else "false"}
        login = base64.b64encode(f"{self.username}:{password}".encode()).decode()
        self._headers = {"Authorization": f"Basic {login}"} if password else {}

    def arguments(self):
        config = CONFIG.format(port=self.port, backup_port=free_port(), **self._sections)
        (self.folder / "influxdb.conf").write_text(config)
        return ["run", "-config", "influxdb.conf"]

    def start(self):
        new = not (self.folder / "meta").exists()
        super().start()
        if new and self.password:
            self.results(f"CREATE USER {self.username} WITH PASSWORD '{self.password}' WITH ALL PRIVILEGES")

    def database(self, name=None):
        """Create a database, by default with a new name, and return the name."""
        name = name or f"db_{uuid.uuid4().hex[:8]}"
        self.results(f'CREATE DATABASE "{name}"')
        return name

    def write(self, database, lines):
        """Store line protocol, as one text or as lines, with times in nanoseconds."""
        body = lines if isinstance(lines, str) else "\n".join(lines)
        call(f"{self.url}/write?{urlencode({'db': database})}", body.encode(), self._headers)

    def results(self, query, database=""):
        """The series of one statement, as the server gives them."""
        form = urlencode({"db": database, "q": query, "epoch": "ns"}).encode()
        (result,) = json.loads(call(f"{self.url}/query", form, self._headers))["results"]
        if "error" in result:
            raise RuntimeError(f"{result['error']}: {query}")
        return result.get("series", [])

    def query(self, database, query):
        """The rows of one statement as mappings, with the tags of their series."""
        return [
            series.get("tags", {}) | dict(zip(series["columns"], row, strict=True))
            for series in self.results(query, database)
            for row in series.get("values", [])
        ]


class VictoriaMetrics(Server):
    program = "victoria-metrics"

    def arguments(self):
        return [f"-httpListenAddr=127.0.0.1:{self.port}", "-storageDataPath=data", "-retentionPeriod=100y"]

    def export(self, match):
        call(f"{self.url}/internal/force_flush")
        lines = call(f"{self.url}/api/v1/export?{urlencode({'match[]': match})}").splitlines()
        return [json.loads(line) for line in lines]
