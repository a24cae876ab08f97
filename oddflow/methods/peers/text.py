"""Says what kind of fault a member has, and how large it is."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from oddflow.methods.incidents.text import number
from oddflow.records.compiled import Array
from oddflow.records.times import SECOND

# A change of gain, or a growth, is named if its part in the residual is at least this share of the mean residual.
GAIN_SHARE, GROWTH_SHARE = 0.5, 0.12


def describe(
    field: str, unit: str, products: Array, level: float, neighbours: int, since: str, days: float
) -> str:
    """The sentence of a fault, from a regression of its residual on the expected value and on time.

    `products` are those of `EVIDENCE`, `level` is the series' usual value, and the fault is `days` old.
    """
    count = products[0, 0]
    means = products[0, 1:] / count
    covariance = products[1:, 1:] / count - np.outer(means, means)
    spreads = np.sqrt(np.maximum(np.diag(covariance)[:2], 0))
    scales = np.where(spreads > 0, spreads, 1.0)
    effects = np.linalg.lstsq(covariance[:2, :2] / np.outer(scales, scales), covariance[:2, 2] / scales)[0]
    (gain, growth), offset = effects / scales, means[2]
    chance = np.sqrt(max(covariance[2, 2] - effects @ (covariance[:2, 2] / scales), 0) / count)
    peers = f"its {neighbours:,} neighbour{'s' * (neighbours != 1)} since {since}"

    if abs(effects[0]) > GAIN_SHARE * abs(offset):
        expected = level + means[0]
        if abs(offset - gain * expected) < 0.5 * abs(offset):
            return f"{field} has read {abs(offset / expected):.0%} {_side(offset)} {peers}: its gain is off."
        more = "more" if gain > 0 else "less"
        return f"{field} has varied {abs(gain):.0%} {more} than {peers}: its gain is off."
    if effects[1] * np.sign(offset) > max(GROWTH_SHARE * abs(offset), 3 * chance):
        now = offset + growth * (days - means[1])
        return f"{field} has read {_size(now)}{unit} {_side(now)} {peers}, growing {_size(growth)} a day."
    return f"{field} has read {_size(offset)}{unit} {_side(offset)} {peers}: a steady offset."


def day_of(time: int, zone: ZoneInfo) -> str:
    moment = datetime.fromtimestamp(time // SECOND, zone)
    return f"{moment.day} {moment:%B}"


def _size(value: float) -> str:
    return number(abs(value), 2)


def _side(value: float) -> str:
    return "above" if value > 0 else "below"
