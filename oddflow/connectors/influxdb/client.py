"""Requests to an InfluxDB of any version, and what its refusals mean.

Writes go to `/api/v2/write`. They go to `/write` before 1.8, with a `username`, or on 2.x without an `org`.
"""

import base64
import json
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from influxdb_client.client.influxdb_client import InfluxDBClient
from influxdb_client.rest import ApiException
from urllib3.exceptions import HTTPError

from oddflow.connectors.retry import Unavailable, is_transient, root_cause
from oddflow.errors import RunError
from oddflow.records.times import MILLISECOND
from oddflow.specs.influxdb import InfluxServer

_CONNECT_MILLISECONDS = 10_000
# Proxies refuse long URLs, so longer queries are posted.
_LONGEST_GET = 2000
_STATEMENTS_PER_REQUEST = 250

# Statement errors have no status, only their words.
_NO_BUCKET = re.compile(r"(database|bucket|retention policy|namespace)\b.*not found|no dbrp", re.IGNORECASE)
_DENIED = re.compile(r"not authorized|unauthorized|insufficient permissions", re.IGNORECASE)
_TOO_MUCH = re.compile(
    r"file limit|parquet files|max-select-|query-timeout|resources exhausted", re.IGNORECASE
)
_PASSING = re.compile(
    r"shut ?down|closed|closing|interrupted|aborted|cancell?ed|disabled|max-concurrent|timeout|deadline|unavailable",
    re.IGNORECASE,
)


class Refused(RunError):
    """The server will not take this request, however often it is sent."""

    def __init__(self, message: str, status: int = 200, reason: str = "") -> None:
        super().__init__(message)
        self.status = status
        self.reason = reason


class TooMuch(Refused):
    """It might take a smaller one."""


class Denied(RunError):
    """The login does not allow this request."""


class Series(NamedTuple):
    """A chunk of a reply. `statement` is the number of the statement that it answers."""

    statement: int
    name: str
    tags: dict[str, str]
    columns: list[str]
    rows: list[list[Any]]


