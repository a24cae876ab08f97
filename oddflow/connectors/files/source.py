"""`file.in`: the readings of all its files, merged in time order."""

from collections import defaultdict
from collections.abc import Iterator

import polars as pl

from oddflow.connectors.files import numbers
from oddflow.connectors.files.names import find_column, listed
from oddflow.connectors.files.ordering import TimeOrder
from oddflow.connectors.files.paths import find_files, sensor_names, shown
from oddflow.connectors.files.position import History, Position
from oddflow.connectors.files.reader import FileReader
from oddflow.connectors.files.sensor_keys import SENSOR
from oddflow.connectors.files.stray_times import StrayTimes
from oddflow.connectors.files.survey import naming, survey
from oddflow.connectors.files.table import TIME
from oddflow.errors import InputError
from oddflow.node.base import Chunk, Clock, Context, Source
from oddflow.records import frames
from oddflow.records.kinds import Kind
from oddflow.records.times import MIN_TIME, format_moment
from oddflow.specs.files import FileIn

_MAX_WARNINGS = 20


class FileSource(Source[FileIn]):
    """Parses and sorts everything in `open`, so a bad file stops the flow before any result is written."""

    def __init__(self, settings: FileIn, context: Context) -> None:
        super().__init__(settings, context)
        self.memory = {"files": {}, "names": {}, "until": MIN_TIME}
        self._order, self._strays = TimeOrder(), StrayTimes()
        self._batches: Iterator[pl.DataFrame] = iter(())
        self._next: pl.DataFrame | None = None
        self._descriptions: dict[tuple[str, ...], list[str]] = defaultdict(list)
        self._warnings = 0

    def open(self) -> None:
        paths = find_files(self.settings.path)
        # A file keeps its sensor's name when a later one has the same stem.
        known = self.memory["names"]
        names = {
            path: known.setdefault(str(path), name)
            for path, name in zip(paths, sensor_names(paths), strict=True)
        }
        readers = survey(names, self.settings, self.context.timezone)
        history = History(self.memory["files"], self.memory["until"], paths)
        files = history.to_store()
        for reader in readers:
            with naming(reader.path):
                position = history.position(reader.path)
                self._load(reader, position)
            files[str(reader.path)] = position.to_store(reader.lines)
        for path in sorted(set(paths) - {reader.path for reader in readers}):
            self._descriptions[("empty",)].append(shown(path))
        for pattern in self.settings.fields or []:
            if readers and not any(reader.has_field(pattern) for reader in readers):
                raise InputError(f"{shown(readers[0].path)}: {readers[0].missing_field(pattern)}")
        self.memory |= {"files": files, "until": MIN_TIME}
        self._batches = self._without_strays(self._order.batches(self.context.batch_size))
        self._next = next(self._batches, None)

    def read(self) -> Chunk:
        batch, self._next = self._next, next(self._batches, None)
        if batch is None:
            return Chunk(frames.empty(Kind.READING), Clock(self.memory["until"], final=True))
        self.memory["until"] = batch["time"][-1]
        return Chunk(frames.readings(batch), Clock(self.memory["until"], final=self._next is None))

    def describe(self) -> list[str]:
        lines = []
        for (form, *details), paths in self._descriptions.items():
            lines += [f"{listed(paths, limit=2)}: {form}", *(f"  {detail}" for detail in details)]
        return lines

    def close(self) -> None:
        self._order.close()

    def _load(self, reader: FileReader, position: Position) -> None:
        reader.known_lines = position.lines
        for readings in reader.readings():
            new = position.new_readings(readings)
            if position.was_rewritten:
                self.count("old readings of a rewritten file", readings.height - new.height)
            if new.height:
                self._order.add(new)
                self._strays.add(new["time"])
        self.count("cells marked as missing", reader.marked_missing)
        for reason, count in reader.file.left_out.items():
            self.count(f"values left out as {reason}", count)
        for reason, count in reader.dropped.items():
            self.drop(reason, count)
            line, detail = reader.first_problems[reason]
            example = f": {detail!r}" if detail else ""
            more = f" (and {count - 1:,} more)" if count > 1 else ""
            self._warn(f"{shown(reader.path)}, {reader.file.place} {line}: skipped a {reason}{example}{more}")
        if reader.file.doubt:
            self._warn(f"{shown(reader.path)}: {reader.file.doubt}")
        self._descriptions[tuple(reader.describe())].append(shown(reader.path))

    def _without_strays(self, batches: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        first, last = self._strays.plausible()
        for batch in batches:
            if batch["time"][0] < first or batch["time"][-1] > last:
                plausible = batch["time"].is_between(first, last)
                strays, batch = batch.filter(~plausible), batch.filter(plausible)
                self.drop("time far from all others", strays.height)
                for sensor, time in strays.select("sensor", "time").unique(maintain_order=True).rows():
                    self._warn(
                        f"{sensor}: skipped {format_moment(time)}, far from all other times. Is it mistyped?"
                    )
            if batch.height:
                yield batch

    def _warn(self, message: str) -> None:
        self._warnings += 1
        if self._warnings <= _MAX_WARNINGS:
            self.log.warning("%s", message)


def read_column(settings: FileIn, column: str, timezone: str = "UTC") -> pl.DataFrame:
    """A further column, such as labels, for each row of the files, in time order.

    Gives `time` and `sensor` as `file.in` does with these settings, the cell's `text` (null if it is empty
    or a word such as NULL) and its `value` (null if it is neither a number nor a state such as true).
    Put the column in `ignore` to keep it out of the readings.
    """
    paths = find_files(settings.path)
    found = [
        pl.DataFrame(schema={"time": pl.Int64, "sensor": pl.String, "text": pl.String, "value": pl.Float64})
    ]
    for reader in survey(dict(zip(paths, sensor_names(paths), strict=True)), settings, timezone):
        with naming(reader.path):
            name = find_column(column, reader.columns)
            for rows in reader.rows():
                cells = rows[name] if name in rows else pl.Series(dtype=pl.String).clear(rows.height)
                text = cells.cast(pl.String).set(numbers.is_absent(cells), None)
                found.append(
                    rows.select(time=TIME, sensor=SENSOR, text=text, value=numbers.NumberStyle().parse(cells))
                )
    return pl.concat(found).sort("time", maintain_order=True)
