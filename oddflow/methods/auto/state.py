"""What `detect.auto` remembers about one series.

Values are kept as (value - origin) / unit, so that tiny and huge series fit in single precision. Fields that
every reading touches come first, so they share few cache lines. All zeros is a series that has seen nothing.
"""

import numpy as np
from numba import njit

BLOCK = 16  # Readings between updates of the limits.
EXPERTS = 8
LEVEL, FAST, MEDIUM, SLOW, DAILY, WEEKLY, SPREAD, MOVE = range(8)
VIEWS = 8
SURPRISE, NOISE = range(2)
DAY_NODES, WEEK_NODES, HOURS = 48, 168, 24
KNOWN_LEVELS = 3

NORMAL, SPIKE, SHIFT, NOISY, PATTERN, STUCK, GAP = range(7)

compiled = njit(cache=True, error_model="numpy", fastmath={"nsz", "arcp", "reassoc"}, _nrt=False)

_CURSOR = np.dtype(
    [
        ("node", "i4"),
        ("count", "f4"),
        ("total", "f4"),
        ("closed_node", "i4"),
        ("closed_mean", "f4"),
        ("laps", "f4"),
    ]
)
_TAIL = np.dtype(
    [
        ("centre", "f4"),
        ("width", "f4"),
        ("record", "f4"),
        ("blocks", "f4"),
        ("strays", "f4"),
        ("stray_size", "f4"),
        ("straying", "f4"),
    ]
)
_LEVEL = np.dtype(
    [("value", "f8"), ("entry", "f8"), ("left_at", "i8"), ("scale", "f4"), ("dwell", "f4"), ("visits", "f4")],
    align=True,
)

SERIES = np.dtype(
    [
        ("count", "i8"),
        ("time", "i8"),
        ("origin", "f8"),
        ("unit", "f8"),
        ("previous", "f8"),
        ("last", "f8"),
        ("before_last", "f8"),
        ("quick", "f8"),
        ("calm", "f8"),
        ("trend_level", "f8"),
        ("trend", "f4"),
        ("last_daily", "f4"),
        ("daily_offset", "f4"),
        ("weekly_offset", "f4"),
        ("interval", "f4"),
        ("resolution", "f4"),
        ("scale", "f4"),
        ("recent_scale", "f4"),
        ("noise", "f4"),
        ("repeats", "f4"),
        ("longest_repeat", "f4"),
        ("changes", "f4"),
        ("run", "i4"),
        ("hour", "i4"),
        ("hour_peak", "f4"),
        ("hour_allowance", "f4"),
        ("tail_peak", "f4", 2),
        ("tail_limit", "f4", 2),
        ("day_cursor", _CURSOR),
        ("week_cursor", _CURSOR),
        ("errors", "f4", EXPERTS),
        ("views", "f4", VIEWS),
        ("block_high", "f4", VIEWS),
        ("block_low", "f4", VIEWS),
        ("centre", "f4", VIEWS),
        ("per_high", "f4", VIEWS),
        ("per_low", "f4", VIEWS),
        # Touched once a block, or more rarely.
        ("high", "f4", VIEWS),
        ("low", "f4", VIEWS),
        ("recent_high", "f4", VIEWS),
        ("recent_low", "f4", VIEWS),
        ("swing", "f4", VIEWS),
        ("roam", "f4", VIEWS),
        ("blocks", "f4", VIEWS),
        ("tails", _TAIL, 2),
        ("rest_value", "f8"),
        ("rest_repeats", "f4"),
        ("arrived_at", "i8"),
        ("here", _LEVEL),
        ("levels", _LEVEL, KNOWN_LEVELS),
        ("hour_first", "f4", HOURS),
        ("hour_second", "f4", HOURS),
        ("first", "f8", 9),
        ("day", "f4", DAY_NODES),
        ("week", "f4", WEEK_NODES),
    ],
    align=True,
)
