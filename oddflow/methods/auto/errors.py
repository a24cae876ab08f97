"""How large the forecast's errors usually are, and how large they may be."""

from typing import Any

from oddflow.methods.auto.forecast import momentum
from oddflow.methods.auto.state import BLOCK, NOISE, SURPRISE, TAILS, WARM_UP, part
from oddflow.methods.auto.tails import update_tail

SCALE_RATE = 0.003
SCALE_CLIP = 8.4  # In scales: the most that one error counts for.
RECENT_RATE = 0.013
RECENT_SHARE = 0.95
NOISE_RATE = 0.04
QUICK_NOISE_RATE = 0.25
CALMED = 0.3  # A burst is over when the last few errors are down to this share of its own.
CALM = 1.0  # After a burst, the recent scale falls to within this many times the noise.
ALARMED_WEIGHT = 0.5  # Scales learn this much from an outlier,
OUTLIER_WEIGHT = 0.07  # and tails from a block that holds one.
LAST_SHARE = 0.2  # Large errors come in clusters: this share of the last one widens the band.
NEAR_MISS = 0.7  # Amid measuring noise, an error beyond this share of the band is a near miss,
SECOND_MISS = 0.6  # after which the band is narrower by this factor on that side.
LEAST_SCALE = 0.2  # Of the band's floor.

# A series with momentum makes large errors of its own, so its limits are wider by these shares.
PROCESS_MARGIN = 0.51
PROCESS_NOISE = 1.4
PROCESS_YOUTH = 10.0  # Blocks after which those shares are down to twice their final size.

# The shapes of the tails; see `update_tail`.
SURPRISE_WIDTH = 0.2
SURPRISE_LOW = 3.3
SURPRISE_HIGH = 4.0
NOISE_WIDTH = 0.14
NOISE_LOW = 4.5
NOISE_HIGH = 6.3


@part
def local_scale(series: Any, floor: float, stretch: float, error: float) -> float:
    """The size of error to expect now, `stretch` usual intervals after the last reading. Only the sign of
    `error` is used."""
    recent = series.recent_scale
    scale = recent + min((1 - RECENT_SHARE) * (series.scale - recent), recent)
    if series.run == 0:
        near_miss = abs(series.last_error) > NEAR_MISS * series.tail_limit[SURPRISE] * scale
        if near_miss and series.last_error * error > 0 and momentum(series) < 0.5:
            scale *= SECOND_MISS
        else:
            scale += LAST_SHARE * max(abs(series.last_error) - 2 * scale, 0.0)
    scale = max(scale, LEAST_SCALE * floor)
    if stretch > 2:
        scale += min((0.5 * stretch - 1) * scale, series.reach / series.tail_limit[SURPRISE])
    return scale


@part
def judge_noise(series: Any, size: float, floor: float) -> float:
    """Score the latest errors against the usual ones, and learn the size of one more."""
    series.noise += NOISE_RATE * (size - series.noise)
    series.quick_noise += QUICK_NOISE_RATE * (size - series.quick_noise)
    noise = series.noise / (series.scale + 0.2 * floor)
    series.tail_peak[NOISE] = max(series.tail_peak[NOISE], noise)

    suspect = (series.since_outlier == 0 or series.run != 0) and series.age > WARM_UP
    weight = ALARMED_WEIGHT if suspect else 1.0
    series.recent_scale += weight * max(RECENT_RATE, 1 / series.age) * (size - series.recent_scale)
    series.recent_scale = min(series.recent_scale, CALM * series.noise + series.scale)
    size = min(size, SCALE_CLIP * series.scale + floor)
    series.scale += weight * max(SCALE_RATE, 1 / series.age) * (size - series.scale)
    return noise / series.tail_limit[NOISE]


@part
def has_calmed(series: Any) -> bool:
    return series.noise > 2 * series.scale and series.quick_noise < CALMED * series.noise


@part
def update_error_limits(series: Any) -> None:
    shapes = ((0.9, SURPRISE_WIDTH, SURPRISE_LOW, SURPRISE_HIGH), (0.1, NOISE_WIDTH, NOISE_LOW, NOISE_HIGH))
    margins = (PROCESS_MARGIN, PROCESS_NOISE)
    process = momentum(series)
    # Amid measuring noise an outlier is a fault, and teaches little.
    faulty = series.since_outlier < BLOCK or series.tail_peak[SURPRISE] > series.tail_limit[SURPRISE]
    weight = OUTLIER_WEIGHT + (1 - OUTLIER_WEIGHT) * process if faulty else 1.0
    caution = process * (1 + PROCESS_YOUTH * BLOCK / series.age)
    for tail in range(TAILS):
        limit = update_tail(series.tails[tail], series.tail_peak[tail], weight, shapes[tail])
        series.tail_limit[tail] = limit * (1 + margins[tail] * caution)
