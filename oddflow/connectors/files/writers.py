"""Output files that can be cut back to a position and continued."""

import os
import struct
from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import polars as pl
from polars.io.plugins import register_io_source

from oddflow.connectors import disk
from oddflow.connectors.files.pages import Page, list_pages, read_page, write_page
from oddflow.connectors.files.paths import shown
from oddflow.connectors.files.position import fingerprint
from oddflow.errors import InputError
from oddflow.records.frames import as_text_times
from oddflow.records.kinds import TIME_COLUMNS

_JOURNAL_HEAD = struct.Struct("<8sQ")
_JOURNAL_VERSION = b"oddflow1"
_PAGE_ROWS = 100_000


class Writer(ABC):
    def __init__(self, path: Path, empty: pl.DataFrame) -> None:
        self._path = path
        self._empty = empty

    @abstractmethod
    def start(self) -> None:
        """Replace the file with a valid one that has no records."""

    @abstractmethod
    def resume(self, position: dict[str, Any]) -> bool:
        """Drop what was written after `sync` gave this position. False if the file is gone."""

    @abstractmethod
    def write(self, frame: pl.DataFrame) -> None: ...

    @abstractmethod
    def sync(self) -> dict[str, Any]:
        """Make all that was written durable, and give the position."""

    @abstractmethod
    def close(self) -> None: ...

    def _changed(self) -> InputError:
        return InputError(
            f"{shown(self._path)} was changed since the flow last wrote to it, so it cannot be continued; "
            "move it away to start a new file"
        )


class _TextWriter(Writer):
    _file: IO[bytes]

    @abstractmethod
    def _text(self, frame: pl.DataFrame, header: bool) -> str: ...

    def start(self) -> None:
        self._path.write_bytes(self._text(self._empty, header=True).encode())
        self._file = self._path.open("ab")
        disk.sync(self._path.parent)

    def resume(self, position: dict[str, Any]) -> bool:
        size = position["bytes"]
        if not self._path.exists() or self._path.stat().st_size == 0 < size:
            return False
        if fingerprint(self._path, size) != position["fingerprint"]:
            raise self._changed()
        os.truncate(self._path, size)
        self._file = self._path.open("ab")
        return True

    def write(self, frame: pl.DataFrame) -> None:
        self._file.write(self._text(as_text_times(frame), header=False).encode())
        self._file.flush()

    def sync(self) -> dict[str, Any]:
        self._file.flush()
        os.fsync(self._file.fileno())
        if not self._path.exists() or not os.path.samestat(self._path.stat(), os.fstat(self._file.fileno())):
            # It was moved away, as log rotation does.
            self._file.close()
            self.start()
            os.fsync(self._file.fileno())
        size = os.fstat(self._file.fileno()).st_size
        return {"bytes": size, "fingerprint": fingerprint(self._path, size)}

    def close(self) -> None:
        self._file.close()


class CsvWriter(_TextWriter):
    def _text(self, frame: pl.DataFrame, header: bool) -> str:
        texts = [name for name, dtype in self._empty.schema.items() if dtype == pl.String]
        return frame.with_columns(map(_never_a_formula, texts)).write_csv(include_header=header)


def _never_a_formula(name: str) -> pl.Expr:
    """Spreadsheets run a cell that starts with one of these signs, unless a quote comes first."""
    text = pl.col(name).cast(pl.String)
    is_formula = text.str.contains(r"^(?:\s*[-=+@]|[\t\r])") & ~text.str.contains(
        r"^[-+][0-9]+(?:\.[0-9]+)?$"
    )
    return pl.when(is_formula).then("'" + text).otherwise(text).alias(name)


class JsonLinesWriter(_TextWriter):
    def _text(self, frame: pl.DataFrame, header: bool) -> str:
        return frame.write_ndjson()


