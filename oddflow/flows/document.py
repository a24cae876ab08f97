"""Reads a YAML file into plain data that remembers its lines. Nothing in the file is ever run."""

import codecs
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError, events, nodes

from oddflow.errors import InputError

MAX_BYTES = 256 * 1024
MAX_DEPTH = 24
MAX_VALUES = 100_000

Where = tuple[str | int, ...]

PRIVATE_WORDS = ("token", "password", "secret", "url", "header", "state", "key")

_SECRET_IN_KEY = re.compile(
    rf"((?:{'|'.join(PRIVATE_WORDS)})[\w.-]{{0,64}}[:= ]).+", re.DOTALL | re.IGNORECASE
)
_VARIABLE = re.compile(r"\$(\$?)\{([^}]*)(\}?)")
_NAME_AND_DEFAULT = re.compile(r"([A-Za-z_]\w*)(?::-(.*))?", re.DOTALL)
_PLAIN_TAGS = {"str", "int", "float", "bool", "null", "timestamp", "seq", "map", "merge", "value"}
_UNSET = object()


@dataclass
class Document:
    path: Path
    data: Any = None
    lines: dict[Where, int] = field(default_factory=dict)
    # Values from the environment may be secrets, so messages do not repeat them.
    from_environment: set[Where] = field(default_factory=set)
    # With `unset_as`: where variables are not set, and the complaints that were held back.
    unset: dict[Where, str] = field(default_factory=dict)
    problems: list[tuple[int, str]] = field(default_factory=list)
    # Put together from flags, so messages have no file or line to name.
    from_flags: bool = False

    def line(self, where: Where) -> int:
        while where and where not in self.lines:
            where = where[:-1]
        return self.lines.get(where, 1)

    def complain(self, where: Where, message: str) -> None:
        if where[:1] == ("nodes",) and len(where) > 1:
            place = f"node '{where[1]}'" + (f", setting '{_dotted(where[2:])}'" if where[2:] else "")
        else:
            place = f"setting '{_dotted(where)}'" if where else ""
        self.problems.append((self.line(where), f"{place}: {message}" if place else message))

    def raise_problems(self) -> None:
        if self.problems:
            problems = sorted(dict.fromkeys(self.problems), key=lambda problem: problem[0])
            located = (
                text if self.from_flags else f"{self.path}:{line}: {text}" for line, text in problems[:20]
            )
            raise InputError("\n".join(located))


def _dotted(where: Where) -> str:
    text = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in where).lstrip(".")
    # For want of a space after its colon, a secret becomes part of a key.
    return _SECRET_IN_KEY.sub(r"\1...", text)


def read_document(path: Path, unset_as: str | None = None) -> Document:
    """With `unset_as`, an unset variable is no error and gives that text."""
    return parse_document(read_text(path, MAX_BYTES), path, unset_as)


def parse_document(text: str, path: Path, unset_as: str | None = None) -> Document:
    try:
        _check_depth(path, text)
        roots = [root for root in YAML(typ="safe", pure=True).compose_all(text) if root.value != ""]
    except YAMLError as error:
        raise InputError(_explain(path, text, error)) from None
    if len(roots) > 1:
        raise InputError(f"{path}:{roots[1].start_mark.line + 1}: a second YAML document; a file holds one")
    document = Document(path)
    if roots:
        document.data = _Converter(document, unset_as).convert(roots[0], ())
    document.raise_problems()
    return document


def read_text(path: Path, limit: int) -> str:
    """A small text file that a person has edited, however it was saved."""
    try:
        with path.open("rb") as file:
            raw = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(raw) > limit:
        raise InputError(f"{path}: larger than {limit // 1024:,} KB, the limit for such a file")
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    else:
        encoding = "utf-16-be" if raw[:1] == b"\0" else "utf-16-le" if raw[1:2] == b"\0" else "utf-8-sig"
    # Bytes of a legacy code page do no harm in a comment; in a value they are refused, with its line.
    text = raw.decode(encoding, errors="replace").rstrip("\x1a\0")
    text = re.sub(r"\r\n?", "\n", text)
    # Text pasted from web pages is indented with no-break spaces.
    text = re.sub(r"(?m)^[ \u00a0]+|(?<=:)\u00a0", lambda spaces: " " * len(spaces[0]), text)
    return "\n".join(line.rstrip(" \t\u00a0") for line in text.split("\n"))


def _check_depth(path: Path, text: str) -> None:
    depth = 0
    for event in YAML(typ="safe", pure=True).parse(text):
        depth += isinstance(event, events.CollectionStartEvent) - isinstance(event, events.CollectionEndEvent)
        if depth > MAX_DEPTH:
            raise InputError(f"{path}:{event.start_mark.line + 1}: nested more than {MAX_DEPTH} levels deep")


