"""Serves a run's `/health`, `/metrics` (Prometheus) and `/status`, and hands other requests to the console."""

import contextlib
import json
import logging
import socket
import socketserver
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import parse_qs, parse_qsl, urlsplit

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from oddflow.actors.address import address_file
from oddflow.actors.run import Run
from oddflow.errors import OddflowError, RunError
from oddflow.flows.model import Flow

# Even an idle flow steps several times a second; one that has not for this long is stuck behind a server.
STALLED_SECONDS = 120.0
MOST_BODY_BYTES = 2**21
_POLICY = "default-src 'self'; img-src data:; frame-ancestors 'none'; base-uri 'none'; form-action 'none'"

# A status, a body and its type.
Answer = tuple[int, bytes, str]
# Takes a path, a query, headers, and the body of a POST.
Pages = Callable[[str, Mapping[str, str], Mapping[str, str], bytes | None], Answer]


def condition(run: Run) -> str:
    if run.totals.flowing_since is None:
        return "starting"
    if time.monotonic() - run.totals.last_step_at > STALLED_SECONDS:
        return "stalled"
    outages = [outage for _, outage in run.troubles.current()]
    if any(outage.holds_up for outage in outages):
        return "waiting"
    return "degraded" if outages or any(outbox["set_aside"] for outbox in _outboxes(run)) else "running"


def _outboxes(run: Run) -> list[dict[str, Any]]:
    return [{"node": node, **asdict(one)} for node, backlog in run.totals.backlogs.items() for one in backlog]


def _outages(run: Run) -> dict[str, Any]:
    outages = {node: outage.reason for node, outage in run.troubles.current()}
    found = {"outages": outages, "outboxes": _outboxes(run)}
    return {name: value for name, value in found.items() if value}


class _Metrics(Collector):
    def __init__(self, run: Run) -> None:
        self._run = run

    def collect(self) -> Iterator[Metric]:
        totals, flow = self._run.totals, self._run.flow.name
        health = totals.health()
        for family, name, meaning, value in (
            (CounterMetricFamily, "readings", "Readings taken from the sources.", health.readings),
            (
                CounterMetricFamily,
                "dropped",
                "Readings and records dropped, late or duplicate.",
                health.dropped,
            ),
            (CounterMetricFamily, "retrains", "Models fitted or relearned.", health.retrains),
            (CounterMetricFamily, "recoveries", "Returns to a checkpoint after a loss.", totals.recoveries),
            (GaugeMetricFamily, "sensors", "Sensors that have an actor.", health.sensors),
            (GaugeMetricFamily, "waiting_readings", "Readings that wait for a model.", health.waiting),
            (GaugeMetricFamily, "lag_seconds", "How far event time is behind the clock.", health.lag_seconds),
            (GaugeMetricFamily, "checkpoint", "The number of the last checkpoint.", totals.checkpoint),
            (
                GaugeMetricFamily,
                "outages",
                "Servers that cannot be reached.",
                len(self._run.troubles.current()),
            ),
        ):
            if value is not None:
                metric = family(f"oddflow_{name}", meaning, labels=["flow"])
                metric.add_metric([flow], value)
                yield metric
        for name, meaning in (
            ("waiting", "Messages that wait for a receiver."),
            ("set_aside", "Messages that a receiver has refused."),
            ("oldest_seconds", "How long the oldest message has waited."),
        ):
            gauge = GaugeMetricFamily(f"oddflow_outbox_{name}", meaning, labels=["flow", "node", "receiver"])
            for outbox in _outboxes(self._run):
                gauge.add_metric([flow, outbox["node"], outbox["receiver"]], outbox[name])
            yield gauge
        counted = CounterMetricFamily(
            "oddflow_node", "The counts of the summary.", labels=["flow", "node", "what"]
        )
        for node, counts in totals.snapshot().counts.items():
            for what, amount in counts.items():
                counted.add_metric([flow, node, what], amount)
        yield counted


