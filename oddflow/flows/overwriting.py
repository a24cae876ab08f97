"""Finds outputs that would destroy an input, or each other."""

import fnmatch
import os
from collections.abc import Iterator
from pathlib import Path

from oddflow.flows.model import Flow
from oddflow.specs.files import FileIn, FileOut


def overwrites(flow: Flow, existing_only: bool = False) -> Iterator[tuple[str, str]]:
    """Nodes whose file another node uses, each with the reason. A file not yet there would be read next time."""
    writers: dict[str, str] = {}
    for name, node in flow.nodes.items():
        if not isinstance(node.settings, FileOut):
            continue
        path = os.path.realpath(node.settings.path)
        if writers.setdefault(path, name) != name:
            yield name, f"'{writers[path]}' writes this file too; wire both to one node, or name another file"
        elif os.path.exists(path) or not existing_only:
            for reader in flow.nodes.values():
                if isinstance(reader.settings, FileIn) and any(
                    _covers(p, path) for p in reader.settings.path
                ):
                    yield name, f"'{reader.name}' uses this file too, as input; write it elsewhere"


def _covers(pattern: Path, file: str) -> bool:
    """Whether a file, folder or pattern of `file.in` takes in this file."""
    text, path = os.path.realpath(pattern), Path(file)
    if path.is_relative_to(text):
        return not path.name.startswith(".") or file == text
    if "**" in text:
        return fnmatch.fnmatchcase(file, text.replace("**/", "*"))
    return path.match(text)
