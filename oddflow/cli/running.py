"""What the commands that run a flow share: the backend, signals, progress and the closing summary."""

import contextlib
import json
import signal
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict
from types import FrameType

from oddflow.actors.backend import Backend
from oddflow.actors.local import LocalBackend
from oddflow.actors.ray_start import embedded_ray, joined_ray
from oddflow.actors.run import Run
from oddflow.actors.scheduler import Controls
from oddflow.actors.totals import RunTotals
from oddflow.cli import precompile
from oddflow.cli.output import compiling, count_text, log, logs_json, print_table
from oddflow.errors import RunError
from oddflow.flows.model import Flow
from oddflow.records.times import format_moment

LOG_PROGRESS_SECONDS = 30.0
COMPILING_SECONDS, LONGEST_COMPILE_SECONDS = 1.0, 25.0
AUTO_KERNELS = "oddflow.methods.auto.batches"
# `timeout` and some shells send one signal twice: to the process and to its group.
ECHO_SECONDS = 0.3


class Session:
    """One backend, on which flows run until they end or a signal comes. A second signal stops at once."""

    def __init__(self, local: bool, address: str | None = None) -> None:
        self.signalled = False
        self._signalled_at = 0.0
        self._local = local
        self._address = address
        self._exit = contextlib.ExitStack()
        self._backend: Backend = LocalBackend()
        self._live = sys.stderr.isatty() and not logs_json()
        self._next_progress = time.monotonic() + (0 if self._live else LOG_PROGRESS_SECONDS)
        self._compiling_told = self._live
        self._precompiling = False

    @contextlib.contextmanager
    def opened(self) -> Iterator["Session"]:
        with self._exit:
            for number in (signal.SIGINT, signal.SIGTERM):
                self._exit.callback(signal.signal, number, signal.signal(number, self._on_signal))
            if not self._local:
                self._backend = self._exit.enter_context(
                    joined_ray(self._address) if self._address else embedded_ray()
                )
                signal.signal(signal.SIGTERM, self._on_signal)  # Ray has put its own in place
            self._exit.callback(self._clear_progress)
            yield self

    def prepare(
        self, flow: Flow, also_stopping: Callable[[], bool] = lambda: False, scratch_state: bool = False
    ) -> Run:
        controls = Controls(
            stopping=lambda: self.signalled or also_stopping(),
            for_good=lambda: scratch_state and self.signalled,
            progress=self._progress,
        )
        return Run(flow, self._backend, controls)

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        if not self.signalled:
            self.signalled, self._signalled_at = True, time.monotonic()
        elif time.monotonic() > self._signalled_at + ECHO_SECONDS:
            raise RunError("stopped by a second signal, before the flow had drained")

    def _progress(self, totals: RunTotals) -> None:
        if not self._precompiling and compiling.latest.endswith(AUTO_KERNELS):
            self._precompiling = True
            self._exit.enter_context(precompile.in_background())
        if not self._compiling_told and compiling.last_at - compiling.first_at > COMPILING_SECONDS:
            self._compiling_told = True
            log.info("compiling for this machine, which is done once per installation")
        if time.monotonic() < self._next_progress:
            return
        self._next_progress = time.monotonic() + (0.25 if self._live else LOG_PROGRESS_SECONDS)
        health = totals.health()
        line = (
            f"{health.readings:,} readings, {health.sensors:,} sensors, {health.readings_per_second:,.0f}/s"
        )
        line += f", at {format_moment(totals.watermark)}" if totals.watermark is not None else ""
        if totals.watermark is None and not health.readings:
            line = "no readings yet"
        if (
            compiling.last_at > totals.last_step_at
            and time.monotonic() < compiling.last_at + LONGEST_COMPILE_SECONDS
        ):
            line += f"; {compiling.latest} (once per installation)"
        if self._live:
            print(f"\r\x1b[K{line}", end="", file=sys.stderr, flush=True)
        else:
            log.info("%s", line, extra={"figures": asdict(health) | {"time": format_moment(health.time)}})

    def _clear_progress(self) -> None:
        if self._live:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)


def run_to_end(flow: Flow, local: bool = True) -> Run:
    with Session(local).opened() as session:
        run = session.prepare(flow)
        run.execute()
    if session.signalled:
        raise RunError(
            f"stopped by a signal; what was written covers the first {run.totals.readings:,} readings only"
        )
    return run


def print_summary(run: Run) -> None:
    totals = run.totals
    seconds = totals.last_step_at - (totals.flowing_since or totals.started)
    counts = {name: totals.counts[name] for name in (*run.flow.nodes, "runtime") if totals.counts.get(name)}
    if logs_json():
        figures = {"readings": totals.readings, "sensors": totals.sensors, "seconds": round(seconds, 3)}
        print(
            json.dumps({"flow": run.flow.name, **figures, "recoveries": totals.recoveries, "nodes": counts})
        )
        return
    recovered = f", recoveries: {totals.recoveries}" if totals.recoveries else ""
    sensors = f"{totals.sensors:,} sensor{'' if totals.sensors == 1 else 's'}"
    print(f"{run.flow.name}: {totals.readings:,} readings of {sensors} in {seconds:.1f} s{recovered}")
    print_table([(f"  {name}", count_text(own)) for name, own in counts.items()])
