"""Keeps compiled kernels on disk, one file each, named by a digest of what they were compiled from."""

import contextlib
import os
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

import filelock

UNUSED_SECONDS = 30 * 24 * 3600


def cache_folder() -> Path | None:
    """The first of the usual places that can be written to."""
    for folder in _places():
        with contextlib.suppress(OSError):
            folder.mkdir(0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


def _places() -> Iterator[Path]:
    for variable, below in (
        ("ODDFLOW_CACHE_DIR", "kernels"),
        ("NUMBA_CACHE_DIR", "oddflow"),
        ("XDG_CACHE_HOME", "oddflow/kernels"),
        ("HOME", ".cache/oddflow/kernels"),
    ):
        if base := os.environ.get(variable):
            yield Path(base, below)
    yield Path(__file__).parent / "__pycache__" / "kernels"


class CacheEntry:
    """One compiled kernel's file. A full disk or a damaged file only costs compiling again."""

    def __init__(self, name: str) -> None:
        folder = cache_folder()
        self._path = folder / f"{name}.kernel" if folder else None

    def read(self) -> bytes | None:
        try:
            stored = self._path.read_bytes() if self._path else b""
        except OSError:
            return None
        if not self._path or len(stored) <= 4 or stored[:4] != _checksum(stored[4:]):
            return None
        with contextlib.suppress(OSError):
            os.utime(self._path)
        return stored[4:]

    def write(self, data: bytes) -> None:
        """Call this inside `locked`. A reader that finds half a file waits for the lock, and reads again."""
        if self._path:
            with contextlib.suppress(OSError):
                self._path.write_bytes(_checksum(data) + data)
                _remove_unused(self._path.parent)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other processes from compiling the same kernel meanwhile. The lock ends with its process."""
        with contextlib.ExitStack() as stack:
            if self._path:
                with contextlib.suppress(OSError, NotImplementedError):
                    stack.enter_context(filelock.FileLock(self._path.with_suffix(".lock")))
            yield


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4)


def _remove_unused(folder: Path) -> None:
    for path in folder.glob("*.kernel"):
        if path.stat().st_mtime < time.time() - UNUSED_SECONDS:
            path.unlink()
            path.with_suffix(".lock").unlink(missing_ok=True)
