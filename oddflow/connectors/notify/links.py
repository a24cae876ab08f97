"""The address that a message or an alert links to."""

import time
from collections.abc import Sequence
from urllib.parse import quote, urlencode

from oddflow.connectors.outbox.incidents import Record
from oddflow.node.templates import Template, TemplateError, as_text
from oddflow.records.times import HOUR, MILLISECOND
from oddflow.specs.grafana import dashboard_uid
from oddflow.specs.notify import AlertSettings

# How much a dashboard shows before an incident and after it.
_MARGIN = 6 * HOUR
_LONGEST = 600


class Linker:
    def __init__(self, settings: AlertSettings, flow: str) -> None:
        self._template = Template(settings.link) if settings.link else None
        self._grafana = settings.grafana
        self._flow = flow

    def link(self, records: Sequence[Record]) -> str:
        """To the sensor's dashboard if there is one sensor, and else to the fleet's. Empty if there is neither."""
        if self._template:
            values = {"flow": self._flow, "tags": {}} | (records[0] if records else {})
            try:
                url = self._template.render(values, lambda value: quote(as_text(value), safe=""))
            except TemplateError:
                return ""
            return quote(url.strip(), safe="%/?#:@!$&*+,;=[]")
        if not self._grafana:
            return ""
        fleet = f"{self._grafana}/d/{dashboard_uid(self._flow, 'fleet')}"
        sensors = {record["sensor"] for record in records}
        if len(sensors) != 1 or (sensor := sensors.pop()) == "*":
            return fleet
        start, latest = min(r["start"] for r in records) - _MARGIN, max(r["time"] for r in records) + _MARGIN
        is_over = all(record["state"] == "closed" for record in records) and latest < time.time_ns()
        query = {"var-search": sensor, "var-sensor": sensor, "from": start // MILLISECOND}
        query["to"] = latest // MILLISECOND if is_over else "now"
        url = f"{self._grafana}/d/{dashboard_uid(self._flow, 'sensor')}?{urlencode(query, quote_via=quote)}"
        return url if len(url) <= _LONGEST else fleet
