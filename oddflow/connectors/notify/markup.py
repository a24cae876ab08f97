"""Keeps names and other data as text in each service's markup."""

import html
import re
from dataclasses import dataclass
from typing import Any, Literal

from oddflow.node.templates import Template, as_text

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+")
_MARKDOWN = re.compile(r"[\\`*_\[\]<>#|~&]|^[-+=]|(?<=^\s)[-+=]", re.MULTILINE)
_LIST_NUMBER = re.compile(r"^(\s*\d+)([.)](?:\s|$))", re.MULTILINE)


def one_line(text: str) -> str:
    return _CONTROL.sub(" ", text)


@dataclass(frozen=True)
class Markup:
    syntax: Literal["text", "markdown", "html"] = "text"
    # Whether `@name` or `<name>` would call somebody.
    mentions: bool = False
    # Whether the user's templates are written in this syntax, and not as plain text.
    in_templates: bool = False
    newline: str = "\n"

    def literal(self, text: str) -> str:
        return self._escaped(self._harmless(text))

    def link(self, url: str) -> str:
        if self.syntax == "html":
            return f'<a href="{html.escape(url)}">Dashboard</a>'
        return f"[Dashboard]({url})" if self.syntax == "markdown" else url

    def render(self, template: Template, values: dict[str, Any]) -> str:
        link = values["link"]

        def shown(value: Any) -> str:
            if link and value == link:
                return html.escape(link) if self.in_templates and self.syntax == "html" else str(link)
            return (self.literal if self.in_templates else self._harmless)(as_text(value))

        text = template.render(values, shown).strip()
        if self.in_templates or self.syntax == "text":
            return text
        pieces = map(self._escaped, text.split(link) if link else [text])
        return self.link(link).join(pieces).replace("\n", self.newline)

    def _harmless(self, text: str) -> str:
        if self.mentions:
            # A space of no width is unseen, and ends a mention.
            text = re.sub(r"[@<](?=\S)", "\\g<0>\u200b", text)
        return one_line(text) if self.mentions or self.syntax != "text" else text

    def _escaped(self, text: str) -> str:
        if self.syntax == "markdown":
            return _LIST_NUMBER.sub(r"\1\\\2", _MARKDOWN.sub(r"\\\g<0>", text))
        return html.escape(text) if self.syntax == "html" else text