class ParquetWriter(Writer):
    """Parquet cannot be appended to, so rows gather in a journal beside the file until it is closed.

    The records so far are always the file's first `_kept` rows and then the journal's pages.
    """

    _journal: IO[bytes]

    def __init__(self, path: Path, empty: pl.DataFrame) -> None:
        super().__init__(path, _as_stored(empty))
        self._journal_path = path.with_name(f"{path.name}.journal")
        self._kept = 0
        self._pages: list[Page] = []
        self._waiting: list[pl.DataFrame] = []
        self._waiting_rows = 0

    def start(self) -> None:
        self._replace(self._empty.lazy())
        self._start_journal(kept=0)

    def resume(self, position: dict[str, Any]) -> bool:
        rows = kept = position["rows"]
        if self._journal_path.exists():
            with self._journal_path.open("rb") as journal:
                version, before = _JOURNAL_HEAD.unpack(
                    journal.read(_JOURNAL_HEAD.size).ljust(_JOURNAL_HEAD.size)
                )
                if version == _JOURNAL_VERSION and before < rows:
                    kept = reached = before
                    for page in list_pages(journal, _JOURNAL_HEAD.size):
                        if reached < rows:
                            self._pages.append(page)
                            reached += page.rows
                    if reached != rows:
                        raise self._changed()
        if kept and not self._path.exists():
            if not self._pages:
                return False
            kept = 0
        if kept and self._rows_in_file() < kept:
            raise self._changed()
        if self._pages:
            os.truncate(self._journal_path, self._pages[-1].end)
            self._kept, self._journal = kept, self._journal_path.open("r+b")
            self._journal.write(_JOURNAL_HEAD.pack(_JOURNAL_VERSION, kept))
        else:
            self._start_journal(kept)
        return True

    def write(self, frame: pl.DataFrame) -> None:
        self._waiting.append(_as_stored(frame))
        self._waiting_rows += frame.height
        if self._waiting_rows >= _PAGE_ROWS:
            self._write_page()

    def sync(self) -> dict[str, Any]:
        self._write_page()
        os.fsync(self._journal.fileno())
        return {"rows": self._kept + sum(page.rows for page in self._pages)}

    def close(self) -> None:
        def pages(*_: object) -> Iterator[pl.DataFrame]:
            return (read_page(self._journal, page) for page in self._pages)

        with self._journal:
            self._write_page()
            has_old_rows = self._kept and self._path.exists()
            kept = self._scan().head(self._kept) if has_old_rows else self._empty.lazy()
            self._replace(pl.concat([kept, register_io_source(pages, schema=self._empty.schema)]))
        self._journal_path.unlink()

    def _scan(self) -> pl.LazyFrame:
        return pl.scan_parquet(self._path, glob=False, hive_partitioning=False)

    def _rows_in_file(self) -> int:
        try:
            fits = self._scan().collect_schema() == self._empty.schema
            return self._scan().select(pl.len()).collect().item() if fits else 0
        except pl.exceptions.PolarsError:
            return 0

    def _start_journal(self, kept: int) -> None:
        self._kept, self._journal = kept, self._journal_path.open("w+b")
        self._journal.write(_JOURNAL_HEAD.pack(_JOURNAL_VERSION, kept))
        self._journal.flush()
        disk.sync(self._path.parent)

    def _write_page(self) -> None:
        if self._waiting_rows:
            self._pages.append(write_page(self._journal, pl.concat(self._waiting)))
        self._waiting, self._waiting_rows = [], 0

    def _replace(self, rows: pl.LazyFrame) -> None:
        draft = self._path.with_name(f"{self._path.name}.draft")
        try:
            with draft.open("wb") as file:
                rows.sink_parquet(file, compression="snappy")
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)
        finally:
            draft.unlink(missing_ok=True)
        disk.sync(self._path.parent)


def _as_stored(frame: pl.DataFrame) -> pl.DataFrame:
    times = [name for name in frame.columns if name in TIME_COLUMNS]
    texts = [name for name, dtype in frame.schema.items() if dtype == pl.Enum]
    return frame.cast({**dict.fromkeys(times, pl.Datetime("ns", "UTC")), **dict.fromkeys(texts, pl.String)})
