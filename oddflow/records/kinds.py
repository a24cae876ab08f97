"""The kinds of record and their public columns."""

from enum import IntEnum, StrEnum


class Kind(StrEnum):
    READING = "reading"
    VERDICT = "verdict"
    CHANGE = "change"
    PREDICTION = "prediction"
    INCIDENT = "incident"


class Mark(IntEnum):
    """A verdict's `kind`, as kernels write it. Stored state holds these numbers: only append."""

    NONE = 0
    SPIKE = 1
    SHIFT = 2
    NOISE = 3
    PATTERN = 4
    STUCK = 5
    GAP = 6
    INVALID = 7
    LATE = 8
    DUPLICATE = 9
    DRIFT = 10
    RULE = 11


class Cause(IntEnum):
    UNKNOWN = 0
    SENSOR = 1
    PROCESS = 2


class Severity(IntEnum):
    """Whether a person should be disturbed: not at all, today, or now."""

    UNKNOWN = 0
    INFO = 1
    WARNING = 2
    CRITICAL = 3


RESULTS = frozenset(Kind) - {Kind.READING}

COLUMNS: dict[Kind, tuple[str, ...]] = {
    Kind.READING: ("time", "sensor", "field", "value"),
    Kind.VERDICT: (
        "time",
        "sensor",
        "field",
        "value",
        "expected",
        "lower",
        "upper",
        "score",
        "outlier",
        "kind",
    ),
    Kind.CHANGE: ("time", "sensor", "distance"),
    Kind.PREDICTION: ("time", "sensor", "field", "target_time", "probability", "warning"),
    Kind.INCIDENT: (
        *("time", "id", "state", "sensor", "field", "start", "end"),
        *("kind", "cause", "peak_score", "text", "severity"),
    ),
}
# What the predictors of wear add to a prediction.
FURTHER_COLUMNS = ("earliest", "latest", "value", "limit", "outcome", "lead_seconds")
TIME_COLUMNS = frozenset({"time", "target_time", "start", "end", "earliest", "latest"})
