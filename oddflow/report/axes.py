"""Round values and times to label a chart with. Positions are percentages."""

import math
from datetime import datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from oddflow.methods.incidents.text import number
from oddflow.records.times import DAY, HOUR, MINUTE, SECOND

_STEPS = [
    *(count * unit for unit in (SECOND, MINUTE) for count in (1, 2, 5, 10, 15, 30)),
    *(count * HOUR for count in (1, 2, 3, 6, 12)),
    *(count * DAY for count in (1, 2, 4, 7, 14)),
]
_MONTHS = (1, 2, 3, 6, 12, 24, 60, 120, 600, 1200)


class Tick(NamedTuple):
    position: float
    label: str


def local(time: int, zone: ZoneInfo) -> datetime:
    return datetime.fromtimestamp(time // SECOND, zone)


def value_ticks(bottom: float, top: float) -> list[Tick]:
    """Positions count from the top."""
    power = 10.0 ** math.floor(math.log10((top - bottom) / 5))
    step = next(power * factor for factor in (1, 2, 5, 10, 20) if (top - bottom) / (power * factor) <= 5.5)
    values = [index * step for index in range(math.ceil(bottom / step), math.floor(top / step) + 1)]
    return [Tick(100 * (top - value) / (top - bottom), number(value, 9)) for value in values]


def time_ticks(start: int, end: int, zone: ZoneInfo, most: int) -> list[Tick]:
    first, last = (local(time, zone).replace(tzinfo=None) for time in (start, end))
    step = next((step for step in _STEPS if (end - start) / step <= most), None)
    if step is None:
        months = next((count for count in _MONTHS if (end - start) / (30 * DAY * count) <= most), _MONTHS[-1])
        indices = range(first.year * 12 // months * months, last.year * 12 + 12, months)
        moments = [datetime(index // 12, index % 12 + 1, 1) for index in indices]
    else:
        size, midnight = timedelta(seconds=step // SECOND), first.replace(hour=0, minute=0, second=0)
        skipped = (first - midnight) // size
        moments = [midnight + index * size for index in range(skipped, skipped + most + 3)]
    ticks = {}
    for moment in moments:
        position = 100 * (moment.replace(tzinfo=zone).timestamp() * SECOND - start) / max(end - start, 1)
        if 0 <= position <= 100:
            ticks[position] = Tick(position, _time_label(moment, step))
    return list(ticks.values())


def _time_label(moment: datetime, step: int | None) -> str:
    if step is None:
        return f"{moment:%b %Y}"
    if not (moment.hour or moment.minute or moment.second):
        return f"{moment.day} {moment:%b}"
    return f"{moment:%H:%M:%S}" if step < MINUTE else f"{moment:%H:%M}"
