"""An append-only log on disk of all that was sent to a source, with when it arrived.

A segment file is `_HEAD` and then entries, and is named by its offset in the whole log. An entry is `_FRAME`, a
label and a body. Entries without data record the passing of time, so that a replay sees the same clock.
"""

import contextlib
import errno
import mmap
import os
import re
import struct
import threading
import time
import zlib
from collections.abc import Iterator, Sequence
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from oddflow.connectors import disk
from oddflow.errors import RunError
from oddflow.records.times import SECOND

_HEAD = b"oddflow spool 1\n"
_ANY_HEAD = re.compile(rb"oddflow spool [0-9]+\n")
# 0xF5 is in no UTF-8 text, so that the next entry can be found after a damaged one.
_MAGIC = b"\xf5\x0d\xdf\x10"
# Magic and the checksum of all that follows; then sort, arrival, and the lengths of label and body.
_SEAL = struct.Struct("<4sI")
_FRAME = struct.Struct("<BqII")
_LARGEST_SEGMENT = 16 * 2**20


class EntryKind(IntEnum):
    DATA = 0
    # The source was listening up to now.
    TICK = 1
    # It could take nothing since the entry before.
    PAUSE = 2
    # Never stored: stands for bytes that fail their checksum.
    DAMAGE = 3


class Entry(NamedTuple):
    sort: int
    arrival: int
    label: bytes
    body: bytes
    start: int
    end: int


