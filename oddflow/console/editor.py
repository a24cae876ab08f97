"""Reads, checks and saves the flow file for the console, without letting a secret or a variable out."""

import hashlib
import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError, nodes

from oddflow.errors import InputError
from oddflow.flows.document import MAX_BYTES, parse_document, read_text
from oddflow.flows.loader import checked_flow
from oddflow.flows.model import Flow

_SECRET_SETTINGS = {"token", "password", "urls", "headers", "proxy", "status_token"}
_PRIVATE = re.compile(r"\$\{|hidden-secret-\d+")
# The settings that say where a node's secrets are sent.
_DESTINATIONS = ("type", "url", "proxy")
Place = tuple[str, ...]


def _scalars(node: Any, place: Place = ()) -> Iterator[tuple[Place, Any]]:
    if isinstance(node, nodes.MappingNode):
        for key, value in node.value:
            yield from _scalars(value, (*place, str(key.value)))
    elif isinstance(node, nodes.SequenceNode):
        for item in node.value:
            yield from _scalars(item, place)
    elif node is not None:
        yield place, node


def _settings(text: str, path: Path) -> list[tuple[Place, Any]]:
    """Each value as it is written, with its place."""
    try:
        parse_document(text.replace("${", "_"), path)  # It bounds the size and the nesting.
        return list(_scalars(YAML(typ="safe", pure=True).compose(text)))
    except YAMLError:
        raise InputError(f"{path}: not valid YAML") from None


class Editor:
    def __init__(self, path: Path) -> None:
        self._path = path

    def read(self) -> dict[str, str]:
        text = self._shown()[0]
        return {"text": text, "version": hashlib.sha256(text.encode()).hexdigest()}

    def check(self, text: str) -> Flow:
        """Raises `InputError` with what `oddflow check` would say."""
        if len(text.encode()) > MAX_BYTES:
            raise InputError(f"{self._path}: larger than {MAX_BYTES // 1024:,} KB")
        shown, secrets = self._shown()
        self._guard(shown, text)
        try:
            return checked_flow(parse_document(_restored(text, secrets), self._path))
        except InputError as error:
            message = str(error)
            private = [os.environ.get(name, "") for name in re.findall(r"\$\{(\w+)", shown)]
            for value in filter(None, [*private, *(secret.strip("\"'") for secret in secrets)]):
                message = message.replace(value, "***")
            raise InputError(message) from None

    def save(self, text: str, version: str) -> None:
        if version != self.read()["version"]:
            raise InputError("the file has changed since it was loaded here; reload the page")
        self.check(text)
        target = self._path.resolve()
        draft = target.with_name(f".{target.name}.new")
        draft.touch(0o600)
        draft.write_text(_restored(text, self._shown()[1]), encoding="utf-8")
        shutil.copymode(target, draft)
        draft.replace(target)

    def _shown(self) -> tuple[str, list[str]]:
        """The file with a numbered word in the place of each secret, and the secrets as they are written."""
        text, secrets = read_text(self._path, MAX_BYTES), list[str]()
        found = _settings(text, self._path)
        webhooks = {
            place[:2] for place, node in found if place[-1:] == ("type",) and node.value == "webhook.out"
        }
        spans = {
            (node.start_mark.index, node.end_mark.index)
            for place, node in found
            if _SECRET_SETTINGS & set(place[2:] or place[1:])
            or (place[:2] in webhooks and place[2:] == ("url",))
            if not re.fullmatch(r"(\$\{\w+(:-)?\})?", node.value)
        }
        for start, end in sorted(spans, reverse=True):
            secrets.append(text[start:end].rstrip())
            text = f"{text[:start]}hidden-secret-{len(secrets)}{text[start + len(secrets[-1]) :]}"
        return text, secrets

    def _guard(self, shown: str, text: str) -> None:
        before, after = (_settings(version, self._path) for version in (shown, text))
        known = {(place, node.value) for place, node in before}
        private = [(place, node) for place, node in after if _PRIVATE.search(node.value)]
        for place, node in after:
            moves = (
                place[-1:] and place[-1] in _DESTINATIONS and any(place[:2] == own[:2] for own, _ in private)
            )
            if (place, node.value) not in known and (moves or _PRIVATE.search(node.value)):
                raise InputError(
                    f"{self._path}:{node.start_mark.line + 1}: the console cannot add or move a variable or a hidden"
                    " secret, nor change where one is sent. Do that in the file."
                )
        # One in a comment or a key would come back in the clear.
        if len(re.findall(r"hidden-secret-\d+", text)) > sum(
            "hidden-secret-" in node.value for _, node in private
        ):
            raise InputError(f"{self._path}: a hidden secret must stay where it is, or be removed")


def _restored(text: str, secrets: list[str]) -> str:
    return re.sub(r"hidden-secret-(\d+)", lambda found: secrets[int(found[1]) - 1], text)
