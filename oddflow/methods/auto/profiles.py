"""Daily and weekly profiles: values at evenly spaced local times, joined by straight lines."""

import math
from typing import Any

from oddflow.methods.auto.state import part

HOUR_KEEP = 0.93  # The share of an hour's largest errors that is left a day later.


@part
def profile_at(profile: Any, position: float) -> float:
    """The profile at `position`, counted in nodes; NaN where it has not been learnt."""
    left = int(position)
    right = left + 1 if left + 1 < len(profile) else 0
    share = position - left
    value = profile[left] + share * (profile[right] - profile[left])
    if math.isnan(value):
        return profile[left] if share < 0.5 else profile[right]
    return value


@part
def learn_profile(profile: Any, cursor: Any, position: float, value: float, miss: float, rate: float) -> None:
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
def enter_hour(series: Any, hour: int) -> None:
    """Keep each hour's two largest errors: what came twice at this time of day may come again."""
    old = series.hour
    first, second = series.hour_first[old] * HOUR_KEEP, series.hour_second[old] * HOUR_KEEP
    series.hour_first[old] = max(first, series.hour_peak)
    series.hour_second[old] = max(second, min(first, series.hour_peak))
    series.hour, series.hour_peak = hour, 0
    series.hour_allowance = series.hour_second[hour]
