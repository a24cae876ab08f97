"""POST requests. `http.client` follows no redirect and uses no proxy, so only the flow's URL is contacted."""

import contextlib
import http.client
import re
import ssl
from collections.abc import Iterable, Mapping
from typing import NamedTuple
from urllib.parse import quote, unquote, urlsplit

from oddflow.connectors.retry import Unavailable, is_transient, root_cause
from oddflow.errors import RunError


class Untrusted(RunError):
    """The server's certificate is not signed by a known authority."""


class Reply(NamedTuple):
    status: int
    # The start of a refusal's body, fit for a log.
    reason: str


def without_secrets(text: str, secrets: Iterable[str]) -> str:
    """One short line of a server's answer, which may repeat any part of a secret URL or header."""
    spellings = [spelling for secret in secrets for spelling in (secret, unquote(secret), quote(secret))]
    parts = {part for spelling in spellings for part in re.split(r"[\s/:@?&=#,]+", spelling) if len(part) > 2}
    for part in sorted(parts, key=len, reverse=True):
        text = re.sub(re.escape(part), "***", text, flags=re.IGNORECASE)
    return "" if text.lstrip().startswith("<") else " ".join(text.split())[:200].rstrip(".")


class Poster:
    """Raises `Unavailable` for a failure that may pass, and `Untrusted`."""

    def __init__(self, what: str, url: str, headers: Mapping[str, str], seconds: float) -> None:
        self._url = parts = urlsplit(url)
        self.name = f"{what} at {parts.scheme}://{parts.netloc}"
        self._target = quote(
            (parts.path or "/") + (parts.query and f"?{parts.query}"), safe="%/?:@!$&'()*+,;=[]"
        )
        self._secrets = [self._target, *headers.values()]
        self._headers = {"Content-Type": "application/json", "User-Agent": "oddflow", **headers}
        self._seconds = seconds
        self._tls = ssl.create_default_context() if parts.scheme == "https" else None

    def post(self, body: bytes, headers: Mapping[str, str] | None = None) -> Reply:
        connection = (
            http.client.HTTPSConnection(self._url.netloc, timeout=self._seconds, context=self._tls)
            if self._tls
            else http.client.HTTPConnection(self._url.netloc, timeout=self._seconds)
        )
        answer = b""
        try:
            with contextlib.closing(connection):
                connection.request("POST", self._target, body, {**self._headers, **(headers or {})})
                with contextlib.closing(connection.getresponse()) as reply:
                    if reply.status >= 400:
                        with contextlib.suppress(OSError, http.client.HTTPException):
                            answer = reply.read(8000)
        except ssl.SSLCertVerificationError as error:
            raise Untrusted(
                f"{self.name} is not trusted: {error.verify_message}. SSL_CERT_FILE can name its authority."
            ) from None
        except http.client.HTTPException as error:
            # Its text might repeat the request.
            raise Unavailable(f"{self.name} gave no HTTP reply ({type(error).__name__}).") from None
        except OSError as error:
            raise Unavailable(f"{self.name} cannot be reached: {root_cause(error)}.") from None
        if is_transient(reply.status):
            raise Unavailable(f"{self.name} answered {reply.status}.", reply.getheader("Retry-After"))
        return Reply(reply.status, without_secrets(answer.decode(errors="replace"), self._secrets))

    def refusal(self, reply: Reply) -> str:
        """A sentence or two on an answer of 300 or more."""
        said = f"{self.name} answered {reply.status}{reply.reason and f': {reply.reason}'}."
        if reply.status < 400:
            return f"{said} Redirects are not followed: set `url` to the final address."
        return said
