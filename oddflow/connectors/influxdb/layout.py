"""Which tags and fields each kind of record has in InfluxDB. Dashboards query these."""

import re
from dataclasses import dataclass

from oddflow.records.kinds import FURTHER_COLUMNS, Kind

HEALTH = "oddflow_health"


@dataclass(frozen=True)
class Layout:
    measurement: str
    # Beside `flow`, `node`, `sensor` and the sensor's own.
    tags: tuple[str, ...]
    fields: tuple[str, ...]

    def tag_for(self, name: str) -> str:
        """The name under which a sensor's own tag is stored: with `tag_` before it if that name is taken."""
        taken = {"flow", "node", "sensor", "time", "_field", "_measurement", *self.tags, *self.fields}
        return f"tag_{name}" if re.sub("^(tag_)+", "", name) in taken else name


LAYOUTS = {
    Kind.VERDICT: Layout(
        "oddflow_verdicts",
        ("field", "unscored"),
        ("value", "expected", "lower", "upper", "score", "outlier", "kind", "reading_time"),
    ),
    Kind.CHANGE: Layout("oddflow_changes", (), ("distance",)),
    Kind.PREDICTION: Layout(
        "oddflow_predictions", ("field", "nth"), ("target_time", "probability", "warning", *FURTHER_COLUMNS)
    ),
    Kind.INCIDENT: Layout(
        "oddflow_incidents",
        ("field", "state", "nth"),
        ("id", "start", "end", "kind", "cause", "peak_score", "text", "open_delta", "severity"),
    ),
}


def quoted(name: str) -> str:
    """An InfluxQL identifier."""
    return '"' + name.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n") + '"'


def literal(text: str) -> str:
    """An InfluxQL string."""
    return "'" + text.replace("\\", "\\\\").replace("'", "\\'").replace("\n", "\\n") + "'"


def is_writable(text: str) -> bool:
    """Whether a query can hold this text. InfluxQL has no escape for these characters."""
    return not ("\r" in text or "\0" in text)
