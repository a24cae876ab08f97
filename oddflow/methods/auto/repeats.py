"""Frozen values: a run of equal readings far longer than this series' usual ones."""

from typing import Any

from oddflow.methods.auto.state import part

STUCK_BASE = 16.0  # Repeats allowed to any series,
STUCK_MARGIN = 5.6  # plus this many times its longest ordinary run.
REPEAT_FADE = 0.023  # Of that longest run, with each later one.
PACE_WEIGHT = 0.21  # A repeat counts for more by this, for each step of resolution the series was moving by,
MOST_WEIGHT = 3.0  # up to this.
FELL = 0.4  # The share of repeats allowed to a value that began as an outlier.
FEWEST_CHANGES = 8  # A series that has changed less often is a constant or a setting.
NATURAL_REST = 86_400  # Seconds for which a series may stay at a natural bound that it reached smoothly.


@part
def _is_bound(value: float) -> bool:
    """Power at night, rain, a valve, humidity in fog."""
    return value == 0 or value == 100


@part
def _score(series: Any) -> float:
    if series.changes < FEWEST_CHANGES:
        return 0.0
    usual = series.longest_repeat
    if series.previous == series.rest_value:
        usual = max(usual, series.rest_repeats)
    allowed = (STUCK_BASE + STUCK_MARGIN * usual) * (1 + 16 / series.changes) / series.repeat_weight
    if series.fell_to_rest:
        allowed *= FELL
    elif _is_bound(series.previous):
        allowed = max(allowed, min(NATURAL_REST / series.interval, 2000))
    return series.repeats / max(allowed, 3.5, 1.5 * usual)


@part
def count_repeat(series: Any) -> float:
    """The score of one more equal reading."""
    if series.repeats == 0:
        series.fell_to_rest = series.since_outlier == 0
        series.repeat_weight = min(1 + PACE_WEIGHT * series.pace / (series.resolution + 1e-30), MOST_WEIGHT)
    series.repeats = min(series.repeats + 1, 2**30)
    return _score(series)


@part
def end_repeats(series: Any, by_one_step: bool) -> None:
    """Learn from the run that a new value ends: a plateau of a coarse sensor, a value to rest at, or a fault."""
    repeats, value = series.repeats, series.previous
    if repeats == 0:
        return
    stuck, restful = _score(series) > 1, _is_bound(value) or series.changes == 0
    if value == series.rest_value:
        series.rest_repeats = max(series.rest_repeats, repeats)
    elif stuck or (restful and repeats > series.rest_repeats):
        # Any other value must freeze twice before it counts as a place of rest.
        series.rest_value, series.rest_repeats = value, repeats if restful else 0
    if by_one_step or not (stuck or value == series.rest_value):
        ordinary = min(repeats, 8 + 4 * series.longest_repeat) if stuck else repeats
        series.longest_repeat = max(series.longest_repeat * (1 - REPEAT_FADE), ordinary)
    series.repeats = 0