class _Server(socketserver.ThreadingTCPServer):
    # Not HTTPServer, which asks DNS for this machine's name.
    allow_reuse_address = daemon_threads = True

    def __init__(self, run: Run, pages: Pages, port: int) -> None:
        self.pages, runtime = pages, run.flow.runtime
        self.address_family = socket.AF_INET6 if ":" in runtime.status_host else socket.AF_INET
        super().__init__((runtime.status_host, port), _Handler)
        self.run = run
        self.metrics = CollectorRegistry()
        self.metrics.register(_Metrics(run))

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A client that hangs up is no news."""


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def do_GET(self) -> None:
        run, url = self.server.run, urlsplit(self.path)
        if url.path == "/metrics":
            self._send(200, generate_latest(self.server.metrics), CONTENT_TYPE_LATEST)
        elif url.path == "/health":
            status = condition(run)
            self._send_json(
                503 if status in ("stalled", "waiting") else 200, {"status": status} | _outages(run)
            )
        elif url.path == "/status":
            try:
                self._send_json(200, self._status(parse_qs(url.query).get("sensor")))
            except OddflowError as error:
                self._send_json(503, {"error": str(error)})
        else:
            self._send_page(None)

    def do_POST(self) -> None:
        length = self.headers.get("Content-Length", "")
        if length.isdecimal() and int(length) <= MOST_BODY_BYTES:
            self._send_page(self.rfile.read(int(length)))
        else:
            self._send_json(413, {"error": f"a body needs a Content-Length of at most {MOST_BODY_BYTES:,}"})

    def _send_page(self, body: bytes | None) -> None:
        url, headers = urlsplit(self.path), {name.lower(): value for name, value in self.headers.items()}
        self._send(*self.server.pages(url.path, dict(parse_qsl(url.query)), headers, body))

    def log_message(self, format: str, *args: Any) -> None:
        """Scrapes would fill the log."""

    def _status(self, sensors: list[str] | None) -> dict[str, Any]:
        run, totals = self.server.run, self.server.run.totals
        answer = {"flow": run.flow.name, "status": condition(run)}
        if sensors:
            nodes = run.inspect(sensors[0])
            return (
                answer
                | {"sensor": sensors[0], "nodes": nodes}
                | ({} if nodes else {"examples": run.some_sensors()})
            )
        more = {
            "checkpoint": totals.checkpoint,
            "recoveries": totals.recoveries,
            "nodes": totals.snapshot().counts,
        }
        return answer | asdict(totals.health()) | more | _outages(run)

    def _send_json(self, status: int, body: dict[str, Any]) -> None:
        self._send(status, json.dumps(body).encode(), "application/json")

    def _send(self, status: int, body: bytes, content_type: str) -> None:
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(body)


@contextlib.contextmanager
def serving_status(run: Run, as_written: Flow | None, pages: Pages, last_port: int) -> Iterator[int]:
    """Gives the port. Where the flow names none, it is `last_port`, or a free one if that is 0."""
    host, port = run.flow.runtime.status_host, run.flow.runtime.status_port or last_port
    try:
        server = _Server(run, pages, port)
    except OSError as error:
        raise RunError(f"runtime.status_port: cannot listen on {host}:{port}: {error.strerror}") from error
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    address = f"{f'[{host}]' if ':' in host else host}:{server.server_address[1]}"
    file = address_file(as_written or run.flow)

    def announce() -> None:
        logging.getLogger(__name__).info("console: http://%s/", address)
        # Only once the state is this run's, or a refused run would overwrite the address of the one that has it.
        with contextlib.suppress(OSError):
            file.unlink(missing_ok=True)
            with file.open("x") as opened:
                opened.write(address)
            cleanup.callback(file.unlink, missing_ok=True)

    with server, contextlib.ExitStack() as cleanup:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        cleanup.callback(server.shutdown)
        run.on_start = announce
        yield server.server_address[1]
