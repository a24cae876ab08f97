"""What `detect.auto` remembers about one series.

Values are kept as (value - origin) / unit, so that tiny and huge series fit in single precision. Fields that
every reading touches come first, so they share few cache lines. All zeros is a series that has seen nothing.
"""

from typing import Any, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from oddflow.records.compiled import F
from oddflow.records.times import DAY, WEEK

BLOCK = 16  # Readings between updates of the limits.
SEED = 9  # Readings from which origin and unit are taken.
WARM_UP = 50  # Readings that get no score.
EXPERTS = 8
KNOWN_LEVELS = 3
DAY_NODES, WEEK_NODES, HOURS = 48, 168, 24

# Views judged by an envelope around all they have shown.
VIEWS = 8
LEVEL, FAST, MEDIUM, SLOW, DAILY, WEEKLY, SPREAD, MOVE = range(VIEWS)
# Views of the forecast's error, judged by the tail of their peaks.
TAILS = 2
SURPRISE, NOISE = range(TAILS)


def part(function: F) -> F:
    """Compile a function that only kernels call. It takes records and numbers, and allocates nothing."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(F, numba.njit(error_model="numpy", fastmath={"nsz", "contract"}, **options)(function))


def record(**fields: Any) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


_CURSOR = record(node="i2", closed_node="i2", count="f4", total="f4", closed_value="f4", laps="f4")
_LEVEL = record(value="f8", entry="f8", left_at="i8", scale="f4", dwell="f4", visits="f4")
TAIL = record(centre="f4", width="f4", record="f4", blocks="f4", strays="f4", stray_size="f4", straying="?")
_PER_VIEW = ("f4", VIEWS)

SERIES = record(
    count="i8",
    time="i8",
    origin="f8",
    unit="f8",
    previous="f8",  # The last value as it came; `value` is that scaled, and `last` also cleaned of spikes.
    value="f8",
    last="f8",
    before_last="f8",
    quick="f8",
    calm="f8",
    trend_level="f8",
    trend="f4",
    last_daily="f4",
    daily_offset="f4",
    weekly_offset="f4",
    interval="f4",
    resolution="f4",
    scale="f4",
    recent_scale="f4",
    last_error="f4",
    pace="f4",
    noise="f4",
    quick_noise="f4",
    age="f4",  # Readings since the start or the last restart.
    repeats="i4",
    longest_repeat="f4",
    changes="f4",
    run="i2",  # Consecutive readings outside the band, negative if below it.
    hour="i1",
    since_outlier="i2",
    hour_peak="f4",
    hour_allowance="f4",
    tail_peak=("f4", TAILS),
    tail_limit=("f4", TAILS),
    day_cursor=_CURSOR,
    week_cursor=_CURSOR,
    errors=("f4", EXPERTS),
    views=_PER_VIEW,
    block_high=_PER_VIEW,
    block_low=_PER_VIEW,
    centre=_PER_VIEW,
    per_high=_PER_VIEW,  # One over the distance from the centre to the limit; 0 while the view is off.
    per_low=_PER_VIEW,
    reach="f4",
    # Touched once a block, or more rarely.
    high=_PER_VIEW,
    low=_PER_VIEW,
    recent_high=_PER_VIEW,
    recent_low=_PER_VIEW,
    swing=_PER_VIEW,
    roam=_PER_VIEW,
    blocks=_PER_VIEW,
    tails=(TAIL, TAILS),
    rest_value="f8",
    rest_repeats="f4",
    fell_to_rest="?",
    repeat_weight="f4",
    here=_LEVEL,
    views_before=_PER_VIEW,  # As they were when the series last changed its level.
    levels=(_LEVEL, KNOWN_LEVELS),
    first=("f8", SEED),
    hour_first=("f4", HOURS),
    hour_second=("f4", HOURS),
    day=("f4", DAY_NODES),
    week=("f4", WEEK_NODES),
)

_HOT_BYTES, _DAY_AT, _WEEK_AT = (SERIES.fields[name][1] for name in ("high", "day", "week"))  # type: ignore[index]


@part
def positions(local: int) -> tuple[float, float]:
    """Where a local time lies in the daily and the weekly profile, in nodes."""
    return local % DAY * (DAY_NODES * (1 - 1e-12) / DAY), local % WEEK * (WEEK_NODES * (1 - 1e-12) / WEEK)


@intrinsic
def _prefetch_byte(typing: Any, series: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        word, byte = ir.IntType(32), ir.IntType(8).as_pointer()
        function = builder.module.declare_intrinsic(
            "llvm.prefetch", [byte], ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        )
        address = builder.gep(builder.bitcast(arguments[0], byte), [arguments[1]])
        builder.call(
            function, [address, word(1), word(3), word(1)]
        )  # For writing, into every cache, as data.

    return numba.void(series, numba.int64), generate


@part
def prefetch(series: Any, local: int) -> None:
    """Start loading what a reading at this time will touch: in a large fleet none of it is in the cache."""
    for offset in range(0, _HOT_BYTES + 63, 64):
        _prefetch_byte(series, offset)
    day, week = positions(local)
    _prefetch_byte(series, _DAY_AT + 4 * int(day))
    _prefetch_byte(series, _WEEK_AT + 4 * int(week))
