"""Source actors: they read a batch and divide it among the shards."""

from typing import Any

from oddflow.actors.output import Output
from oddflow.actors.worker import Report, Setup, Worker, errors_naming
from oddflow.flows.plan import Task
from oddflow.node.base import Chunk, Clock, SlicedSource, Source
from oddflow.records import frames
from oddflow.records.kinds import Kind


class SourceActor(Worker):
    """Holds a whole source, the planner of a sliced one, or one of its readers."""

    def __init__(self, setup: Setup, task: Task, index: int = 0) -> None:
        super().__init__(setup, [task], index)
        self._task = task
        source = self.nodes[task.name]
        assert isinstance(source, Source)
        self._source = source
        self._ended: Clock | None = None

    def describe(self) -> list[str]:
        return self._source.describe()

    def wind_down(self) -> bool:
        with errors_naming(self._task.node):
            return self._source.wind_down()

    def read(self) -> list[Any]:
        """The step's report, then each shard's share."""
        with self.in_order(), errors_naming(self._task.node):
            chunk = Chunk(frames.empty(Kind.READING), self._ended) if self._ended else self._source.read()
        self._ended = chunk.clock if chunk.clock.final else None
        return self._divide(chunk)

    def plan(self) -> tuple[Any, Clock]:
        assert isinstance(self._source, SlicedSource)
        with self.in_order(), errors_naming(self._task.node):
            plan, clock = (None, self._ended) if self._ended else self._source.plan()
        self._ended = clock if clock.final else None
        return plan, clock

    def fetch(self, planned: tuple[Any, Clock]) -> list[Any]:
        assert isinstance(self._source, SlicedSource)
        with errors_naming(self._task.node):
            divided = self._divide(Chunk(self._source.fetch(planned[0]), planned[1]))
            divided[0].summary = self._source.summary(planned[0])
        return divided

    def fetched(self, planned: tuple[Any, Clock], rows: int, summary: Any) -> Report:
        assert isinstance(self._source, SlicedSource)
        self._source.fetched(planned[0], rows)
        self._source.take_summary(planned[0], summary)
        return self.report()

    def report(self) -> Report:
        report = super().report()
        report.captions = self._source.captions()
        return report

    def _divide(self, chunk: Chunk) -> list[Any]:
        self._source.count("readings", chunk.readings.height)
        report = self.report()
        report.clock, report.final, report.readings = chunk.clock, chunk.clock.final, chunk.readings.height
        shares = self.setup.routing.split(chunk.readings)
        return [report, *([Output(self._task.name, share, chunk.clock)] for share in shares)]
