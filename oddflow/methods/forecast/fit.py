"""From a training window to the forecasters, their first bands, and the clusters that stand for the process."""

import math

import numpy as np
import polars as pl

from oddflow.methods.forecast import networks
from oddflow.methods.forecast.kernel import CLUSTERS, FARTHEST_INPUT, SMOOTHING, calendar
from oddflow.methods.forecast.networks import INPUTS, masked_median
from oddflow.records.compiled import Array
from oddflow.records.times import DAY
from oddflow.specs.forecast import ForecastSettings

# A slot learns from at most this many of its latest readings, and with fewer than this it repeats the last one.
MOST_EXAMPLES, FEWEST_EXAMPLES = 256, 6
# A value is stuck once chance would repeat it so often only this rarely.
REPEAT_CHANCE = 1e-6
# A series that strays from its usual day by more errors than this, as the weather does, need not come back to it.
LOOSE = 7.0
# No measurement lies more usual ranges than this from the others.
FARTHEST = 1e6


def fit_day(
    values: Array, times: Array, settings: ForecastSettings, zone: str, seed: int
) -> dict[str, Array]:
    """Levels are relative to `centre`, and they and errors are in units of `scale`."""
    slots, weekend = calendar(times, zone, settings.slots)
    repeated = np.diff(values, prepend=np.nan) == 0
    low, centre, high = np.quantile(values[~_error_codes(values, repeated)], [0.05, 0.5, 0.95])
    scale = (high - low) / 3 or np.ptp(values) or abs(centre) or 1.0
    scaled = np.clip((values - centre) / scale, -FARTHEST, FARTHEST)
    pause = max(3 * float(np.quantile(np.diff(times), 0.9)), DAY / settings.slots)
    at, present = _by_slot(slots, np.diff(times, prepend=times[0]) <= pause, settings.slots)

    usual = _usual_day(scaled, slots, weekend, settings.slots)
    anchors = masked_median(scaled[at - 1], present)
    smooth = pl.Series(scaled).ewm_mean(alpha=SMOOTHING, adjust=False).to_numpy()
    last = scaled[at - 1]
    inputs = np.stack(
        [np.ones(at.shape), last - anchors[:, None], smooth[at - 1] - last, weekend[at]], axis=-1
    )
    inputs, targets = inputs.clip(-FARTHEST_INPUT, FARTHEST_INPUT), scaled[at] - last
    # As if each coefficient were known beforehand to be within about 1 of 0.
    penalty = max(float(np.quantile(np.abs(targets[present]), 0.68)) ** 2, 1e-6)
    usual_steps = np.take_along_axis(_usual(targets, weekend[at], present), weekend[at], axis=1)
    weights = networks.robust_weights(inputs, targets, usual_steps, present, penalty)
    trained = present.sum(axis=1) >= FEWEST_EXAMPLES
    taught = weights * trained[:, None]
    if settings.model == "evolving":
        linear, units, residuals = networks.evolving(inputs, targets, taught, penalty)
    else:
        linear, units, residuals = networks.constructive(
            inputs, targets, taught, penalty, np.random.default_rng(seed)
        )

    squares, mass = (weights * residuals**2).sum(axis=1), weights.sum(axis=1)
    freedom = np.maximum(mass - trained * (INPUTS + (units[:, :, INPUTS] != 0).sum(axis=1)), mass / 4)
    overall = squares.sum() / max(freedom.sum(), 1e-9)
    deviations = scaled - usual[slots, weekend]
    wander = float(np.quantile(np.abs(deviations), 0.8)) / 1.28  # the deviation, if they are normal
    straying = np.abs(deviations) > max(settings.alpha * math.sqrt(overall), 3 * wander)
    in_runs = _in_runs(straying & ~repeated, settings.run_length)
    whole_days = trained.mean() > 0.9 or times[-1] - times[0] > FEWEST_EXAMPLES * DAY
    summary = {
        "centre": centre,
        "scale": scale,
        "lowest": 3 * low - 2 * high,
        "highest": 3 * high - 2 * low,
        "pause": pause,
        "square": overall,
        "wander": wander if whole_days and wander <= LOOSE * math.sqrt(overall) else np.inf,
        "repeats": _allowed_repeats(repeated, times),
    }
    return {name: np.array(value) for name, value in summary.items()} | {
        "linear": linear,
        "hidden_units": units,
        "anchors": anchors,
        "usual": usual,
        "lags": _usual_day(smooth - scaled, slots, weekend, settings.slots),
        "squares": (squares + 2 * overall) / (freedom + 2),
        "clusters": _clusters(scaled[at], present, in_runs[at]),
    }


