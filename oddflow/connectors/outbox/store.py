"""The SQLite file of one outbox: what waits, and receipts for what was delivered."""

import contextlib
import json
import logging
import sqlite3
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from oddflow.connectors.outbox.message import Message
from oddflow.errors import RunError

# Without a sync at each commit. What a power cut takes comes back from the checkpoint and its replay.
_SCHEMA = """
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
PRAGMA journal_size_limit = 4000000;
PRAGMA user_version = 1;
CREATE TABLE IF NOT EXISTS messages (key TEXT UNIQUE, version INT, content TEXT, urgent INT, since REAL);
CREATE TABLE IF NOT EXISTS receipts (key TEXT UNIQUE, version INT);
CREATE TABLE IF NOT EXISTS notes (id INTEGER PRIMARY KEY, json TEXT);
"""
_PUT = """
INSERT INTO messages VALUES (?, ?, ?, ?, ?) ON CONFLICT (key)
DO UPDATE SET version = excluded.version, content = excluded.content, urgent = excluded.urgent
"""


class Stored(NamedTuple):
    messages: list[Message]
    receipts: list[tuple[str, int]]
    notes: dict[str, Any]


def remove(path: Path) -> None:
    for suffix in ("-wal", "-shm", ""):
        Path(f"{path}{suffix}").unlink(missing_ok=True)


class OutboxStore:
    """Without a path nothing outlives the object. The caller keeps threads apart."""

    def __init__(self, path: Path | None, log: logging.Logger) -> None:
        self._path = path
        self._log = log

    def open(self) -> Stored:
        with self._explaining():
            try:
                return self._read()
            except sqlite3.OperationalError:
                raise
            except (sqlite3.DatabaseError, ValueError):
                assert self._path is not None
                self._log.warning("%s is damaged. What waited is taken from the checkpoint.", self._path)
                self.close()
                remove(self._path)
                return self._read()

    def close(self) -> None:
        self._connection.close()

    def queued(self, added: Iterable[Message], removed: Iterable[Message]) -> None:
        with self._explaining(), self._connection as database:
            database.executemany(_PUT, (message[:5] for message in added))
            database.executemany("DELETE FROM messages WHERE key = ?", (message[:1] for message in removed))

    def delivered(self, messages: list[Message], forgotten: list[str], notes: dict[str, Any]) -> None:
        receipts = [message[:2] for message in messages]
        with self._explaining(), self._connection as database:
            database.executemany("DELETE FROM messages WHERE key = ? AND version = ?", receipts)
            database.executemany("REPLACE INTO receipts VALUES (?, ?)", receipts)
            database.executemany("DELETE FROM receipts WHERE key = ?", zip(forgotten))
            database.execute("REPLACE INTO notes VALUES (1, ?)", [json.dumps(notes)])

    def _read(self) -> Stored:
        if self._path:
            self._path.parent.mkdir(parents=True, exist_ok=True)
        database = self._connection = sqlite3.connect(self._path or ":memory:", 30, check_same_thread=False)
        database.executescript(_SCHEMA)
        notes = database.execute("SELECT json FROM notes").fetchone()
        return Stored(
            [Message(*row) for row in database.execute("SELECT * FROM messages ORDER BY rowid")],
            database.execute("SELECT * FROM receipts ORDER BY rowid").fetchall(),
            json.loads(notes[0]) if notes else {},
        )

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise RunError(f"cannot keep the outbox in {self._path}: {error}") from error