class Spool:
    """One thread may append while another reads and releases."""

    def __init__(self, folder: Path, limit: int, not_before: int = 0) -> None:
        self._folder = folder
        self._limit = limit
        self.segment_size = min(limit // 8, _LARGEST_SEGMENT)
        self._lock = threading.Lock()
        self._file: int | None = None
        self._arrival = 0
        self._interrupted = True
        self._closed = False
        folder.mkdir(parents=True, exist_ok=True)
        for parent in folder.parents[:3]:
            with contextlib.suppress(PermissionError):
                disk.sync(parent)
        self._bases = sorted(int(path.stem) for path in folder.glob("*.spool") if path.stem.isdecimal())
        # A log grows by less than a byte a nanosecond, so a new one begins beyond all positions in a lost one.
        self.end = self._recover() if self._bases else time.time_ns()
        self._size = sum(self._path(base).stat().st_size for base in self._bases)
        if self.end < not_before:
            self._close_segment()
            self.end = not_before

    @property
    def start(self) -> int:
        return self._bases[0] if self._bases else self.end

    @property
    def is_full(self) -> bool:
        return self._size >= self._limit

    def append(self, items: Sequence[tuple[bytes, bytes]]) -> None:
        """Store labels and bodies durably with one sync, or store none and raise `OSError`."""
        with self._lock:
            if self.is_full:
                self._interrupted = True
                raise OSError(errno.ENOSPC, "it has reached `spool_size`")
            self._write([(EntryKind.DATA, label, body) for label, body in items], durable=True)

    def tick(self, listening: bool = True) -> None:
        """Record the time. It is durable only after the next `append` or `sync`."""
        with self._lock:
            self._interrupted |= self.is_full or not listening
            self._write([] if self._interrupted else [(EntryKind.TICK, b"", b"")], durable=False)

    def interrupt(self) -> None:
        """Note that senders could not deliver."""
        self._interrupted = True

    def sync(self) -> None:
        with self._lock:
            if self._file is not None:
                os.fsync(self._file)

    def entries(self, position: int) -> Iterator[Entry]:
        """From this position to the present end."""
        end, bases = self.end, list(self._bases)
        for base, following in zip(bases, [*bases[1:], end], strict=False):
            if max(base, position) < min(following, end):
                yield from self._scan(base, position, end)

    def latest(self) -> Iterator[Entry]:
        """The entries of the last two segments."""
        return self.entries(min(self._bases[-2:], default=self.end))

    def release(self, position: int) -> None:
        """Delete the segments that lie wholly before this position."""
        with self._lock:
            while len(self._bases) > 1 and self._bases[1] <= position:
                path = self._path(self._bases.pop(0))
                self._size -= path.stat().st_size
                path.unlink()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._close_segment()

    def _path(self, base: int) -> Path:
        return self._folder / f"{base:020}.spool"

    def _recover(self) -> int:
        """Cut off what a crash left half written, which was never acknowledged. Returns the end."""
        base = self._bases[-1]
        whole = (entry.end for entry in self._scan(base, base) if entry.sort != EntryKind.DAMAGE)
        end = max(whole, default=base)
        self._file = os.open(self._path(base), os.O_WRONLY)
        os.ftruncate(self._file, end - base)
        return end

    def _scan(self, base: int, position: int, end: int | None = None) -> Iterator[Entry]:
        path = self._path(base)
        with path.open("rb") as file:
            size = path.stat().st_size if end is None else min(path.stat().st_size, end - base)
            if size <= len(_HEAD):
                return
            with mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ) as data:
                if _ANY_HEAD.match(data[:32]) and data[: len(_HEAD)] != _HEAD:
                    raise RunError(f"{path} was written by a newer version of oddflow")
                at = max(position - base, len(_HEAD))
                while at < size:
                    entry = _entry_at(data, at, base)
                    if entry is None:
                        following = data.find(_MAGIC, at + 1)
                        entry = Entry(
                            EntryKind.DAMAGE,
                            0,
                            b"",
                            b"",
                            base + at,
                            base + (size if following < 0 else following),
                        )
                    yield entry
                    at = entry.end - base

    def _write(self, entries: list[tuple[EntryKind, bytes, bytes]], durable: bool) -> None:
        if self._closed:
            raise OSError(errno.EBADF, "the flow is stopping")
        if self._interrupted:
            entries = [(EntryKind.PAUSE, b"", b""), *entries]
        self._interrupted = True
        if self._file is None or self.end - self._bases[-1] >= self.segment_size:
            self._begin_segment()
        assert self._file is not None
        at = self.end - self._bases[-1]
        data = b"".join([b"" if at else _HEAD, *(self._encode(*entry) for entry in entries)])
        try:
            done = 0
            while done < len(data):
                done += os.pwrite(self._file, memoryview(data)[done:], at + done)
            if durable:
                os.fsync(self._file)
        except OSError:
            with contextlib.suppress(OSError):
                os.ftruncate(self._file, at)
            raise
        self._size += len(data)
        self.end += len(data)
        self._interrupted = False

    def _encode(self, sort: EntryKind, label: bytes, body: bytes) -> bytes:
        # No two arrive at once, but a clock that is set back is followed.
        now = time.time_ns()
        self._arrival = self._arrival + 1 if 0 <= self._arrival - now < SECOND else now
        content = b"".join([_FRAME.pack(sort, self._arrival, len(label), len(body)), label, body])
        return _SEAL.pack(_MAGIC, zlib.crc32(content)) + content

    def _begin_segment(self) -> None:
        if self._file is not None:
            os.fsync(self._file)
        self._close_segment()
        file = os.open(self._path(self.end), os.O_WRONLY | os.O_CREAT, 0o600)
        try:
            disk.sync(self._folder)
        except OSError:
            os.close(file)
            raise
        self._file = file
        self._bases.append(self.end)

    def _close_segment(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            os.close(file)


def _entry_at(data: mmap.mmap, at: int, base: int) -> Entry | None:
    label_at = at + _SEAL.size + _FRAME.size
    if label_at > len(data):
        return None
    magic, checksum = _SEAL.unpack_from(data, at)
    sort, arrival, label_size, body_size = _FRAME.unpack_from(data, at + _SEAL.size)
    body_at, end = label_at + label_size, label_at + label_size + body_size
    if magic != _MAGIC or end > len(data) or zlib.crc32(data[at + _SEAL.size : end]) != checksum:
        return None
    return Entry(sort, arrival, data[label_at:body_at], data[body_at:end], base + at, base + end)