def _error_codes(values: Array, repeated: Array) -> Array:
    """Days of a code such as 3.4e38 would set a scale on which the real readings are all the same."""
    low, centre, high = np.quantile(values, [0.25, 0.5, 0.75])
    return repeated & (np.abs(values - centre) > FARTHEST * (high - low or np.inf))


def _by_slot(slots: Array, usable: Array, count: int) -> tuple[Array, Array]:
    """The positions of each slot's latest readings as a padded matrix, and which of them are real."""
    positions = 1 + np.flatnonzero(usable[1:])
    positions = positions[np.argsort(slots[positions], kind="stable")]
    totals = np.bincount(slots[positions], minlength=count)
    kept = np.minimum(totals, MOST_EXAMPLES)
    ranks = np.arange(kept.max())
    present = ranks < kept[:, None]
    return positions[((totals.cumsum() - kept)[:, None] + ranks) * present], present


def _usual(values: Array, weekend: Array, present: Array) -> Array:
    """Each slot's median on weekdays and at the weekend."""
    groups = [present & (weekend == kind) for kind in (0, 1)]
    return np.column_stack(
        [masked_median(values, np.where(g.any(axis=1)[:, None], g, present)) for g in groups]
    )


def _usual_day(values: Array, slots: Array, weekend: Array, count: int) -> Array:
    """`_usual` of all readings, those after a gap too. A slot that has none takes the nearest one's."""
    at, present = _by_slot(slots, np.ones(len(slots), np.bool_), count)
    seen = np.flatnonzero(present.any(axis=1))
    apart = np.abs(np.arange(count)[:, None] - seen)
    return _usual(values[at], weekend[at], present)[seen[np.minimum(apart, count - apart).argmin(axis=1)]]


def _run_lengths(mask: Array) -> Array:
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[1::2] - edges[::2]


def _in_runs(mask: Array, least: int) -> Array:
    lengths, found = _run_lengths(mask), mask.copy()
    found[mask] = np.repeat(lengths >= least, lengths)
    return found


def _allowed_repeats(repeated: Array, times: Array) -> float:
    """Twice the run that one day in five has, such as a night's zeros, or what chance allows if that is more."""
    if repeated.mean() > 0.9:
        return np.inf
    by_chance = math.log(REPEAT_CHANCE) / math.log(max(float(repeated.mean()), 0.01))
    days = np.unique(times // DAY, return_inverse=True)[1]
    lengths, longest = _run_lengths(repeated), np.zeros(days.max() + 1)
    np.maximum.at(longest, days[repeated], np.repeat(lengths, lengths))
    return max(by_chance, 2 * float(np.quantile(longest, 0.8)))


def _clusters(values: Array, present: Array, in_runs: Array) -> Array:
    """k-means in each slot. Per cluster: its centre, and the lowest and highest of its values in runs of outliers."""
    low, high = (sign * np.where(present, sign * values, -FARTHEST).max(axis=1) for sign in (-1, 1))
    centres = np.linspace(low, high, CLUSTERS, axis=1)
    for _ in range(10):
        nearest = np.abs(values[..., None] - centres[:, None]).argmin(axis=-1)
        members = (nearest[..., None] == np.arange(CLUSTERS)) & present[..., None]
        sizes = members.sum(axis=1)
        centres = np.where(sizes, (members * values[..., None]).sum(axis=1) / np.maximum(sizes, 1), centres)
    marked = members & in_runs[..., None]
    lowest = np.where(marked, values[..., None], np.inf).min(axis=1)
    return np.stack([centres, lowest, np.where(marked, values[..., None], -np.inf).max(axis=1)], axis=-1)
