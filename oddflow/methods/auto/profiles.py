"""Daily and weekly profiles: values at evenly spaced local times, joined by straight lines."""

import math
from typing import Any

from oddflow.methods.auto.state import DAY_NODES, HOURS, part, positions

DAY_RATE = 0.16
WEEK_RATE = 0.2
HOUR_KEEP = 0.93  # The share of an hour's largest errors that is left a day later.


@part
def _value_at(profile: Any, position: float) -> float:
    """The profile at `position`, counted in nodes; NaN where it has not been learnt."""
    left = int(position)
    right = left + 1 if left + 1 < len(profile) else 0
    share = position - left
    value = profile[left] + share * (profile[right] - profile[left])
    if math.isnan(value):
        return profile[left] if share < 0.5 else profile[right]
    return value


@part
def _correct(profile: Any, cursor: Any, position: float, value: float, miss: float, rate: float) -> None:
    """Collect what the profile missed around the nearest node.

    A node is corrected only once the next is over too, so the profile that judges a reading holds nothing
    from the same day or week.
    """
    node = int(position + 0.5)
    if node == len(profile):
        node = 0
    if node != cursor.node and cursor.count > 0:
        if cursor.laps > 0:
            profile[cursor.closed_node] = cursor.closed_value
        mean = cursor.total / cursor.count
        if not math.isnan(profile[cursor.node]):
            mean = profile[cursor.node] + max(rate, 1 / (1 + cursor.laps)) * mean
        cursor.closed_node, cursor.closed_value = cursor.node, mean
        cursor.laps += (node - cursor.node) % len(profile) / len(profile)
        cursor.total = cursor.count = 0
    cursor.node = node
    cursor.count += 1
    cursor.total += value if math.isnan(profile[node]) else miss


@part
def _enter_hour(series: Any, hour: int) -> None:
    """Keep each hour's two largest errors: what came twice at this time of day may come again."""
    old = series.hour
    first, second = series.hour_first[old] * HOUR_KEEP, series.hour_second[old] * HOUR_KEEP
    series.hour_first[old] = max(first, series.hour_peak)
    series.hour_second[old] = max(second, min(first, series.hour_peak))
    series.hour, series.hour_peak = hour, 0
    series.hour_allowance = series.hour_second[hour]


@part
def look_up(series: Any, local: int) -> tuple[float, float]:
    """Both profiles at this local time. Also brings `hour_allowance` up to date."""
    day, week = positions(local)
    # Hours start a quarter early, so that jobs which run on the hour fall well inside one.
    hour = int(day * HOURS / DAY_NODES + 0.25) % HOURS
    if hour != series.hour:
        _enter_hour(series, hour)
    return _value_at(series.day, day), _value_at(series.week, week)


@part
def learn_profiles(series: Any, local: int, daily: float, weekly: float, most: float) -> None:
    """Learn the last value, which counts as at most `most` away from each profile."""
    day, week = positions(local)
    value = series.last
    _correct(series.day, series.day_cursor, day, value, min(max(value - daily, -most), most), DAY_RATE)
    _correct(series.week, series.week_cursor, week, value, min(max(value - weekly, -most), most), WEEK_RATE)
