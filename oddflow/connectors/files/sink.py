"""`file.out`: writes each record to a file exactly once, whatever crashes."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager

import polars as pl

from oddflow.connectors.files.paths import shown
from oddflow.connectors.files.writers import CsvWriter, JsonLinesWriter, ParquetWriter, Writer
from oddflow.errors import RunError
from oddflow.node.base import Context, Sink
from oddflow.node.state import State
from oddflow.records import frames
from oddflow.records.frames import Batch
from oddflow.records.kinds import COLUMNS, FURTHER_COLUMNS, Kind
from oddflow.specs.files import FileOut

_WRITERS: dict[str, type[Writer]] = {".csv": CsvWriter, ".jsonl": JsonLinesWriter, ".parquet": ParquetWriter}
# A file keeps the columns that it began with. State that does not list them is older than these.
_LATER_COLUMNS = {"severity"}


class FileSink(Sink[FileOut]):
    def __init__(self, settings: FileOut, context: Context) -> None:
        super().__init__(settings, context)
        self.memory = {"position": None}
        self._kind = next(iter(context.inputs)) if len(context.inputs) == 1 else Kind.VERDICT
        self._writer: Writer | None = None

    def open(self) -> None:
        path, position = self.settings.path, self.memory["position"]
        if self.memory.get("kind", self._kind) != self._kind:
            position = None
        self.memory["kind"] = self._kind.value
        columns = list(COLUMNS[self._kind])
        with self._explained():
            path.parent.mkdir(parents=True, exist_ok=True)
            earlier = self.memory.get("columns") or [name for name in columns if name not in _LATER_COLUMNS]
            columns += FURTHER_COLUMNS if self.context.further_columns else ()
            writer = self._writer_of(earlier if position else columns)
            if position and not writer.resume(position):
                self.log.warning("%s is gone, so it starts anew with the records from now on", shown(path))
                position, writer = None, self._writer_of(columns)
            if not position:
                self._keep_earlier_file()
                writer.start()
        self._writer = writer

    def trim(self, batch: Batch) -> pl.DataFrame:
        return batch.wanted(self.settings.only_outliers)

    def write(self, batch: Batch) -> None:
        assert self._writer is not None
        if batch.kind is not self._kind:
            raise RunError(
                f"{shown(self.settings.path)} holds {self._kind}s and cannot take {batch.kind}s too"
            )
        with self._explained():
            self._writer.write(
                pl.concat([self._empty, batch.public()], how="diagonal").select(self._empty.columns)
            )
        self.count(f"{batch.kind}s written", batch.frame.height)

    def flush(self) -> None:
        if self._writer:
            with self._explained():
                self.memory["position"] = self._writer.sync()

    def snapshot(self) -> State:
        self.flush()
        return super().snapshot()

    def close(self) -> None:
        writer, self._writer = self._writer, None
        if writer:
            with self._explained():
                writer.close()

    def _writer_of(self, columns: list[str]) -> Writer:
        path, self.memory["columns"] = self.settings.path, columns
        schema = frames.FURTHER_SCHEMA if self._kind is Kind.PREDICTION else frames.SCHEMAS[self._kind]
        self._empty = pl.DataFrame(schema=schema).select(columns).cast({frames.OUTCOMES: pl.String})
        return _WRITERS[path.suffix.lower()](path, self._empty)

    def _keep_earlier_file(self) -> None:
        """A flow that continues will not give its earlier records again."""
        path = self.settings.path
        if self.context.continued and path.is_file():
            names = (path.with_suffix(f".{number}{path.suffix}") for number in itertools.count(1))
            kept = path.rename(next(name for name in names if not name.exists()))
            self.log.warning("%s starts anew; what it held is now in %s", shown(path), shown(kept))

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (OSError, pl.exceptions.PolarsError) as error:
            cause = getattr(error, "strerror", None) or str(error).splitlines()[0]
            if isinstance(error, FileExistsError):
                cause = "a file stands where its folder should be"
            raise RunError(f"cannot write {shown(self.settings.path)}: {cause}") from error
