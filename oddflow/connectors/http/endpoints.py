"""What `http.in` answers: as much of InfluxDB's API as its writers use.

The database, bucket and `Content-Type` are ignored, and `precision` is nanoseconds by default. `/ping` and
`/health` need no token. `/query` confirms `CREATE DATABASE` and refuses queries. A token comes as
`Authorization: Token` or `Bearer`, as the password of Basic authentication, or as `p=`. Without one, requests
from web pages are refused.

The answer is 400 or 415 for another format, damaged gzip or an unknown precision, 401 or 403 for a bad token,
and 413 beyond `max_body`. It is 503 with `Retry-After` when the spool or disk is full, when 8 times
`max_body` is being received at once, or when a body takes over 30 s.
"""

import asyncio
import base64
import contextlib
import gzip
import hashlib
import hmac
import io
import zlib
from collections.abc import Iterator

from aiohttp import HttpVersion11, web
from aiohttp.http_exceptions import HttpProcessingError

from oddflow.connectors.line_protocol_reader import NANOSECONDS_PER
from oddflow.connectors.push.formats import may_hold_points
from oddflow.connectors.push.spool import Spool
from oddflow.connectors.retry import Backoff, Unavailable
from oddflow.node.base import Node
from oddflow.specs.http import HttpIn

BODY_SECONDS = 30.0
# Requests being read or stored may take this many times `max_body` of memory.
BODIES_IN_MEMORY = 8
_WRITE_PATHS = ("", "/write", "/api/v2/write", "/api/v3/write_lp")
_PRECISIONS_3 = {"auto": "", "second": "s", "millisecond": "ms", "microsecond": "us", "nanosecond": "ns"}
_HEADERS = {"X-Influxdb-Version": "1.8.10", "X-Influxdb-Build": "oddflow"}
_CODES = {
    401: "unauthorized",
    403: "forbidden",
    404: "not found",
    413: "request too large",
    503: "unavailable",
}


class Refusal(Exception):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status

    def response(self) -> web.Response:
        # Clients of 1.x read `error`, and those of 2.x the others.
        content = {"error": str(self), "code": _CODES.get(self.status, "invalid"), "message": str(self)}
        extra = {401: {"WWW-Authenticate": 'Basic realm="oddflow"'}, 503: {"Retry-After": "5"}}
        response = web.json_response(
            content, status=self.status, headers=_HEADERS | extra.get(self.status, {})
        )
        response.force_close()
        return response


