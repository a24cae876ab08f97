"""The title and the body of a message, by default or from the user's templates."""

import logging
import time
from collections import Counter
from collections.abc import Sequence
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from oddflow.connectors.notify.links import Linker
from oddflow.connectors.notify.markup import Markup
from oddflow.connectors.notify.service import Service
from oddflow.connectors.outbox.incidents import Record, severity
from oddflow.node.base import Context
from oddflow.node.templates import Template, TemplateError
from oddflow.records.kinds import TIME_COLUMNS, Severity
from oddflow.records.times import SECOND
from oddflow.specs.notify import NotifyOut

# How many incidents of a group are described, by default and by a template, and how many more are named.
_DESCRIBED, _RENDERED, _NAMED = 8, 100, 20
_LONGEST_NAME, _LONGEST_TEXT = 200, 500

# By a record's `event`.
_LABELS = {
    "opened": "{}",
    "escalated": "now {}",
    "reminder": "still open",
    "closed": "resolved",
    "passed": "{}, now over",
}


def _label(record: Record) -> str:
    return _LABELS[record["event"]].format(record["severity"])


def _clipped(text: str, length: int) -> str:
    return text if len(text) <= length else f"{text[: length - 1]}…"


def _name(record: Record) -> str:
    return "many sensors" if record["sensor"] == "*" else _clipped(record["sensor"], _LONGEST_NAME)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def gravest_first(records: Sequence[Record]) -> list[Record]:
    return sorted(
        records,
        key=lambda r: (r["state"] == "closed", -severity(r), r["sensor"] != "*", r["time"], r["sensor"]),
    )


def tone(records: Sequence[Record]) -> str:
    """Apprise's type of message, which sets its colour or priority."""
    levels = [severity(record) for record in records if record["event"] != "closed"]
    if not levels:
        return "success"
    return {Severity.CRITICAL: "failure", Severity.WARNING: "warning"}.get(max(levels), "info")


class Wording:
    """Its records have an `event`: opened, escalated, reminder, closed, or passed if over before it was told."""

    def __init__(self, settings: NotifyOut, context: Context, service: Service, log: logging.Logger) -> None:
        self._flow = context.flow
        self._zone = ZoneInfo(context.timezone)
        self._service = service
        self._log = log
        self._linker = Linker(settings, context.flow)
        self._title_template = Template(settings.title) if settings.title else None
        self._body_template = Template(settings.body) if settings.body else None
        self._warned = False

    def message(self, records: Sequence[Record]) -> tuple[str, str]:
        """One title and body for all of them."""
        records, markup = gravest_first(records), self._service.body_markup
        title = self._title(records)
        lines = [
            self._rendered(self._body_template, record, markup)
            or markup.literal(self._sentence(record, labelled=len(records) > 1))
            for record in records[: _RENDERED if self._body_template else _DESCRIBED]
        ]
        link = "" if self._body_template else self._linker.link(records)
        return title, self._fitted(title, [], lines, records, link)

    def digest(self, digest: dict[str, Any]) -> tuple[str, str]:
        counts, markup = digest["counts"], self._service.body_markup
        levels = [name for level in reversed(Severity) if (name := level.name.lower()) in counts]
        news = _counted(sum(counts.values()), "new incident") if counts else "No new incidents"
        news += f" since {self._local(digest['since'])[:16]}"
        news += f": {', '.join(f'{counts[level]:,} {level}' for level in levels)}." if counts else "."
        head = [news]
        if digest["sensors"]:
            most = (f"{_name({'sensor': sensor})} ({count:,})" for sensor, count in digest["sensors"])
            head.append(f"Most often: {', '.join(most)}.")
        records = [record | {"event": "opened"} for record in digest["gravest"]]
        head.append(f"Still open: {digest['open']:,}.")
        title = self._service.title_markup.literal(f"Daily digest ({self._flow})")
        lines = [markup.literal(self._sentence(record, labelled=True)) for record in records]
        return title, self._fitted(title, list(map(markup.literal, head)), lines, [], self._linker.link([]))

    def _fitted(
        self, title: str, head: list[str], lines: list[str], records: Sequence[Record], link: str
    ) -> str:
        """With fewer lines until it fits, and at last without the link."""
        markup = self._service.body_markup
        last = [markup.link(link)] if link else []

        def body(shown: int, names: int, ending: list[str]) -> str:
            rest = [markup.literal(_others(records[shown:], names))] if len(records) > shown else []
            return markup.newline.join([*head, *lines[:shown], *rest, *ending])

        for shown, names in [*((shown, _NAMED) for shown in range(len(lines), 0, -1)), (1, 0)]:
            if self._service.fits(title, text := body(shown, names, last)):
                return text
        return body(1, 0, [])

    def _title(self, records: Sequence[Record]) -> str:
        markup, more = self._service.title_markup, len(records) - 1
        if own := self._rendered(self._title_template, records[0], markup):
            return f"{own} (and {more:,} more)" if more else own
        if not more:
            return markup.literal(f"{_label(records[0]).capitalize()}: {_name(records[0])} ({self._flow})")
        labels = Counter(_label(record).replace(", now", " and") for record in records)
        parts = ", ".join(f"{count:,} {label}" for label, count in labels.items())
        return markup.literal(f"{len(records):,} incidents: {parts} ({self._flow})")

    def _sentence(self, record: Record, labelled: bool) -> str:
        text = _clipped(record["text"] or f"{record['field']} {record['kind']}.", _LONGEST_TEXT)
        label = f"{_label(record).capitalize()}: " if labelled else ""
        # The text gives times on the record's own day without a date.
        day = self._local(record["time"])[:10]
        dated = "" if day == self._local(time.time_ns())[:10] else f" (on {day})"
        return f"{label}{'' if record['sensor'] == '*' else f'{_name(record)}: '}{text}{dated}"

    def _rendered(self, template: Template | None, record: Record, markup: Markup) -> str:
        """Nothing where the default wording has to stand in."""
        if template is None:
            return ""
        times = {name: self._local(record[name]) for name in TIME_COLUMNS if record.get(name) is not None}
        try:
            return markup.render(
                template, record | times | {"flow": self._flow, "link": self._linker.link([record])}
            )
        except TemplateError as error:
            if not self._warned:
                self._warned = True
                self._log.warning("%s The default wording is sent in its place.", error)
            return ""

    def _local(self, moment: int) -> str:
        return datetime.fromtimestamp(moment // SECOND, self._zone).strftime("%Y-%m-%d %H:%M:%S")


def _others(records: Sequence[Record], names: int) -> str:
    named = [_clipped(_name(record), 40) for record in records[:names]]
    listed = f": {', '.join(named)}{', …' if len(records) > names else '.'}" if named else "."
    return f"And {len(records):,} more{listed}"
