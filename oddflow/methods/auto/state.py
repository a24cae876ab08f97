"""What `detect.auto` remembers about one series. All zeros is a series that has seen nothing."""

from oddflow.methods.auto.parameters import SEED, SHAPE
from oddflow.methods.auto.scaling import SCALE
from oddflow.methods.auto.severity import CONCERN
from oddflow.methods.auto.signals import SIGNAL
from oddflow.methods.auto.tails import TAIL
from oddflow.methods.auto.views.extent import EXTENT
from oddflow.methods.auto.views.forecast import FORECASTER
from oddflow.methods.auto.views.hours import HOURLY_ERRORS
from oddflow.methods.auto.views.levels import LEVELS
from oddflow.methods.auto.views.profiles import DAY_PROFILE, WEEK_PROFILE
from oddflow.methods.auto.views.records import RECORDS
from oddflow.methods.auto.views.repeats import REPEATS
from oddflow.methods.auto.views.shape import SHAPES
from oddflow.methods.auto.views.spells import SPELLS
from oddflow.records.compiled import record

# What every reading touches comes first, so that it shares few cache lines.
SERIES = record(
    scale=SCALE,
    signal=SIGNAL,
    forecaster=FORECASTER,
    levels=LEVELS,
    records=RECORDS,
    repeats=REPEATS,
    spells=SPELLS,
    extent=EXTENT,
    concern=CONCERN,
    tails=(TAIL, SHAPE),
    day=DAY_PROFILE,
    hours=HOURLY_ERRORS,
    first=("f8", SEED),
)
# What `lean` does without.
BEYOND_LEAN = record(started="?", tails=(TAIL, 2), week=WEEK_PROFILE, shapes=(SHAPES, 2))

HOT_BYTES = int(SERIES.fields["hours"][1]) + 32  # type: ignore[index]
