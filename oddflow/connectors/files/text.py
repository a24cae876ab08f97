"""Turns a file into numbered lines, whatever its compression, encoding and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import polars as pl

from oddflow.connectors.files.table import LINE, Unreadable, edges

BLOCK_CHARACTERS = 4 * 2**20
MAX_LINE_CHARACTERS = 2**20
MAX_EXPANSION = 500
"""A compressed file may grow this many times, or to `_ALWAYS_ALLOWED_BYTES` if that is more."""
_ALWAYS_ALLOWED_BYTES = 64 * 2**20

_COMPRESSIONS: dict[bytes, tuple[str, Any]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh91AY": ("bzip2", bz2.open),
    b"\xfd7zXZ\0": ("xz", lzma.open),
}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ["cp1252", "cp1251", "cp1253", "gbk", "cp932", "cp949", "cp950"]
_STRAY_BYTES = "oddflow.stray-bytes"


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_STRAY_BYTES, _as_western)


class TextFile:
    """A text file that can be read any number of times, a block of lines at a time."""

    def __init__(self, path: Path, encoding: str | None = None) -> None:
        self._path = path
        self._compression = ""
        with self._open() as stream:
            start = stream.read(BLOCK_CHARACTERS)
        marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None)
        self.encoding = marked or encoding or _detect_encoding(start)
        self.encoding_is_a_guess = not (marked or encoding or self.encoding.startswith("utf"))

    @property
    def description(self) -> str:
        guess = " (a guess; `encoding` sets it)" if self.encoding_is_a_guess else ""
        return ", ".join(filter(None, [self._compression, self.encoding + guess]))

    @property
    def doubt(self) -> str:
        if self.encoding_is_a_guess and self.encoding != "cp1252":
            return f"its encoding was guessed to be {self.encoding}; if names look wrong, set `encoding`"
        return ""

    def head(self) -> list[str]:
        """The first lines, for telling the format."""
        with self._open() as stream:
            text = self._decoded(stream).read(MAX_LINE_CHARACTERS)
        lines = _without_padding(text).split("\n", 1000)
        is_cut = len(text) == MAX_LINE_CHARACTERS
        if is_cut and len(lines) == 1 and not lines[0].lstrip().startswith(("[", "{")):
            raise Unreadable("line 1 is longer than the limit of 1 MiB")
        return lines[:-1] if len(lines) > 1000 or (is_cut and len(lines) > 1) else lines

    def whole(self, limit: int) -> str | None:
        """All the text, or None if it is longer than `limit`."""
        with self._open() as stream:
            text = self._decoded(stream).read(limit + 1)
        return _without_padding(text) if len(text) <= limit else None

    def blocks(self, *, skim: bool = False) -> Iterator[pl.DataFrame]:
        """Frames of `LINE` and `text`. With `skim`, only the edges of each block after the first."""
        allowed = max(_ALWAYS_ALLOWED_BYTES, MAX_EXPANSION * self._path.stat().st_size)
        first_line = 1
        with self._open() as stream:
            reader = self._decoded(stream)
            while text := reader.read(BLOCK_CHARACTERS):
                if not text.endswith("\n"):
                    text += reader.readline(MAX_LINE_CHARACTERS + 1)
                allowed -= len(text)
                if self._compression and allowed < 0:
                    raise Unreadable(
                        f"it unpacks to more than {MAX_EXPANSION} times its size; unpack it yourself first"
                    )
                lines = pl.Series("text", [_without_padding(text).removesuffix("\n")]).str.split("\n")[0]
                block = lines.to_frame("text").with_row_index(LINE).cast({LINE: pl.Int64})
                block = block.with_columns(pl.col(LINE) + first_line)
                _check_line_lengths(block)
                yield edges(block) if skim and first_line > 1 else block
                first_line += block.height

    def _decoded(self, stream: IO[bytes]) -> io.TextIOWrapper:
        errors = _STRAY_BYTES if self.encoding == "utf-8" else "replace"
        return io.TextIOWrapper(stream, self.encoding, errors)

    @contextmanager
    def _open(self) -> Iterator[IO[bytes]]:
        try:
            with ExitStack() as stack:
                stream: IO[bytes] = stack.enter_context(self._path.open("rb"))
                magic = stream.read(8)
                stream.seek(0)
                magic = re.sub(rb"^BZh\d", b"BZh9", magic)
                for start, (name, unpack) in _COMPRESSIONS.items():
                    if magic.startswith(start):
                        self._compression, stream = name, stack.enter_context(unpack(stream))
                if magic.startswith(b"PK\x03\x04"):
                    archive = stack.enter_context(zipfile.ZipFile(stream))
                    self._compression, stream = "zip", stack.enter_context(_only_member(archive))
                yield stream
        except (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, gzip.BadGzipFile) as error:
            raise Unreadable(f"the compressed data is damaged or cut short ({error})") from error
        except UnicodeError as error:
            raise Unreadable(f"it is not {self.encoding} text ({error}); correct `encoding`") from error


def _only_member(archive: zipfile.ZipFile) -> IO[bytes]:
    names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
    if {"[Content_Types].xml", "mimetype"} & set(names):
        raise Unreadable("it is a workbook or an office document; save the sheet as CSV")
    if len(names) != 1:
        raise Unreadable(f"the archive holds {len(names)} files, not one; unpack it first")
    try:
        return archive.open(names[0])
    except RuntimeError as error:
        raise Unreadable(
            "the archive is encrypted or packed by an unusual method; unpack it first"
        ) from error


def _without_padding(text: str) -> str:
    """Drops byte-order marks, and the NULs and end marks that loggers leave."""
    return text.replace("\ufeff", "").replace("\0", "").replace("\x1a", "")


def _check_line_lengths(block: pl.DataFrame) -> None:
    long_lines = block.filter(pl.col("text").str.len_bytes() > MAX_LINE_CHARACTERS)
    if long_lines.height:
        raise Unreadable(f"line {long_lines[LINE][0]} is longer than the limit of 1 MiB")


def _detect_encoding(start: bytes) -> str:
    opening = start[:4096]
    for name, high_bytes, low_bytes in [
        ("utf-16-le", opening[1::2], opening[::2]),
        ("utf-16-be", opening[::2], opening[1::2]),
    ]:
        if high_bytes.count(0) > 0.6 * len(high_bytes) and low_bytes.count(0) < 0.1 * len(low_bytes):
            return name
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", opening)) > 0.02 * len(opening):
        raise Unreadable("it is neither text nor Parquet; export the data as CSV")
    if start.isascii():
        return "utf-8"
    as_utf8 = codecs.getincrementaldecoder("utf-8")("replace").decode(start)
    invalid = as_utf8.count("\ufffd")
    valid = len(as_utf8) - len(as_utf8.encode("ascii", "ignore")) - invalid
    return "utf-8" if valid >= 2 * invalid else _guess_code_page(start)


def _guess_code_page(start: bytes) -> str:
    """Western text has few accents in a row; other scripts are told by their letters' frequencies."""
    cells = dict.fromkeys(re.split(rb'[\r\n,;\t"]', start[: 2**18]))
    words = b" ".join(cell for cell in cells if not cell.isascii())
    if not re.search(rb"[\x80-\xff]{4}|[\x81-\x83\x88-\x98][\x40-\xfc][\x81-\x98]", words):
        return "cp1252"
    # A few names are too little for frequencies to rule out these two.
    cyrillic = re.sub(r"(?<!\w)(?:[А-ЯЁ]?[а-яё]+|[А-ЯЁ]+)(?![А-яЁё])", "", words.decode("cp1251", "replace"))
    if re.fullmatch(r"[\x00-\x7f°№«»µ]*", cyrillic) and re.search(rb"[\xf8-\xff\xe0-\xef]{2}", words):
        return "cp1251"
    has_hanja = re.search(r"[\u4e00-\u9fff\uf900-\ufaff]", words.decode("cp949", "replace"))
    candidates = [name for name in _CODE_PAGES if name != "cp949" or not has_hanja]
    from charset_normalizer import from_bytes

    best = from_bytes(words, cp_isolation=candidates).best()
    if best is None:
        raise Unreadable("its text is in an unknown encoding; name it, as in `encoding=cp1250`")
    return best.encoding