class Client:
    """Raises `Unavailable` for what may pass, and another `RunError` for what needs the user."""

    def __init__(self, settings: InfluxServer) -> None:
        self.name = f"InfluxDB at {settings.url}"
        # Empty for servers that only imitate InfluxDB.
        self.version: tuple[int, ...] = ()
        self._is_cloud = False
        self._settings = settings
        database, _, policy = settings.bucket.partition("/")
        self._database = {"db": database, "rp": policy} if policy else {"db": database}
        timeout = max(settings.timeout // MILLISECOND, 1)
        self._library = InfluxDBClient(settings.url, timeout=(min(_CONNECT_MILLISECONDS, timeout), timeout))

    @property
    def major(self) -> int:
        return self.version[0] if self.version else 0

    def greet(self) -> None:
        """Learn the server's version."""
        try:
            _, headers = self._request("GET", "/ping")
        except Denied:
            if not self._settings.token:
                raise
            # Only 3 guards this route, and Enterprise opens it to admins alone. The next request tests the token.
            self.version = (3,)
            return
        except Refused as refusal:
            raise RunError(f"{refusal} Is `url` the address of an InfluxDB?") from None
        number = re.match(r"v?(\d+)\.(\d+)", headers.get("X-Influxdb-Version", ""))
        build = headers.get("X-Influxdb-Build", "").lower()
        self._is_cloud = build.startswith("cloud")
        if build in ("core", "enterprise"):
            self.version = (3,)
        elif number:
            self.version = (int(number[1]), int(number[2]))

    def close(self) -> None:
        self._library.close()

    def series(self, statements: Sequence[str]) -> Iterator[Series]:
        """The statements' results, a chunk at a time. They are complete only if no error ends the iteration."""
        for first in range(0, len(statements), _STATEMENTS_PER_REQUEST):
            yield from self._query(";".join(statements[first : first + _STATEMENTS_PER_REQUEST]), first)

    def rows(self, statement: str) -> list[list[Any]]:
        return [row for series in self.series([statement]) for row in series.rows]

    def write(self, lines: bytes) -> None:
        settings = self._settings
        # 2.x takes a user's password, or a bucket without its organisation, at the old endpoint only.
        if settings.username or (self.major == 2 and not settings.org) or () < self.version < (1, 8):
            self._request("POST", "/write", self._database | {"precision": "ns"}, lines)
        else:
            org = {"org": settings.org} if settings.org else {}
            self._request(
                "POST", "/api/v2/write", org | {"bucket": settings.bucket, "precision": "ns"}, lines
            )

    def _query(self, text: str, first: int) -> Iterator[Series]:
        options = self._database | {"epoch": "ns", "chunked": "true"}
        if len(text.encode()) <= _LONGEST_GET:
            body, _ = self._request("GET", "/query", options | {"q": text})
        else:
            body, _ = self._request("POST", "/query", options, form={"q": text})
        unfinished = False
        for document in self._documents(body):
            for result in (document, *document.get("results", ())):
                if result.get("error"):
                    raise self._failure(200, str(result["error"]))
                unfinished = bool(result.get("partial"))
                for series in result.get("series") or ():
                    unfinished = bool(result.get("partial") or series.get("partial"))
                    yield Series(
                        first + result.get("statement_id", 0),
                        series.get("name", ""),
                        series.get("tags") or {},
                        series.get("columns") or [],
                        series.get("values") or [],
                    )
        if unfinished:
            raise TooMuch(f"{self.name} cut its reply short. Raise its max-row-limit.")

    def _documents(self, body: bytes) -> Iterator[dict[str, Any]]:
        text, at = body.decode(errors="replace").strip(), 0
        if text and not text.startswith("{"):
            raise Unavailable(
                f"{self.name} did not answer a query with JSON. Is `url` the address of an InfluxDB?"
            )
        while at >= 0 and text:
            try:
                document, at = json.JSONDecoder().raw_decode(text, at)
            except ValueError:
                raise Unavailable(f"{self.name} broke off a reply.") from None
            yield document
            at = text.find("{", at)
        # 3 streams no document for no rows; the others always send one.
        if not text and self.major in (1, 2):
            raise Unavailable(f"{self.name} sent an empty reply.")

    def _authorization(self) -> dict[str, str]:
        settings, token = self._settings, self._settings.token.get_secret_value()
        if settings.username:
            login = f"{settings.username}:{settings.password.get_secret_value()}"
        elif self.major == 1 and ":" in token:
            login = token  # user:password, which only 1.8 and later understand as a token
        else:
            return {"Authorization": f"Token {token}"} if token else {}
        return {"Authorization": f"Basic {base64.b64encode(login.encode()).decode()}"}

    def _request(
        self,
        method: str,
        path: str,
        options: dict[str, str] | None = None,
        body: bytes | None = None,
        form: dict[str, str] | None = None,
    ) -> tuple[bytes, Any]:
        content = "application/x-www-form-urlencoded" if form else "text/plain; charset=utf-8"
        try:
            reply = self._library.api_client.call_api(
                path,
                method,
                query_params=list((options or {}).items()),
                header_params={"Accept": "application/json", "Content-Type": content} | self._authorization(),
                body=body,
                post_params=list((form or {}).items()),
                _preload_content=False,
                _return_http_data_only=True,
            )
            return reply.data or b"", reply.headers
        except ApiException as error:
            if not error.status:
                cause = " ".join(str(error.reason).split())
                raise Unavailable(f"Cannot reach {self.name}: {cause}.") from None
            raise self._failure(error.status, _reason(error), error.retry_after) from None
        except (HTTPError, OSError) as error:
            raise Unavailable(f"Cannot reach {self.name}: {root_cause(error)}.") from None

    def _failure(self, status: int, reason: str, retry_after: str | None = None) -> RunError:
        settings = self._settings
        for secret in (settings.token, settings.password):
            if secret:
                reason = reason.replace(secret.get_secret_value(), "***")
        brief = " ".join(reason.split())[:300].rstrip(".")
        message = f"{self.name} answered{'' if status == 200 else f' {status}'}: {brief}."
        if status in (401, 403) or (status == 200 and _DENIED.search(reason)):
            if not (settings.token or settings.username):
                return Denied(f"{self.name} needs `token`, or `username` and `password`: {brief}.")
            login = "the token" if settings.token else f"the user '{settings.username}'"
            return Denied(f"{self.name} refused {login} for the bucket '{settings.bucket}': {brief}.")
        if status in (200, 404) and _NO_BUCKET.search(reason):
            # Writes name a bucket, and queries a database that must be mapped to one.
            if "dbrp" in reason.lower() or (self._is_cloud and "bucket" not in reason.lower()):
                return RunError(
                    f"{self.name} has no database '{settings.bucket}' for InfluxQL. If the bucket exists, map a"
                    " database to it with `influx v1 dbrp create` (a DBRP mapping); otherwise correct `bucket`."
                )
            return RunError(f"{self.name} has no bucket '{settings.bucket}'. Create it, or correct `bucket`.")
        if status == 413 or (status != 429 and "partial write" not in reason and _TOO_MUCH.search(reason)):
            return TooMuch(message, status, reason)
        if is_transient(status) or (status == 200 and _PASSING.search(reason)):
            return Unavailable(message, retry_after)
        return Refused(message, status, reason)


def _reason(error: ApiException) -> str:
    text = error.body.decode(errors="replace") if isinstance(error.body, bytes) else error.body or ""
    try:
        fields = json.loads(text)
        return str(fields.get("message") or fields["error"])
    except (ValueError, KeyError, AttributeError):
        return text if text.strip() and not text.lstrip().startswith("<") else str(error.reason)
