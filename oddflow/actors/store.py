"""The files of a flow's checkpoints, in a folder or at an fsspec URL."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any
from urllib.parse import urlsplit

import fsspec

from oddflow.connectors import disk
from oddflow.errors import InputError, OddflowError, RunError


@dataclass(frozen=True)
class Store:
    location: str

    @property
    def is_local(self) -> bool:
        return "://" not in self.location

    def __str__(self) -> str:
        """Without any credentials in the URL."""
        if self.is_local:
            return self.location
        parts = urlsplit(self.location.rpartition("::")[2])
        return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"

    def draft(self, name: str) -> Path:
        """A local file to write, quickly, before `publish` makes it durable."""
        if self.is_local:
            path = Path(self.location, f"{name}.part")
            path.parent.mkdir(parents=True, exist_ok=True)
            return path
        handle, temporary = tempfile.mkstemp(prefix="oddflow-")
        os.close(handle)
        return Path(temporary)

    def publish(self, draft: Path, name: str) -> None:
        if self.is_local:
            disk.sync(draft)
            draft.replace(Path(self.location, name))
            disk.sync(draft.parent)
            disk.sync(draft.parent.parent)
            return
        system, path = self._remote(name)
        try:
            system.makedirs(path.rpartition("/")[0], exist_ok=True)
            with draft.open("rb") as source, system.open(path, "wb") as target:
                shutil.copyfileobj(source, target, 2**23)
        finally:
            draft.unlink()

    def write(self, name: str, data: bytes) -> None:
        draft = self.draft(name)
        draft.write_bytes(data)
        self.publish(draft, name)

    def open(self, name: str) -> IO[bytes]:
        system, path = self._remote(name)
        file: IO[bytes] = system.open(path, "rb")
        return file

    def read(self, name: str) -> bytes | None:
        try:
            with self.open(name) as file:
                return file.read()
        except FileNotFoundError:
            return None

    def names(self, folder: str) -> list[str]:
        system, path = self._remote(folder)
        try:
            return sorted(entry.rstrip("/").rpartition("/")[2] for entry in system.ls(path, detail=False))
        except FileNotFoundError:
            return []

    def remove(self, name: str) -> None:
        if self.is_local:  # fsspec would take brackets in the path for a pattern
            local = Path(self.location, name)
            shutil.rmtree(local) if local.is_dir() else local.unlink(missing_ok=True)
            return
        system, path = self._remote(name)
        with contextlib.suppress(FileNotFoundError):
            system.rm(path, recursive=True)

    @contextlib.contextmanager
    def explaining(self, action: str) -> Iterator[None]:
        """Remote file systems raise errors of their own types, which may quote the URL."""
        try:
            yield
        except OddflowError:
            raise
        except Exception as error:
            reason = getattr(error, "strerror", None) or str(error).replace(self.location, str(self))
            intact = " The last checkpoint is intact." if action.startswith("write") else ""
            raise RunError(f"cannot {action} in {self}: {reason}.{intact}") from error

    def _remote(self, name: str) -> tuple[Any, str]:
        if self.is_local:
            return fsspec.filesystem("file"), f"{self.location}/{name}"
        try:
            system, root = fsspec.core.url_to_fs(self.location)
        except (ImportError, ValueError) as error:
            raise InputError(f"setting 'state': cannot use {self}: {error}") from error
        system.invalidate_cache()
        return system, f"{root.rstrip('/')}/{name}"
