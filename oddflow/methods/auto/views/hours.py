"""Each hour's largest forecast errors: what came twice at one time of day, such as a daily job, may come again."""

from typing import Any

from oddflow.records.compiled import kernel_helper, record
from oddflow.records.times import DAY, HOUR

HOURS = 24
KEEP = 0.9  # The share of an hour's largest errors that is left a day later.
MARGIN = 1.3

HOURLY_ERRORS = record(hour="i4", peak="f4", allowance="f4", first=("f4", HOURS), second=("f4", HOURS))


@kernel_helper
def allowance(hours: Any, local: int) -> float:
    """The error that is allowed at this local time, whatever the limit."""
    # Hours start a quarter early, so that jobs which run on the hour fall well inside one.
    hour = (local + HOUR // 4) % DAY // HOUR
    if hour != hours.hour:
        old = hours.hour
        first, second = hours.first[old] * KEEP, hours.second[old] * KEEP
        hours.first[old], hours.second[old] = max(first, hours.peak), max(second, min(first, hours.peak))
        hours.hour, hours.peak, hours.allowance = hour, 0, MARGIN * hours.second[hour]
    return float(hours.allowance)
