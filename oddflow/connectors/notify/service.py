"""One Apprise service: its markup and limits, and what its failures mean.

Apprise answers only "sent" or "not sent". Whether to try again is read from the requests that it makes and from
the exceptions that it logs.
"""

import contextvars
import json
import logging
import os
import re
import smtplib
import sys
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import parse_qs

import apprise
import requests

from oddflow.connectors.notify.markup import Markup, one_line
from oddflow.connectors.outbox.message import Refused
from oddflow.connectors.post import without_secrets
from oddflow.connectors.retry import Unavailable, is_transient, root_cause
from oddflow.node.services import apprise_log, service_for

# By the name of Apprise's module. These show even "plain text" as Markdown,
_ALWAYS_MARKDOWN = {"discord", "fluxer", "guilded", "mattermost", "revolt", "zulip"}
# these have Markdown in their titles,
_MARKDOWN_TITLES = {"discord", "fluxer", "guilded", "workflows"}
# and these find mentions in plain text or HTML.
_MENTIONS = {
    *("bluesky", "dingtalk", "feishu", "flock", "github", "groupme", "kook", "lark", "mastodon", "matrix"),
    *("misskey", "nextcloudtalk", "ryver", "slack", "telegram", "twist", "twitter", "wecombot", "zoom"),
}
_LONGEST_BODY = 20_000
_NTFY_BYTES = 4096

# Apprise notes in it which recipients of a URL have a message, and then skips them.
_REACHED: contextvars.ContextVar[Any] = getattr(
    apprise.plugins.base, "_delivery_tracker", contextvars.ContextVar("reached")
)


@dataclass
class _Attempt:
    proxy: str
    replies: list[requests.Response] = field(default_factory=list)
    errors: list[OSError] = field(default_factory=list)


_attempt: contextvars.ContextVar[_Attempt | None] = contextvars.ContextVar("attempt", default=None)


class _WatchedSession(requests.Session):
    """Outside an attempt it is an ordinary session."""

    def request(self, *arguments: Any, **options: Any) -> requests.Response:
        if (attempt := _attempt.get()) is None:
            return super().request(*arguments, **options)
        self.trust_env = False
        self.proxies = dict.fromkeys(("http", "https"), attempt.proxy) if attempt.proxy else {}
        if options.get("verify", True) is True:
            options["verify"] = os.environ.get("SSL_CERT_FILE") or True
        attempt.replies.append(super().request(*arguments, **options))
        return attempt.replies[-1]


class _ErrorWatcher(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        error = sys.exception()
        if (attempt := _attempt.get()) and isinstance(error, OSError):
            attempt.errors.append(error)


requests.sessions.Session = _WatchedSession  # type: ignore[misc]
apprise_log.addHandler(_ErrorWatcher())
apprise_log.setLevel(logging.DEBUG)


class Service:
    def __init__(self, url: str, seconds: float, proxy: str) -> None:
        self.plugin: Any = service_for(url)
        self.name = str(self.plugin.service_name)
        self.module = type(self.plugin).__module__.split(".")[2]
        self._secrets = [url.partition("://")[2], proxy]
        self._proxy = proxy
        options = parse_qs(url.partition("?")[2])
        if "rto" not in options:
            self.plugin.socket_read_timeout = seconds
        if "cto" not in options and self.module == "email":  # It has no other timeout.
            self.plugin.socket_connect_timeout = seconds
        self._format = self.plugin.resolve_format(apprise.NotifyFormat.TEXT)
        syntax = "markdown" if self.module in _ALWAYS_MARKDOWN else self._format.value
        self.body_markup = Markup(
            syntax,  # type: ignore[arg-type]
            mentions=syntax == "markdown" or self.module in _MENTIONS,
            in_templates=options.get("format", ["text"])[0].lower() == syntax,
            newline={"html": "<br>\n", "markdown": "\n\n"}.get(self._format.value, "\n"),
        )
        self._has_title = self.plugin.title_maxlen > 0
        self.title_markup = self.body_markup
        if self._has_title and self.module not in _MARKDOWN_TITLES:
            self.title_markup = replace(self.body_markup, syntax="text")
        self._reached: tuple[tuple[str, str], set[Any]] = (("", ""), set())

    def fits(self, title: str, body: str) -> bool:
        if self.module == "ntfy":
            return len(json.dumps(body)) <= _NTFY_BYTES
        if self.plugin.overflow_amalgamate_title or not self._has_title:
            body = f"{title}{self.body_markup.newline}{body}"
        # Some count UTF-16 units, and Apprise adds a few escapes of its own.
        return len(body.encode("utf-16-le")) // 2 <= 0.95 * min(self.plugin.body_maxlen, _LONGEST_BODY)

    def send(self, title: str, body: str, tone: str) -> None:
        """`tone` is info, success, warning or failure. Raises `Unavailable` or `Refused`."""
        title = _cut(one_line(title), min(self.plugin.title_maxlen or 250, self.plugin.body_maxlen // 3, 250))
        while len(body) > 1 and not self.fits(title, body):
            body = _cut(body, len(body) * 9 // 10)
        if not self._has_title:
            title, body = "", f"{title}{self.body_markup.newline}{body}"
        if self._reached[0] != (title, body):
            self._reached = (title, body), set()
        attempt, context = _Attempt(self._proxy), contextvars.copy_context()
        context.run(_attempt.set, attempt)
        context.run(_REACHED.set, self._reached[1])
        if not context.run(
            self.plugin.notify, body=body, title=title, notify_type=tone, body_format=self._format
        ):
            raise self._failure(attempt)
        self._reached = ("", ""), set()

    def _failure(self, attempt: _Attempt) -> Unavailable | Refused:
        failures = [*map(self._from_error, attempt.errors)]
        failures += [self._from_reply(reply) for reply in attempt.replies if reply.status_code >= 300]
        # Some say no with 200.
        failures = failures or [self._from_reply(reply) for reply in attempt.replies[-1:]]
        failures.append(Refused(f"{self.name} did not take the message. Check its URL and recipients."))
        return next((failure for failure in failures if isinstance(failure, Unavailable)), failures[0])

    def _from_reply(self, reply: requests.Response) -> Unavailable | Refused:
        said = self._answered(reply.status_code, reply.content)
        if is_transient(reply.status_code):
            return Unavailable(said, reply.headers.get("Retry-After"))
        return Refused(said)

    def _from_error(self, error: OSError) -> Unavailable | Refused:
        if isinstance(error, smtplib.SMTPRecipientsRefused):
            error = smtplib.SMTPResponseException(*next(iter(error.recipients.values())))
        if isinstance(error, smtplib.SMTPResponseException):
            said = self._answered(error.smtp_code, error.smtp_error)
            return Refused(said) if error.smtp_code >= 500 else Unavailable(said)
        return Unavailable(
            f"{self.name} cannot be reached: {without_secrets(root_cause(error), self._secrets)}."
        )

    def _answered(self, code: int, answer: bytes | str) -> str:
        text = answer if isinstance(answer, str) else answer[:8000].decode(errors="replace")
        reason = without_secrets(text, self._secrets)
        return f"{self.name} answered {code}{reason and f': {reason}'}."


def _cut(text: str, length: int) -> str:
    """Not within an escape, an entity or a tag."""
    if len(text) <= length:
        return text
    return re.sub(r"(\\+|&#?\w{0,6}|</?[a-z][^<>]*)$", "", text[: max(length - 1, 0)]) + "…"
