"""The documented HTTP contract of InfluxDB 2.x and 3 Core, in front of a real 1.x that stores and queries."""

import re
from urllib.parse import parse_qs, urlencode

from oddflow.records.times import HOUR
from tests.servers.influxdb import call
from tests.servers.stand_in import Reply, StandIn

TOKEN = "s3cr3t-t0ken=="
ORG = "works"


class NewerInfluxDB(StandIn):
    """Lines that contain `malformed` stand for those that the version cannot parse."""

    def __init__(self, store, major):
        super().__init__()
        self.store = store
        self.major = major
        self.enterprise = self.full = False

    def answer(self, request):
        allowed = request.headers.get("Authorization") == f"Token {TOKEN}"
        if request.path == "/ping" and self.major == 2:
            return Reply(204, headers={"X-Influxdb-Version": "v2.9.1", "X-Influxdb-Build": "OSS"})
        if self.enterprise and request.path == "/ping":
            return self._error(403, "only an admin token may use this route")
        if not allowed:
            return self._error(401, "unauthorized access")
        if (request.method, request.path) == ("GET", "/ping"):
            return Reply(200, {}, {"X-Influxdb-Version": "3.10.1", "X-Influxdb-Build": "Core"})
        if request.path == "/query":
            return self._query(request)
        if request.path == "/api/v2/write":
            if self.major == 2 and request.option("org") != ORG:
                return self._error(404, f'organization name "{request.option("org")}" not found')
            return self._write(request, request.option("bucket"))
        if request.path == "/write":
            return self._write(request, request.option("db"))
        return self._error(404, "path not found")

    def _error(self, status, text):
        return Reply(status, {"code": "invalid", "message": text} if self.major == 2 else {"error": text})

    def _write(self, request, bucket):
        assert request.option("precision") == "ns"
        if self.full and request.body:
            return self._error(400, "Adding a new database would exceed limit of 5 databases")
        if self.major == 3:
            self.store.database(bucket)
        elif {"name": bucket} not in self.store.query("", "SHOW DATABASES"):
            return self._error(404, f'bucket "{bucket}" not found')
        if not request.body:
            return self._error(400, "writing requires points")
        if self.major == 3 and len(request.body) > 10 * 2**20:
            return self._error(413, "max request size exceeded")
        if b"malformed" in request.body:
            return self._error(400, "unable to parse: invalid field format")
        text = request.body.decode()
        if self.major == 3:
            # 3 reads two backslashes in a tag as one; 1.x keeps both.
            text = re.sub(r"(?m)^(?:\\.|[^ \\])+", lambda series: series[0].replace("\\\\", "\\"), text)
        try:
            self.store.write(bucket, text)
        except RuntimeError as error:
            if self.major == 3:
                return self._error(400, "parsing failed: invalid column type")
            return self._error(422, f"failure writing points to database: {error}")
        return Reply(204)

    def _query(self, request):
        options = request.options | parse_qs(request.body.decode())
        statement = options["q"][0]
        if self.major == 2 and statement.startswith("SHOW TAG KEYS"):
            options = options | {"db": ["_no_such_policy"]} if options.get("rp") else options
        if self.major == 3:
            if request.headers["Accept"] != "application/json" or re.search(
                "SLIMIT|SERIES|CARDINALITY", statement
            ):
                return self._error(400, "not implemented")
            span = re.search(r"time >= (-?\d+) AND time < (-?\d+)", statement)
            if span and int(span[2]) - int(span[1]) > 72 * HOUR:
                return self._error(500, "Query would scan 433 Parquet files, exceeding the file limit.")
        return Reply(200, call(f"{self.store.url}/query", urlencode(options, doseq=True).encode()))