def _explain(path: Path, text: str, error: YAMLError) -> str:
    """The parser's own message quotes the line, which may hold a secret."""
    mark = getattr(error, "problem_mark", None)
    number = mark.line if mark else text.count("\n", 0, getattr(error, "position", 0))
    line = [*text.split("\n"), ""][number]
    problem = str(getattr(error, "problem", None) or getattr(error, "reason", "unreadable"))
    if "\t" in line:
        problem = "a tab; YAML is indented and spaced with spaces"
    elif "alias" in problem or "alias" in str(getattr(error, "context", "")):
        problem = "text that starts with * needs quotes, unless it names an anchor"
    elif "${" in line and set(line.rpartition("${")[0]) & set("[{"):
        problem = 'inside [...] or {...} a variable needs quotes: "${NAME}"'
    return f"{path}:{number + 1}: not valid YAML: {problem}"


class _Converter:
    def __init__(self, document: Document, unset_as: str | None) -> None:
        self._document = document
        self._unset_as = unset_as
        self._values = 0

    def convert(self, node: nodes.Node, where: Where) -> Any:
        self._count(node, len(where))
        if str(node.tag).removeprefix("tag:yaml.org,2002:") not in _PLAIN_TAGS:
            self._document.complain(where, "YAML tags are not allowed; put text that starts with ! in quotes")
            return None
        if isinstance(node, nodes.MappingNode):
            mapping = {}
            for name, (line, value) in self._entries(node, where, len(where)).items():
                self._document.lines[(*where, name)] = line
                mapping[name] = self.convert(value, (*where, name))
            return {name: value for name, value in mapping.items() if value is not _UNSET}
        if isinstance(node, nodes.SequenceNode):
            self._document.lines |= {
                (*where, i): item.start_mark.line + 1 for i, item in enumerate(node.value)
            }
            items = [self.convert(item, (*where, i)) for i, item in enumerate(node.value)]
            return [item for item in items if item is not _UNSET]
        return self._scalar(node, where)

    def _count(self, node: nodes.Node, depth: int) -> None:
        self._values += 1
        if self._values > MAX_VALUES or depth > MAX_DEPTH:
            raise InputError(
                f"{self._document.path}:{node.start_mark.line + 1}: anchors expand to more than"
                f" {MAX_VALUES:,} values or {MAX_DEPTH} levels"
            )

    def _entries(self, node: nodes.Node, where: Where, depth: int) -> dict[str, tuple[int, nodes.Node]]:
        self._count(node, depth)
        merged: dict[str, tuple[int, nodes.Node]] = {}
        own: dict[str, tuple[int, nodes.Node]] = {}
        for key, value in node.value:
            line = key.start_mark.line + 1
            if not isinstance(key, nodes.ScalarNode):
                self._document.problems.append((line, "a key must be plain text"))
            elif str(key.tag).endswith(":merge"):
                for other in value.value if isinstance(value, nodes.SequenceNode) else [value]:
                    if isinstance(other, nodes.MappingNode):
                        merged = self._entries(other, where, depth + 1) | merged
                    else:
                        self._document.problems.append((line, "<< needs a mapping to merge"))
            elif key.value in own:
                message = f"'{key.value}' is given twice; it is also on line {own[key.value][0]}"
                self._document.problems.append((line, message))
            else:
                own[key.value] = (line, value)
        return merged | own

    def _scalar(self, node: nodes.Node, where: Where) -> Any:
        text, tag = node.value, str(node.tag).rpartition(":")[2]
        if "\ufffd" in text:
            self._document.complain(where, "not valid UTF-8; save the file as UTF-8")
        if tag == "null":
            return None
        if tag == "bool":
            return text.lower() == "true"
        if tag in ("int", "float"):
            # 007 and 1.10 may be names. Left as text, they still fill a setting that wants a number.
            try:
                number = int(text) if tag == "int" else float(text)
            except ValueError:
                return text
            return number if str(number) == text else text
        if (
            len(text) > 1
            and text[0] in "\u201c\u2018"
            and text[-1] in "\u201d\u2019"
            and not getattr(node, "style", None)
        ):
            self._document.complain(where, "has curly quotes; use straight ones or none")
        expanded = _VARIABLE.sub(lambda found: self._expand(found, where), text)
        return _UNSET if text and not expanded else expanded

    def _expand(self, found: re.Match[str], where: Where) -> str:
        if found[1]:
            return found[0][1:]
        parts = _NAME_AND_DEFAULT.fullmatch(found[2])
        if not parts or not found[3]:
            self._document.complain(
                where, "write a variable as ${NAME} or ${NAME:-default}, and a plain ${ as $${"
            )
            return ""
        name, default = parts.groups()
        if os.environ.get(name) or (name in os.environ and default is None):
            self._document.from_environment.add(where)
            return os.environ[name]
        if default is None:
            message = f"the variable {name} is not set. Set it, or give a default: ${{{name}:-value}}"
            if self._unset_as is None:
                self._document.complain(where, message)
            self._document.unset[where] = message
        return default if default is not None else self._unset_as or ""
