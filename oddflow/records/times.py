"""Times are integer nanoseconds since 1970, UTC."""

import re
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal

MILLISECOND = 1_000_000
SECOND = 1000 * MILLISECOND
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY

# Before and after every reading, with room for a difference to fit 64 bits.
MIN_TIME = -(2**62) + 1
NEVER = 2**62
DAWN = MIN_TIME  # its former name, which plugins may use

_UNITS = {"w": WEEK, "d": DAY, "h": HOUR, "ms": MILLISECOND, "m": MINUTE, "s": SECOND, "us": 1000, "ns": 1}
_PART = re.compile(rf"(\d+(?:\.\d+)?)\s*({'|'.join(_UNITS)})\s*")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def parse_duration(text: str) -> int:
    text = text.strip()
    if text == "0":
        return 0
    if not text or _PART.sub("", text):
        raise ValueError("must be a duration such as 500ms, 30s, 5m, 1h30m, 7d or 2w")
    total = sum(int(Decimal(amount) * _UNITS[unit]) for amount, unit in _PART.findall(text))
    if total > 36500 * DAY:
        raise ValueError("must be at most 100 years")
    return total


def format_duration(nanoseconds: int) -> str:
    """The text with the largest whole unit, which `parse_duration` reads back."""
    for unit, size in sorted(_UNITS.items(), key=lambda item: -item[1]):
        if nanoseconds and nanoseconds % size == 0:
            return f"{nanoseconds // size}{unit}"
    return "0s"


def rough_duration(nanoseconds: int) -> str:
    """A duration as people say it."""
    for size, unit in ((DAY, "days"), (HOUR, "h"), (MINUTE, "min")):
        if nanoseconds >= 2 * size:
            return f"{nanoseconds / size:.0f} {unit}"
    return f"{nanoseconds / SECOND:.3g} s" if nanoseconds >= SECOND else f"{nanoseconds / MILLISECOND:.3g} ms"


def parse_moment(text: str, now: int, zone: tzinfo = UTC) -> int:
    """`now`, an offset from it such as `-7d`, or a date and time, which is in `zone` unless it names one."""
    text = text.strip()
    if text == "now":
        return now
    if text[:1] in ("-", "+"):
        return now + (-1 if text[0] == "-" else 1) * parse_duration(text[1:])
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(
            "must be now, an offset such as -7d, or a time such as 2025-03-01T12:00:00Z"
        ) from None
    since = (moment if moment.tzinfo else moment.replace(tzinfo=zone)) - _EPOCH
    nanoseconds = since // timedelta(microseconds=1) * 1000
    if not MIN_TIME < nanoseconds < NEVER:
        raise ValueError("must lie between the years 1824 and 2115")
    return nanoseconds


def format_moment(nanoseconds: int) -> str:
    """RFC 3339 to the second, for messages."""
    return (_EPOCH + timedelta(seconds=nanoseconds // SECOND)).strftime("%Y-%m-%dT%H:%M:%SZ")
