"""Frames stored one after another in a working file."""

import io
import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

import polars as pl

_HEAD = struct.Struct("<QQ")


@dataclass(frozen=True)
class Page:
    start: int
    size: int
    rows: int

    @property
    def end(self) -> int:
        return self.start + _HEAD.size + self.size


def _packed(frame: pl.DataFrame) -> io.BytesIO:
    buffer = io.BytesIO()
    frame.write_ipc(buffer, compression="lz4")
    return buffer


def copied(frame: pl.DataFrame) -> pl.DataFrame:
    """A copy that does not keep alive the larger frame that it was cut from."""
    return pl.read_ipc(_packed(frame).getvalue())


def write_page(file: IO[bytes], frame: pl.DataFrame) -> Page:
    data = _packed(frame).getbuffer()
    page = Page(file.seek(0, os.SEEK_END), len(data), frame.height)
    file.write(_HEAD.pack(page.size, page.rows))
    file.write(data)
    file.flush()
    return page


def read_page(file: IO[bytes], page: Page) -> pl.DataFrame:
    file.seek(page.start + _HEAD.size)
    return pl.read_ipc(file.read(page.size))


def list_pages(file: IO[bytes], start: int) -> Iterator[Page]:
    """The complete pages from an offset on."""
    size = file.seek(0, os.SEEK_END)
    while start + _HEAD.size <= size:
        file.seek(start)
        page = Page(start, *_HEAD.unpack(file.read(_HEAD.size)))
        if page.end > size or not page.size:
            return
        yield page
        start = page.end
