"""One reading's result while it is being made, in the series' own units."""

from typing import Any

from oddflow.methods.auto.parameters import VIEW_NAMES
from oddflow.records.compiled import kernel_helper, record
from oddflow.records.kinds import Mark

VERDICT = record(
    x="f8",  # the number that is judged
    clean="f8",  # the same, or its forecast if it is a lone outlier
    offset="f8",  # with `factor`, what turns such numbers into the sensor's units
    factor="f8",
    floor="f8",  # the sensor's resolution
    expected="f8",
    lower="f8",  # the band is `width` wider on each side
    upper="f8",
    width="f8",
    daily="f8",  # the daily profile at this time
    beyond="f8",  # spans outside the settled range
    score="f8",
    source="u1",  # the view that the score is from
    mark="u1",
    severity="u1",
    cause="u1",
    accepted="?",
    holds="?",
)

SPIKE, SHIFT, NOISY, PATTERN, STUCK, GAP = range(Mark.SPIKE, Mark.INVALID)

# All that can flag a reading, and the kind of outlier that each gives. Stored state holds their places.
SOURCES = (*VIEW_NAMES, "repeats", "spells", "range", "sentinel", "reset", "baseline")
REPEATS, SPELLS, RANGE, SENTINEL, RESET, BASELINE = range(len(VIEW_NAMES), len(SOURCES))
_MARKS = (SPIKE, NOISY, PATTERN, SHIFT, PATTERN, PATTERN, SPIKE, STUCK, PATTERN, SHIFT, SPIKE, SPIKE, SHIFT)


@kernel_helper
def offer(verdict: Any, source: int, score: float) -> None:
    """The highest score counts, and an outlier is of the kind of the first view that flags it."""
    if score > verdict.score:
        if verdict.score <= 1:
            verdict.source, verdict.mark = source, _MARKS[source]
        verdict.score = score
