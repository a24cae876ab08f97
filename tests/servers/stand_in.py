"""An HTTP server inside the test's process, for services that cannot be had for real."""

import json
import threading
from collections import deque
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit


@dataclass
class Request:
    method: str
    path: str
    options: dict
    headers: object
    body: bytes

    def option(self, name, default=None):
        return self.options.get(name, [default])[0]


@dataclass
class Reply:
    status: int
    body: object = b""
    headers: dict = field(default_factory=dict)


class StandIn:
    """Subclasses supply `answer`. Each function in `faults` takes over one request: see `lose_reply`."""

    def __init__(self):
        self.requests = []
        self.faults = deque()
        self._lock = threading.Lock()
        self._port = 0
        self._server = None

    def answer(self, request):
        raise NotImplementedError

    def lose_reply(self, request):
        """Carry out the request, then hang up."""
        self.answer(request)

    def fail_next(self, *replies):
        self.faults.extend(lambda request, reply=reply: reply for reply in replies)

    def start(self):
        self._server = ThreadingHTTPServer(("127.0.0.1", self._port), _Handler)
        self._server.stand_in = self
        self._port = self._server.server_port
        self.url = f"http://127.0.0.1:{self._port}"
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()

    def stop(self):
        self._server.shutdown()
        self._server.server_close()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *error):
        self.stop()

    def take(self, request):
        with self._lock:
            self.requests.append(request)
            return (self.faults.popleft() if self.faults else self.answer)(request)


class _Handler(BaseHTTPRequestHandler):
    def _serve(self):
        url = urlsplit(self.path)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        reply = self.server.stand_in.take(
            Request(self.command, url.path, parse_qs(url.query), self.headers, body)
        )
        if reply is None:
            return
        content = reply.body if isinstance(reply.body, bytes) else json.dumps(reply.body).encode()
        self.send_response(reply.status)
        for name, value in (
            {"Content-Type": "application/json", "Content-Length": len(content)} | reply.headers
        ).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_POST = do_PATCH = do_PUT = do_DELETE = _serve

    def log_message(self, *arguments):
        pass
