"""Runs the `oddflow` command in a process of its own, as a user does."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from urllib.parse import urlencode

import psutil

from oddflow.actors.address import address_file
from oddflow.flows.loader import load_flow
from tests.needs import wait_until
from tests.servers.influxdb import call

ROOT = Path(__file__).parents[1]


def write_flow(folder, nodes, name="test", **header):
    """JSON is YAML."""
    path = Path(folder, f"{name}.yaml")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps({"flow": name, **header, "nodes": nodes}, indent=1, default=str))
    return path


class Oddflow:
    """`with Oddflow("run", flow) as process`. Whatever is left of it is ended on the way out."""

    def __init__(self, *arguments, env=None, cwd=None, prefix=()):
        self.arguments = [str(argument) for argument in arguments]
        self._scratch = tempfile.TemporaryDirectory()
        self._out, self._err = (Path(self._scratch.name, name) for name in ("out", "err"))
        self._family = set()
        paths = os.pathsep.join([str(ROOT), *filter(None, [(env or {}).get("PYTHONPATH")])])
        with self._out.open("w") as out, self._err.open("w") as err:
            self.process = subprocess.Popen(
                [*prefix, sys.executable, "-m", "oddflow", *self.arguments],
                env=os.environ | (env or {}) | {"PYTHONPATH": paths},
                cwd=cwd,
                stdout=out,
                stderr=err,
                start_new_session=True,
            )

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.kill()
        self.out, self.err = self._out.read_text(), self.log()
        self._scratch.cleanup()

    def log(self):
        return self._err.read_text()

    def wait(self, seconds=300):
        self.code = self.process.wait(seconds)
        self.out, self.err = self._out.read_text(), self.log()
        return self.code

    def summary(self):
        """Of a run with `--log-format json` that has ended well."""
        assert self.wait(3600) == 0, self.err
        return json.loads(self.out)

    def interrupt(self, number=signal.SIGINT):
        """As a terminal or systemd does it: to every process of the group."""
        os.killpg(self.process.pid, number)

    def family(self):
        with contextlib.suppress(psutil.Error):
            own = psutil.Process(self.process.pid)
            self._family |= {own, *own.children(recursive=True)}
        return [member for member in self._family if _alive(member)]

    def actors(self):
        """Ray's worker processes, with the roles they show as their titles."""
        found = []
        for member in self.family():
            with contextlib.suppress(psutil.Error):
                title = " ".join(member.cmdline()).strip()
                if title.startswith("ray::") and title[5].isupper() and not title[6].isupper():
                    found.append((title[5:].split(".")[0], member))
        return sorted(found, key=lambda actor: (actor[0], actor[1].pid))

    def memory(self):
        """Bytes of all processes together, with shared pages counted once."""
        total = 0
        for member in self.family():
            with contextlib.suppress(psutil.Error):
                total += member.memory_full_info().pss
        return total

    def get(self, route, **query):
        """The body of a route of the status server, or None while there is none."""
        try:
            address = address_file(load_flow(Path(self.arguments[1]))).read_text()
            return call(f"http://{address}{route}?{urlencode(query)}")
        except (OSError, RuntimeError, ValueError):
            return None

    def status(self, **query):
        return json.loads(self.get("/status", **query) or "{}")

    def until(self, condition, what, seconds=240):
        def met():
            assert self.process.poll() is None, f"it ended before {what}:\n{self.log()}"
            return condition()

        return wait_until(met, seconds, what)

    def until_read(self, readings):
        return self.until(lambda: self.status().get("readings", 0) >= readings, f"{readings} readings")

    def kill(self):
        for member in self.family():
            with contextlib.suppress(psutil.Error):
                member.kill()
        self.process.wait()


def _alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def oddflow(*arguments, **options):
    """Run to the end; the result has `code`, `out` and `err`."""
    with Oddflow(*arguments, **options) as process:
        process.wait()
    return process
