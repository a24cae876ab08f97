"""A server program in a process of its own."""

import socket
import subprocess
import time
from pathlib import Path

import psutil

from tests.needs import free_port
from tests.servers.fetch import environment, find


class Server:
    """Use as a context manager. After `stop`, `start` brings it back with the same port and data."""

    program: str

    def __init__(self, folder):
        self.folder = Path(folder)
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self._process = None

    @classmethod
    def absence(cls):
        """Why this server cannot run here, or None."""
        return None if find(cls.program) else f"no {cls.program}; run python -m tests.servers.fetch"

    def arguments(self):
        raise NotImplementedError

    def ready(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def start(self):
        if self._process:
            return
        if self.absence():
            raise RuntimeError(self.absence())
        self.folder.mkdir(parents=True, exist_ok=True)
        log = self.folder / "server.log"
        with log.open("ab") as output:
            command = [find(self.program), *self.arguments()]
            self._process = subprocess.Popen(
                command, env=environment(), cwd=self.folder, stdout=output, stderr=output
            )
        deadline = time.monotonic() + 120
        while not self.ready():
            if self._process.poll() is not None or time.monotonic() > deadline:
                self.stop()
                raise RuntimeError(f"{self.program} did not start:\n{log.read_text()[-2000:]}")
            time.sleep(0.02)

    def stop(self):
        process, self._process = self._process, None
        if process:
            process.terminate()
            try:
                process.wait(30)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()

    def cpu_seconds(self):
        times = psutil.Process(self._process.pid).cpu_times()
        return times.user + times.system

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *error):
        self.stop()
