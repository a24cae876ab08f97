"""Fits a model with its limit, and runs models over the state arrays of a table."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from oddflow.errors import RunError
from oddflow.methods.bands.band import DUST
from oddflow.methods.detector import Readings, Scores
from oddflow.methods.dlstm.network import PROGRESS, follow, memory_size, weight_count, without_spikes
from oddflow.methods.fitted import Layout
from oddflow.node.base import EXITING
from oddflow.node.table import Table
from oddflow.records.compiled import Array
from oddflow.records.kinds import Mark
from oddflow.specs.dlstm import HELD_OUT, DlstmSettings

# The band's least half-width, as a share of the series' deviation.
LEAST_REACH = 0.01
# The limit is taken from at most this many series of a history.
MOST_CALIBRATED = 200
# A training reading is a fault if it lies this many times their range beyond the middle 98% of its series.
WILD = 3
# Cleared LSTMs need this many windows to find their place in the waveform. Errors until then are not judged.
LEAD_IN = 4


def model_layout(settings: DlstmSettings) -> Layout:
    return {
        "weights": (np.float32, (weight_count(settings.window, settings.predictors),)),
        "scaling": (np.float64, (2,)),  # mean and deviation
        "limit": (np.float64, ()),  # the median squared error, scaled, at which the score is 1
    }


def state_layout(settings: DlstmSettings) -> Layout:
    """In the order that `follow` takes."""
    return {
        "progress": (PROGRESS, ()),
        "window": (np.float64, (settings.window,)),
        "lstm": (np.float32, (memory_size(settings.window),)),
        "candidates": (np.float32, (settings.window, settings.predictors)),
        "errors": (np.float32, (settings.filter,)),
        "ordered_errors": (np.float32, (settings.filter,)),
    }


def declare(table: Table, layout: Layout) -> None:
    for name, (dtype, shape) in layout.items():
        table.declare(name, dtype, *shape)


def _without_wild(values: Array) -> Array:
    """One error code among the training readings would set the scale or the limit, and hide every change."""
    low, high = np.quantile(values, [0.01, 0.99], method="nearest")
    tame = np.flatnonzero((values >= low - WILD * (high - low)) & (values <= high + WILD * (high - low)))
    return np.interp(np.arange(len(values)), tame, values[tame])


def fit_model(series: Sequence[Array], settings: DlstmSettings, seed: int) -> dict[str, Array]:
    """Train on the start of each series, and take the limit from the rest."""
    series = [_without_wild(values) for values in series]
    starts = [values[: len(values) - len(values) // HELD_OUT] for values in series]
    mean = float(np.concatenate(starts).mean())
    local = [
        pl.Series(values).rolling_mean(2 * settings.window, min_samples=1).to_numpy() for values in starts
    ]
    centred = np.concatenate(starts) - (np.concatenate(local) if settings.relative else mean)
    # A fault in the history must not set the scale, and a constant has none of its own.
    deviation = np.clip(centred, *np.quantile(centred, [0.002, 0.998])).std()
    deviation = deviation if deviation > DUST * abs(mean) else abs(mean) or 1.0
    scaled = [without_spikes(np.clip((values - mean) / deviation, -1e12, 1e12), 1.0) for values in starts]
    from oddflow.methods.dlstm.training import train

    network = train(
        scaled, settings.window, settings.predictors, settings.steps, settings.relative, seed, EXITING.is_set
    )
    if EXITING.is_set():
        raise RunError("the process is exiting")
    weights = network.flat()
    scaling = np.array([mean, deviation])
    if not np.isfinite(weights).all():
        raise ValueError("the training diverged")

    def held_out_medians(values: Array, trained: int) -> Array:
        state = [np.zeros((1, *shape), dtype) for dtype, shape in state_layout(settings).values()]
        rows = np.zeros(len(values), np.int64)
        medians = _follow(weights[None], scaling[None], settings, 0, state, rows, rows, values)[1]
        return medians[trained + settings.filter - 1 :]

    pairs = list(zip(series, starts, strict=True))[:: -(-len(series) // MOST_CALIBRATED)]
    medians = np.concatenate([held_out_medians(values, len(start)) for values, start in pairs])
    steps = np.abs(np.concatenate([np.diff(values) for values in scaled]))
    resolution = min(steps[steps > 0].min(), 1.0) if steps.any() else 0.0
    limit = max(medians.mean() + settings.k * medians.std(), max(LEAST_REACH, resolution / 2) ** 2)
    return {"weights": weights, "scaling": scaling, "limit": np.array(limit)}


def _follow(
    weights: Array, scaling: Array, settings: DlstmSettings, settling: int, state: Sequence[Array],
    rows: Array, models: Array, values: Array,
) -> tuple[Array, Array]:  # fmt: skip
    progress, windows, memories, candidates, rings, ordered = state
    return follow(
        weights, scaling, settings.relative, settling, progress, windows, memories, candidates, rings, ordered,
        rows, models, values,
    )  # fmt: skip


def settling(settings: DlstmSettings) -> int:
    """The errors of the lead-in. Its first window has no candidates."""
    return (LEAD_IN - 1) * settings.window


def advance(
    settings: DlstmSettings, units: Table, models: Table, rows: Array, model_rows: Array, values: Array
) -> tuple[Array, Array]:
    """Take readings. Gives the nearest candidates and the running medians."""
    state = [units[name] for name in state_layout(settings)]
    return _follow(
        models["weights"], models["scaling"], settings, settling(settings), state, rows, model_rows, values
    )


def score(
    settings: DlstmSettings, units: Table, models: Table, readings: Readings, model_rows: Array
) -> Scores:
    """The band is where half of the last `filter` readings must lie. A model row of -1 is none."""
    expected, medians = advance(settings, units, models, readings.rows, model_rows, readings.values)
    reach, deviation = np.full((2, len(readings)), np.nan)
    known = model_rows >= 0
    reach[known] = np.sqrt(models["limit"][model_rows[known]]) / readings.sensitivity[known]
    deviation[known] = models["scaling"][model_rows[known], 1]
    marks = np.full(len(readings), Mark.PATTERN, np.uint8)
    return Scores(
        np.sqrt(medians) / reach, expected, expected - reach * deviation, expected + reach * deviation, marks
    )
