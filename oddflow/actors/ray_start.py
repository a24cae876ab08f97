"""Starts an embedded Ray that stays on this machine, or joins a cluster.

Left to its defaults, a local Ray listens on every interface and probes cloud metadata addresses, even with usage
statistics off. Ray reads some of these settings when it is imported, so nothing here imports it at the top.

Ray allows itself 30 s to start, which an overloaded machine can exceed, so the start is tried three times.
"""

import io
import logging
import os
import re
import secrets
import site
import socket
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager, redirect_stdout
from pathlib import Path
from urllib.parse import urlsplit

import psutil

from oddflow.actors.backend import Backend
from oddflow.actors.ray_cleanup import RayCleanup
from oddflow.errors import InputError, RunError

log = logging.getLogger(__name__)

START_ATTEMPTS = 3

_PRIVATE = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0"}
_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
_DEFAULTS = {
    # Ray would run the actors at the lowest priority but four, where anything else on the machine starves them.
    "RAY_worker_niceness": "0",
    # Metrics and events that nobody collects.
    "RAY_enable_metrics_collection": "0",
    "RAY_task_events_report_interval_ms": "0",
    "REPORTER_UPDATE_INTERVAL_MS": "3600000",
    # glibc would hand each batch's arrays back to the kernel, and fault them in again for the next.
    "MALLOC_MMAP_THRESHOLD_": str(2**23),
    "MALLOC_TRIM_THRESHOLD_": str(2**25),
}
_QUIET = {"logging_level": logging.CRITICAL, "log_to_driver": False}
# Ray puts sockets about 70 characters below its temporary folder, and their paths may have 103.
_LONGEST_TEMP = 12


class _ToLog(io.StringIO):
    """Ray prints the deaths of its processes on standard output, which is for results."""

    def write(self, text: str) -> int:
        if plain := re.sub(r"\x1b\[[0-9;]*m", "", text).strip():
            log.warning("Ray: %s", plain)
        return len(text)


@contextmanager
def private_home() -> Iterator[Path]:
    """While inside, processes started are set up so that a Ray among them uses loopback alone."""
    os.environ.update(_PRIVATE | _LOOPBACK)
    for name, value in _DEFAULTS.items():
        os.environ.setdefault(name, value)
    os.environ.setdefault("PYTHONUSERBASE", site.getuserbase())
    home = str(Path.home())
    parent = None if len(tempfile.gettempdir()) <= _LONGEST_TEMP else "/tmp"
    with tempfile.TemporaryDirectory(prefix="oddflow-", dir=parent, ignore_cleanup_errors=True) as folder:
        # With this file in its home, Ray takes the cluster for known and asks no cloud about it.
        Path(folder, "ray_bootstrap_config.yaml").write_text("{}\n")
        # Ray would make one itself, and say so on the terminal.
        Path(folder, ".ray").mkdir(0o700)
        Path(folder, ".ray", "auth_token").touch(0o600)
        Path(folder, ".ray", "auth_token").write_text(secrets.token_hex(32))
        os.environ["HOME"] = folder
        try:
            yield Path(folder)
        finally:
            os.environ["HOME"] = home


@contextmanager
def embedded_ray() -> Iterator[Backend]:
    home = str(Path.home())
    with private_home() as folder, closing(RayCleanup(folder)) as cleanup:
        import ray

        from oddflow.actors.ray_backend import RayBackend

        try:
            _start(folder, cleanup)
            # The user's credentials and caches are needed again, here and in the actors.
            os.environ["HOME"] = home
            with redirect_stdout(_ToLog()):
                yield RayBackend({"HOME": home})
        finally:
            ray.shutdown()


def _start(folder: Path, cleanup: RayCleanup) -> None:
    """Ray gives its own processes a fixed 30 s, which a machine that is busy or has just booted can exceed."""
    import ray

    for attempt in range(1, START_ATTEMPTS + 1):
        try:
            with warnings.catch_warnings(action="ignore"):
                ray.init(
                    address="local",
                    include_dashboard=False,
                    resources={"TPU": 0},
                    object_store_memory=min(2**29, psutil.virtual_memory().total // 8),
                    _temp_dir=str(folder),
                    **_QUIET,
                )
            cleanup.watch_started()
            return
        except Exception as error:
            cleanup.end_all()
            if isinstance(error, RunError):  # a second signal
                raise
            ray.shutdown()
            if attempt == START_ATTEMPTS:
                raise RunError(f"Ray did not start: {_gist(error)} --local runs without it.") from error
            log.warning("Ray did not start: %s Trying again.", _gist(error))


def _gist(error: Exception) -> str:
    return f"{(str(error).strip() or type(error).__name__).splitlines()[0].rstrip('.')}."


@contextmanager
def joined_ray(address: str) -> Iterator[Backend]:
    os.environ.update(_PRIVATE)
    if address != "auto" and _reach(address):
        os.environ.update(_LOOPBACK)
    import ray

    from oddflow.actors.ray_backend import RayBackend

    try:
        with warnings.catch_warnings(action="ignore"):
            ray.init(address=address, **_QUIET)
    except Exception as error:
        raise RunError(f"cannot join the Ray cluster at {address}: {_gist(error)}") from error
    try:
        with redirect_stdout(_ToLog()):
            yield RayBackend({})
    finally:
        ray.shutdown()


def _reach(address: str) -> bool:
    """Fail at once where Ray would retry for minutes. Returns whether the cluster is on loopback."""
    try:
        parts = urlsplit(f"//{address}")
        host, port = parts.hostname, parts.port
    except ValueError:
        host = port = None
    if "://" in address or not host or not port:
        raise InputError(
            "--address must be auto, or the HOST:PORT of the cluster's head; run oddflow on a node of it"
        )
    try:
        with socket.create_connection((host, port), timeout=10) as connection:
            peer = connection.getpeername()[0]
    except OSError as error:
        raise RunError(f"cannot reach the Ray cluster at {address}: {error.strerror or error}") from error
    return bool(peer.startswith("127.") or peer == "::1")
