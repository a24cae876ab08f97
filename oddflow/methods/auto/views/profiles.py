"""Daily and weekly profiles: values at evenly spaced local times, joined by straight lines."""

import math
from typing import Any

from oddflow.records.compiled import kernel_helper, record

_PROGRESS = {
    "node": "i2",
    "closed_node": "i2",
    "count": "f4",
    "total": "f4",
    "closed_value": "f4",
    "laps": "f4",
    "miss": "f4",  # the usual size of its error
}
DAY_PROFILE = record(**_PROGRESS, nodes=("f4", 48))
WEEK_PROFILE = record(**_PROGRESS, nodes=("f4", 168))

DAY_RATE = 0.3
WEEK_RATE = 0.25


@kernel_helper
def clear(profile: Any) -> None:
    profile.count = profile.total = profile.laps = profile.miss = 0
    for node in range(len(profile.nodes)):
        profile.nodes[node] = math.nan


@kernel_helper
def position(profile: Any, local: int, period: int) -> float:
    """Where a local time lies in the profile, counted in nodes."""
    return local % period * (len(profile.nodes) * (1 - 1e-12) / period)


@kernel_helper
def value_at(profile: Any, place: float) -> float:
    """NaN where the profile has not been learnt."""
    nodes, left = profile.nodes, int(place)
    right = left + 1 if left + 1 < len(nodes) else 0
    share = place - left
    value = nodes[left] + share * (nodes[right] - nodes[left])
    if math.isnan(value):
        return float(nodes[left] if share < 0.5 else nodes[right])
    return float(value)


@kernel_helper
def correct(profile: Any, place: float, value: float, miss: float, rate: float) -> None:
    """Collect what the profile missed around the nearest node.

    A node is corrected only once the next is over too, so the profile that judges a reading holds nothing
    from the same day or week.
    """
    nodes, node = profile.nodes, int(place + 0.5)
    if node == len(nodes):
        node = 0
    if node != profile.node and profile.count > 0:
        if profile.laps > 0:
            nodes[profile.closed_node] = profile.closed_value
        mean = profile.total / profile.count
        if not math.isnan(nodes[profile.node]):
            mean = nodes[profile.node] + max(rate, 1 / (1 + profile.laps)) * mean
        profile.closed_node, profile.closed_value = profile.node, mean
        profile.laps += (node - profile.node) % len(nodes) / len(nodes)
        profile.total = profile.count = 0
    profile.node = node
    profile.count += 1
    profile.total += value if math.isnan(nodes[node]) else miss
