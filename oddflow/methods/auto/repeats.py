"""Frozen values: a run of equal readings far longer than this series' usual ones."""

from typing import Any

from oddflow.methods.auto.state import part

PACE_WEIGHT = 0.48
MOST_WEIGHT = 3.0
STUCK_BASE = 9.0
STUCK_MARGIN = 4.8
NATURAL_REST = 86_400  # Seconds for which a series may stay at a natural bound that it reached smoothly.


@part
def _is_bound(value: float) -> bool:
    """Power at night, rain, a valve, humidity in fog."""
    return value == 0 or value == 100


@part
def _allowed_repeats(series: Any) -> float:
    usual = series.longest_repeat
    if series.previous == series.rest_value:
        usual = max(usual, series.rest_repeats)
    allowed = (STUCK_BASE + STUCK_MARGIN * usual) * (1 + 16 / series.changes) / series.repeat_weight
    allowed = max(allowed, 2.5, 1.5 * usual)
    if _is_bound(series.previous) and not series.fell_to_rest:
        return max(allowed, min(NATURAL_REST / series.interval, 2000))
    return allowed


@part
def count_repeat(series: Any) -> float:
    """The score of one more equal reading. A series that has never varied cannot be stuck."""
    if series.repeats == 0:
        series.fell_to_rest = series.alarmed
        series.repeat_weight = min(1 + PACE_WEIGHT * series.pace / (series.resolution + 1e-30), MOST_WEIGHT)
    series.repeats = min(series.repeats + 1, 2**30)
    return series.repeats / _allowed_repeats(series) if series.changes > 0 else 0.0


@part
def end_repeats(series: Any, by_one_step: bool) -> None:
    """Learn from a run that is over: a plateau of a coarse sensor, a value to rest at, or a fault."""
    repeats, value = series.repeats, series.previous
    stuck = series.changes > 0 and repeats > _allowed_repeats(series)
    if value == series.rest_value:
        series.rest_repeats = max(series.rest_repeats, repeats)
    elif stuck or (_is_bound(value) and repeats > series.rest_repeats):
        series.rest_value, series.rest_repeats = value, repeats if _is_bound(value) else 0
    if by_one_step or not (stuck or value == series.rest_value):
        series.longest_repeat = max(
            series.longest_repeat * 0.998, min(repeats, 8 + 4 * series.longest_repeat) if stuck else repeats
        )
    series.repeats = 0
