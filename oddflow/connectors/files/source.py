"""`file.in`: the readings of all its files, merged in time order."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from oddflow.connectors.files import numbers
from oddflow.connectors.files.layout import fitting, listed
from oddflow.connectors.files.names import words
from oddflow.connectors.files.ordering import TimeOrder
from oddflow.connectors.files.paths import find_files, sensor_names, shown
from oddflow.connectors.files.position import Position
from oddflow.connectors.files.reader import SENSOR, TIME, FileReader
from oddflow.connectors.files.table import EmptyFile, Unreadable
from oddflow.connectors.files.times import AmbiguousDates
from oddflow.errors import InputError, suggestion
from oddflow.node.base import Chunk, Clock, Context, Source
from oddflow.records import frames
from oddflow.records.kinds import Kind
from oddflow.records.times import DAWN
from oddflow.specs.files import FileIn


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except Unreadable as error:
        raise InputError(f"{shown(path)}: {error}") from error
    except OSError as error:
        raise InputError(f"{shown(path)}: {error.strerror or error}") from error


def _readers(
    names: dict[Path, list[str]], settings: FileIn, zone: str
) -> Iterator[tuple[Path, FileReader | None]]:
    """A reader for each file, or None for an empty one among others.

    Files whose own dates leave the order of day and month open come last, and follow the others.
    """
    undecided, orders = [], set()
    for path, name in names.items():
        with _naming(path):
            try:
                reader = FileReader(path, name, settings, zone)
            except AmbiguousDates:
                undecided.append(path)
                continue
            except EmptyFile:
                if len(names) == 1:
                    raise
                yield path, None
                continue
        if reader.layout.time and reader.layout.time.style.date_order != "ymd":
            orders.add(reader.layout.time.style.date_order)
        yield path, reader
    if len(orders) == 1:
        settings = settings.model_copy(update={"date_order": orders.pop()})
    for path in undecided:
        with _naming(path):
            reader = FileReader(path, names[path], settings, zone)
        yield path, reader


class FileSource(Source[FileIn]):
    def __init__(self, settings: FileIn, context: Context) -> None:
        super().__init__(settings, context)
        # `until` is how far this run has come; `watermark` also covers earlier runs.
        self.memory = {"version": 1, "files": {}, "names": {}, "until": DAWN, "watermark": DAWN}
        self._order = TimeOrder()
        self._batches: Iterator[pl.DataFrame] = iter(())
        self._next: pl.DataFrame | None = None
        self._descriptions: dict[tuple[str, ...], list[str]] = defaultdict(list)

    def open(self) -> None:
        paths = find_files(self.settings.path)
        # A file keeps its sensor's name when a later one has the same stem.
        known = self.memory["names"]
        names = {
            path: known.setdefault(str(path), name)
            for path, name in zip(paths, sensor_names(paths), strict=True)
        }
        earlier, until = self.memory["files"], self.memory["until"]
        positions = {}
        for path in paths:
            with _naming(path):
                positions[path] = Position(path, earlier.get(str(path)), until)
        files = {name: {**stored, "latest": min(stored["latest"], until)} for name, stored in earlier.items()}
        unmatched = dict.fromkeys(self.settings.fields or [], "")
        for path, reader in _readers(names, self.settings, self.context.timezone):
            if reader is None:
                self._descriptions[("empty",)].append(shown(path))
                continue
            self._load(path, reader, positions[path])
            files[str(path)] = positions[path].to_store(reader.lines)
            unmatched = {
                pattern: message or f"{shown(path)}: {reader.missing_field(pattern)}"
                for pattern, message in unmatched.items()
                if not reader.has_field(pattern)
            }
        if message := next(filter(None, unmatched.values()), None):
            raise InputError(message)
        self.memory |= {"files": files, "until": DAWN}
        self._batches = self._order.batches(self.context.batch_size)
        self._next = next(self._batches, None)

    def read(self) -> Chunk:
        batch, self._next = self._next, next(self._batches, None)
        if batch is None:
            return Chunk(frames.empty(Kind.READING), Clock(self.memory["watermark"], final=True))
        self.memory["until"] = batch["time"][-1]
        self.memory["watermark"] = max(self.memory["watermark"], self.memory["until"])
        return Chunk(frames.readings(batch), Clock(self.memory["watermark"], final=self._next is None))

    def describe(self) -> list[str]:
        lines = []
        for (form, *details), paths in self._descriptions.items():
            lines += [f"{listed(paths, limit=3)}: {form}", *(f"  {detail}" for detail in details)]
        return lines

    def close(self) -> None:
        self._order.close()

    def _load(self, path: Path, reader: FileReader, position: Position) -> None:
        reader.known_lines = position.known_lines
        with _naming(path):
            for readings in reader.readings():
                new = position.new_readings(readings)
                if position.was_rewritten:
                    self.count(
                        "readings of a rewritten file passed over as old", readings.height - new.height
                    )
                if new.height:
                    self._order.add(new)
        for reason, count in reader.dropped.items():
            first = reader.first_problems[reason]
            self.drop(reason, count)
            more = f" ({count - 1:,} more like it)" if count > 1 else ""
            detail = f": {first.detail!r}" if first.detail else ""
            self.log.warning("%s, line %d: skipped a %s%s%s", shown(path), first.line, reason, detail, more)
        self._descriptions[tuple(reader.describe())].append(shown(path))


def read_column(settings: FileIn, column: str, timezone: str = "UTC") -> pl.DataFrame:
    """A further column, such as labels, for each row of the files, in time order.

    Gives `time` and `sensor` as `file.in` does with these settings, the cell's `text` (null if it is empty
    or a word such as NULL) and its `value` (null if it is neither a number nor a state such as true).
    """
    paths = find_files(settings.path)
    found = [
        pl.DataFrame(schema={"time": pl.Int64, "sensor": pl.String, "text": pl.String, "value": pl.Float64})
    ]
    for path, reader in _readers(dict(zip(paths, sensor_names(paths), strict=True)), settings, timezone):
        if reader is None:
            continue
        with _naming(path):
            alike = fitting(reader.columns, [column]) or [
                n for n in reader.columns if words(n) == words(column)
            ]
            if not alike:
                hint = suggestion(column, reader.columns)
                raise Unreadable(f"it has no column {column!r}, but {listed(reader.columns)}.{hint}")
            name = column if column in alike else alike[0]
            for rows in reader.rows():
                cells = rows.get_column(
                    name, default=pl.repeat(None, rows.height, dtype=pl.String, eager=True)
                )
                text = cells.cast(pl.String).set(numbers.is_absent(cells), None)
                found.append(
                    rows.select(time=TIME, sensor=SENSOR, text=text, value=numbers.NumberStyle().parse(cells))
                )
    return pl.concat(found).sort("time", maintain_order=True)
