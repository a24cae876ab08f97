"""The retrain actor: runs fits, one job at a time."""

import contextlib
import os
import sys

from oddflow.actors.worker import Setup
from oddflow.node.base import FitJob, FitResult, Processor
from oddflow.node.settings import Settings

NICENESS = 10


class Retrainer:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._nodes: dict[str, Processor[Settings]] = {}

    def fit(self, job: FitJob) -> FitResult:
        if not self._nodes and sys.platform == "linux":
            # Detection goes first for the CPU. On Linux a priority belongs to a thread, so `--local` gains too.
            with contextlib.suppress(OSError):
                os.nice(NICENESS)
        try:
            if job.node not in self._nodes:
                self._nodes[job.node] = self._setup.build(self._setup.plan.tasks[job.node])
            return self._nodes[job.node].fit(job)
        except Exception as error:  # the sensors keep their old models
            return FitResult(job.node, job.id, error=f"{type(error).__name__}: {error}")