class Endpoints:
    def __init__(self, node: Node[HttpIn], spool: Spool) -> None:
        self._node = node
        self._spool = spool
        self._max_body = int(node.settings.max_body)
        self._room = BODIES_IN_MEMORY * self._max_body
        self._waiting: list[tuple[bytes, bytes]] = []
        self._group: asyncio.Task[None] | None = None
        self._writing = asyncio.Lock()
        self._unpacking = asyncio.Lock()
        self._outage = Backoff(node.log, "The spool")

    async def answer(self, request: web.BaseRequest) -> web.Response:
        try:
            return await self._route(request)
        except Refusal as refusal:
            self._node.count(f"requests refused with {refusal.status}")
            return refusal.response()

    async def _route(self, request: web.BaseRequest) -> web.Response:
        path = request.path.rstrip("/")
        if path == "/ping":
            return web.Response(status=204, headers=_HEADERS)
        if path == "/health":
            return web.json_response({"name": "oddflow", "status": "pass"}, headers=_HEADERS)
        self._authorize(request)
        if path == "/query":
            # Writers create their database first. It is taken as done.
            form = (await self._body(request)).decode(errors="replace")
            if "create" not in request.query.get("q", form).lower():
                raise Refusal(400, "oddflow takes writes and answers no queries")
            return web.json_response({"results": [{"statement_id": 0}]}, headers=_HEADERS)
        if path not in _WRITE_PATHS:
            raise Refusal(404, "send readings to /write or /api/v2/write")
        if request.method != "POST":
            raise Refusal(405, "send readings with POST")
        precision = request.query.get("precision", "")
        precision = _PRECISIONS_3.get(precision, precision)
        if precision and precision not in NANOSECONDS_PER:
            raise Refusal(400, f"precision must be one of {', '.join(NANOSECONDS_PER)}")
        body = await self._body(request)
        if not may_hold_points(body):
            raise Refusal(400, "the body is neither line protocol nor JSON")
        if body:
            await self._store(precision.encode(), body)
        return web.Response(status=204, headers=_HEADERS)

    def _authorize(self, request: web.BaseRequest) -> None:
        token = self._node.settings.token.get_secret_value()
        if not token:
            # Any page open in a browser on this machine could post to loopback.
            if "Origin" in request.headers:
                raise Refusal(403, "requests from web pages need a `token` in the flow")
            return
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() == "basic":
            with contextlib.suppress(ValueError):
                given = base64.b64decode(given).decode()
        offers = [given.strip(), given.partition(":")[2], request.query.get("p", "")]
        if not sum(hmac.compare_digest(_digest(offer), _digest(token)) for offer in offers):
            raise Refusal(401, "the token is missing or wrong")

    async def _body(self, request: web.BaseRequest) -> bytes:
        encoding = request.headers.get("Content-Encoding", "").strip().lower()
        if encoding not in ("", "identity", "gzip", "x-gzip"):
            raise Refusal(415, "Content-Encoding must be gzip or absent")
        self._check_size(request.content_length or 0)
        if request.version == HttpVersion11 and request.headers.get("Expect", "").lower() == "100-continue":
            await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            request.writer.output_size = 0
        body = bytearray()
        try:
            async with asyncio.timeout(BODY_SECONDS):
                while piece := await request.content.readany():
                    self._check_size(len(body) + len(piece))
                    self._reserve(len(piece))
                    body += piece
            if not encoding.endswith("gzip"):
                return bytes(body)
            async with self._unpacking:
                return await asyncio.to_thread(self._unpack, bytes(body))
        except TimeoutError:  # Not 408, on which Telegraf drops its batch.
            raise Refusal(503, f"the body did not arrive within {BODY_SECONDS:g} s") from None
        except (OSError, EOFError, zlib.error, HttpProcessingError, web.RequestPayloadError):
            raise Refusal(400, "the body is cut short, or is not the gzip it is said to be") from None
        finally:
            self._room += len(body)

    def _unpack(self, packed: bytes) -> bytes:
        body = gzip.GzipFile(fileobj=io.BytesIO(packed)).read(self._max_body + 1)
        self._check_size(len(body))
        return body

    def _check_size(self, size: int) -> None:
        if size > self._max_body:
            raise Refusal(413, f"the body has more than {self._max_body} bytes, the flow's `max_body`")

    def _reserve(self, size: int) -> None:
        if size > self._room:
            raise Refusal(503, "too much is being sent at once")
        self._room -= size

    @contextlib.contextmanager
    def _reserved(self, size: int) -> Iterator[None]:
        self._reserve(size)
        try:
            yield
        finally:
            self._room += size

    async def _store(self, label: bytes, body: bytes) -> None:
        """All requests that come during one sync share the next."""
        with self._reserved(len(body)):
            self._waiting.append((label, body))
            self._group = self._group or asyncio.create_task(self._write_group())
            await asyncio.shield(self._group)

    async def _write_group(self) -> None:
        async with self._writing:
            items, self._waiting, self._group = self._waiting, [], None
            try:
                await asyncio.to_thread(self._spool.append, items)
            except OSError as error:
                self._outage.failed(Unavailable(f"Cannot write to the spool: {error.strerror}."))
                raise Refusal(503, f"cannot write to the spool: {error.strerror}") from None
            self._outage.succeeded()


def _digest(text: str) -> bytes:
    """Of one length, so that a comparison does not tell the token's."""
    return hashlib.sha256(text.encode(errors="replace")).digest()
