"""`webhook.out`."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from functools import partial

import polars as pl

from oddflow.connectors.outbox.message import Message, Receiver, Refused
from oddflow.connectors.outbox.sink import OutboxSink
from oddflow.connectors.post import Poster, Untrusted
from oddflow.connectors.push.messages import as_json
from oddflow.connectors.retry import Backoff
from oddflow.node.base import Context
from oddflow.node.templates import Template, TemplateError
from oddflow.records.frames import Batch
from oddflow.records.times import SECOND
from oddflow.specs.webhook import WebhookOut, trial_values


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]


class Webhook(Receiver):
    """A message's content is records as JSON, one a line."""

    def __init__(self, settings: WebhookOut, flow: str) -> None:
        headers = {"Authorization": f"Bearer {settings.token.get_secret_value()}"} if settings.token else {}
        headers |= {name.title(): value.get_secret_value() for name, value in settings.headers.items()}
        url = settings.url.get_secret_value()
        self._poster = Poster("The webhook", url, headers, settings.timeout / SECOND)
        super().__init__(self._poster.name)
        self._flow = flow
        self._template = Template(settings.body) if settings.body else None
        self._escape = settings.escaper()
        # The most records in a request.
        self.most = 1 if self._template else settings.batch_size

    def send(self, messages: Sequence[Message]) -> None:
        records = messages[0].content.split("\n")
        try:
            while records:
                records = records[self.post(records[: self.most]) :]
        except (Untrusted, TemplateError) as error:
            raise Refused(str(error)) from None

    def trial(self) -> str:
        self.post([json.dumps(trial_values() | {"flow": self._flow})])
        return "sent a trial record"

    def post(self, records: Sequence[str]) -> int:
        """Returns how many were taken: all, or none if there were too many for one request."""
        if self._template:
            body = self._template.render(json.loads(records[0]), self._escape)
        else:
            body = f"[{','.join(records)}]"
        # Records that differ can give one body through a template.
        key = _digest(records[0] if self._template else body)
        reply = self._poster.post(body.encode(), {"Idempotency-Key": key})
        if reply.status == 413 and len(records) > 1:
            self.most = len(records) // 2
            return 0
        if reply.status >= 300:
            raise Refused(self._poster.refusal(reply) + self._advice(reply.status))
        return len(records)

    def _advice(self, status: int) -> str:
        if status < 400:
            return ""
        if status in (401, 403):
            return " Check `token` and `headers`."
        if self._template:
            return " Check `url` and `body`."
        return " If `url` takes no JSON arrays by POST, set `body`; for chat and paging, use notify.out."


class WebhookSink(OutboxSink[WebhookOut]):
    """Without `outbox`, `write` returns once its records are confirmed."""

    noun = "requests"

    def __init__(self, settings: WebhookOut, context: Context) -> None:
        super().__init__(settings, context)
        self._warned = False

    def receivers(self) -> list[Receiver]:
        return [Webhook(self.settings, self.context.flow)]

    def open(self) -> None:
        self._webhook = Webhook(self.settings, self.context.flow)
        self._backoff = Backoff(self.log, self._webhook.name)
        # What waits from before `outbox` was switched off is still sent.
        self.open_outboxes(self.receivers() if self.settings.outbox or self.copies else [])

    def trim(self, batch: Batch) -> pl.DataFrame:
        return batch.wanted(self.settings.only_outliers)

    def write(self, batch: Batch) -> None:
        texts = as_json(batch, self.context.flow)
        if self.settings.outbox:
            self.send(self._messages(texts))
            return
        while len(part := texts.head(self._webhook.most)):
            try:
                taken = self._backoff.persist(partial(self._webhook.post, part.to_list()))
                self.count(f"{batch.kind}s sent", taken)
            except Refused as refusal:
                raise Refused(f"{refusal} With `outbox: true`, a refusal does not stop the flow.") from None
            except TemplateError as error:
                taken = 1
                self.drop("`body` fails on them")
                if not self._warned:
                    self._warned = True
                    self.log.warning("%s Such records are counted, and not sent.", error)
            texts = texts.slice(taken)

    def _messages(self, texts: pl.Series) -> Iterator[Message]:
        for start in range(0, len(texts), self._webhook.most):
            content = texts.slice(start, self._webhook.most).str.join("\n").item()
            yield Message(_digest(content), 0, content)
