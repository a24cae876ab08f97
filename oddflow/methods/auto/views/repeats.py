"""Frozen values: a run of equal readings far longer than this series' usual ones."""

from typing import Any

from oddflow.records.compiled import kernel_helper, record

REPEATS = record(
    rest_value="f8",  # a value at which the series is known to stay
    count="i4",
    longest="f4",  # of its ordinary runs
    rest_count="f4",
    weight="f4",
    pace="f4",  # the size of its latest changes
    frozen="?",
    fell="?",  # the current run began with an outlier
)

BASE = 24.0  # Repeats allowed to any series,
MARGIN = 4.5  # plus this many times its longest ordinary run.
FADE = 0.004  # Of that longest run, with each later one.
PACE_WEIGHT = 0.21  # A repeat counts for more by this, for each step of resolution the series was moving by,
MOST_WEIGHT = 3.0  # up to this.
FELL = 0.4  # The share of repeats allowed to a value that began as an outlier.
FEWEST_CHANGES = 8  # A series that has changed less often is a constant or a setting.
NATURAL_REST = 86_400  # Seconds for which a series may stay at a natural bound that it reached smoothly.


@kernel_helper
def _is_bound(value: float) -> bool:
    """Power at night, rain, a valve, humidity in fog."""
    return value == 0 or value == 100


@kernel_helper
def _score(repeats: Any, scale: Any) -> float:
    if scale.changes < FEWEST_CHANGES:
        return 0.0
    usual = repeats.longest
    if scale.previous == repeats.rest_value:
        usual = max(usual, repeats.rest_count)
    allowed = (BASE + MARGIN * usual) * (1 + 16 / scale.changes) / repeats.weight
    if repeats.fell:
        allowed *= FELL
    elif _is_bound(scale.previous):
        allowed = max(allowed, min(NATURAL_REST / scale.interval, 2000))
    return float(repeats.count / max(allowed, 3.5, 1.5 * usual))


@kernel_helper
def count_repeat(repeats: Any, scale: Any, after_outlier: bool) -> float:
    """The score of one more equal reading."""
    if repeats.count == 0:
        repeats.fell = after_outlier
        repeats.weight = min(1 + PACE_WEIGHT * repeats.pace / (scale.resolution + 1e-30), MOST_WEIGHT)
    repeats.count = min(repeats.count + 1, 2**30)
    return _score(repeats, scale)


@kernel_helper
def end_repeats(repeats: Any, scale: Any, change: float) -> None:
    """Learn from the run that a new value ends: a plateau of a coarse sensor, a value to rest at, or a fault."""
    count, value = repeats.count, scale.previous
    repeats.pace += 0.3 * (min(change, 1e3 * scale.resolution) - repeats.pace)
    if count == 0:
        return
    stuck, restful = _score(repeats, scale) > 1, _is_bound(value) or scale.changes == 0
    if value == repeats.rest_value:
        repeats.rest_count = max(repeats.rest_count, count)
    elif stuck or (restful and count > repeats.rest_count):
        # Any other value must freeze twice before it counts as a place of rest.
        repeats.rest_value, repeats.rest_count = value, count if restful else 0
    if change < 1.5 * scale.resolution or not (stuck or value == repeats.rest_value):
        ordinary = min(count, 8 + 4 * repeats.longest) if stuck else count
        repeats.longest = max(repeats.longest * (1 - FADE), ordinary)
    repeats.count = 0
