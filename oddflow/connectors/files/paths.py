"""Finds the files that `path` means, and a distinct sensor name for each."""

import glob
import os
import re
import unicodedata
from collections import Counter
from pathlib import Path

from oddflow.errors import InputError, suggestion

_COMPRESSED = r"(?:\.(?:gz|bz2|xz|zip))?$"
_DATA_FILE = re.compile(rf"\.(?:csv|tsv|txt|dat|lp|jsonl|ndjson|parquet){_COMPRESSED}", re.IGNORECASE)


def find_files(patterns: list[Path]) -> list[Path]:
    """Each file once, in the order given; those of one pattern or folder by name."""
    found: dict[Path, Path] = {}
    for pattern in patterns:
        for path in _expand(pattern):
            found.setdefault(path.resolve(), Path(os.path.abspath(path)))
    return list(found.values())


def _expand(pattern: Path) -> list[Path]:
    literal = Path(re.sub(r"\[([*?\[])\]", r"\1", str(pattern)))
    path = next((path for path in (pattern, literal) if os.path.exists(path)), None)
    if path is None:
        # Brackets are more often part of a folder's name than a pattern.
        for text in (str(pattern), str(literal).replace("[", "[[]")):
            if files := sorted(
                Path(name) for name in glob.glob(text, recursive=True) if os.path.isfile(name)
            ):
                return files
        beside = os.listdir(literal.parent) if os.access(literal.parent, os.R_OK | os.X_OK) else []
        raise InputError(f"{shown(literal)}: no such file.{suggestion(literal.name, beside)}")
    if path.is_file():
        return [path]
    if not path.is_dir():
        raise InputError(f"{shown(path)}: it is a pipe or a device; save the data to a file first")
    files = sorted(
        file
        for file in path.rglob("*")
        if _DATA_FILE.search(file.name) and not file.name.startswith(".") and file.is_file()
    )
    if not files:
        raise InputError(f"{shown(path)}: the folder holds no data files")
    return files


def sensor_names(paths: list[Path]) -> list[list[str]]:
    """Each file's stem, after as many of its folders as it takes to tell it from the others."""
    stems = [
        path.parent / Path(re.sub(_COMPRESSED, "", path.name, flags=re.IGNORECASE)).stem for path in paths
    ]
    twins = Counter(stems)
    places = [(stem if twins[stem] == 1 else path).parts for stem, path in zip(stems, paths, strict=True)]
    endings = Counter(parts[-depth:] for parts in places for depth in range(1, len(parts) + 1))
    names = [
        next(parts[-depth:] for depth in range(1, len(parts) + 1) if endings[parts[-depth:]] == 1)
        for parts in places
    ]
    return [[unicodedata.normalize("NFC", _as_text(part)) for part in name] for name in names]


def shown(path: Path) -> str:
    """A path for messages: short if it lies under the current folder."""
    return _as_text(str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path))


def _as_text(name: str) -> str:
    return os.fsencode(name).decode(errors="replace")
