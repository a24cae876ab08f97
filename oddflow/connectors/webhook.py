"""`webhook.out`. `http.client` follows no redirect and uses no proxy, so only the flow's URL is contacted."""

import contextlib
import hashlib
import http.client
import ssl
from functools import partial
from urllib.parse import quote, urlsplit

import polars as pl

from oddflow.connectors.push.messages import as_json
from oddflow.connectors.retry import Backoff, Unavailable, is_transient, root_cause
from oddflow.errors import RunError
from oddflow.node.base import Context, Sink
from oddflow.records.frames import Batch
from oddflow.records.times import SECOND
from oddflow.specs.webhook import WebhookOut


class WebhookSink(Sink[WebhookOut]):
    """`write` returns once its records are confirmed, which leaves nothing for `flush`."""

    def __init__(self, settings: WebhookOut, context: Context) -> None:
        super().__init__(settings, context)
        self._url = url = urlsplit(settings.url.get_secret_value())
        self._target = quote((url.path or "/") + (url.query and f"?{url.query}"), safe="%/?:@!$&'()*+,;=[]")
        self._name = f"The webhook at {url.scheme}://{url.netloc}"
        self._backoff = Backoff(self.log, self._name)
        self._batch_size = settings.batch_size
        self._tls: ssl.SSLContext | None = None
        self._headers = {"Content-Type": "application/json", "User-Agent": "oddflow"}
        if settings.token:
            self._headers["Authorization"] = f"Bearer {settings.token.get_secret_value()}"
        self._headers |= {name.title(): value.get_secret_value() for name, value in settings.headers.items()}

    def open(self) -> None:
        if self._url.scheme == "https":
            self._tls = ssl.create_default_context()

    def trim(self, batch: Batch) -> pl.DataFrame:
        return batch.wanted(self.settings.only_outliers)

    def write(self, batch: Batch) -> None:
        texts = as_json(batch, self.context.flow)
        while len(part := texts.head(self._batch_size)):
            status = self._backoff.persist(partial(self._post, f"[{part.str.join(',').item()}]".encode()))
            if status == 413 and len(part) > 1:
                self._batch_size = len(part) // 2
            elif status >= 300:
                raise RunError(f"{self._name} answered {status}. {_advice(status)}")
            else:
                self.count(f"{batch.kind}s sent", len(part))
                texts = texts.slice(len(part))

    def _post(self, body: bytes) -> int:
        timeout, netloc = self.settings.timeout / SECOND, self._url.netloc
        connection = (
            http.client.HTTPSConnection(netloc, timeout=timeout, context=self._tls)
            if self._tls
            else http.client.HTTPConnection(netloc, timeout=timeout)
        )
        headers = self._headers | {"Idempotency-Key": hashlib.sha256(body).hexdigest()[:32]}
        try:
            with contextlib.closing(connection):
                connection.request("POST", self._target, body, headers)
                reply = connection.getresponse()
                reply.close()
        except ssl.SSLCertVerificationError as error:
            raise RunError(
                f"{self._name} is not trusted: {error.verify_message}. SSL_CERT_FILE can name its authority."
            ) from None
        except http.client.HTTPException as error:
            # Its text might repeat the request.
            raise Unavailable(f"{self._name} gave no HTTP reply ({type(error).__name__}).") from None
        except OSError as error:
            raise Unavailable(f"{self._name} cannot be reached: {root_cause(error)}.") from None
        if is_transient(reply.status):
            raise Unavailable(f"{self._name} answered {reply.status}.", reply.getheader("Retry-After"))
        return reply.status


def _advice(status: int) -> str:
    if status < 400:
        return "Redirects are not followed: set `url` to the final address."
    return "Check `token` and `headers`." if status in (401, 403) else "Does `url` take JSON arrays by POST?"
