"""Forecasts a reading, judges it by its slot's last errors, and names the cause of an outlier."""

import math
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from oddflow.methods.bands.band import note_grain, widened
from oddflow.methods.forecast.networks import INPUTS, predict
from oddflow.records.compiled import Array, kernel
from oddflow.records.kinds import Cause, Mark
from oddflow.records.times import DAY

CLUSTERS = 3
SMOOTHING = 0.25
FARTHEST_INPUT = 4.0
# The latest errors of all slots keep a quiet slot's band from being too narrow. This is the newest one's weight.
RECENT = 1 / 32
# While forecasts stand in for readings, the band reaches at least this many of their growing errors.
BLIND_REACH = 3.0
# Otherwise it keeps this share of its width within a run, as one faulty reading let in misleads all that follow.
STAYING = 0.6

TRACK = np.dtype(
    [
        ("last", np.float64),  # the last reading, or in place of an outlier its forecast
        ("smooth", np.float64),
        ("square", np.float64),  # the recent mean squared error
        ("time", np.int64),
        ("run", np.int64),
        ("repeats", np.int64),
    ]
)

_SENSOR, _PROCESS = int(Cause.SENSOR), int(Cause.PROCESS)
_SPIKE, _SHIFT, _STUCK = int(Mark.SPIKE), int(Mark.SHIFT), int(Mark.STUCK)


class Models(NamedTuple):
    """What `fit_day` gives, a row per unit."""

    centre: Array
    scale: Array
    lowest: Array  # of plausible values
    highest: Array
    pause: Array  # a longer time between readings is a gap
    square: Array  # the mean squared error of all slots
    wander: Array  # the usual distance from `usual`; infinite where that is no guide
    repeats: Array  # more equal readings in a row are stuck
    linear: Array
    hidden_units: Array
    anchors: Array  # each slot's usual last reading
    usual: Array
    lags: Array  # the usual running mean less the reading
    squares: Array
    clusters: Array


def calendar(times: Array, zone: str, slots: int) -> tuple[Array, Array]:
    """The slot of each time, and 1 on Saturdays and Sundays."""
    if zone != "UTC":
        local = pl.Series(times).cast(pl.Datetime("ns", "UTC")).dt.convert_time_zone(zone)
        times = local.dt.replace_time_zone(None).cast(pl.Int64).to_numpy()
    # Half a slot's lead keeps readings that jitter around the full quarter hour in one slot.
    slot = (times % DAY * slots + DAY // 2) // DAY % slots
    return slot, ((times // DAY + 3) % 7 >= 5).astype(np.int64)


@kernel
def _error_moments(ring: Array, count: int, fitted_square: float) -> tuple[float, float]:
    """The mean and mean square of a slot's last errors. The fit's stand in for those not yet seen."""
    total, squares = 0.0, max(len(ring) - count, 0) * fitted_square
    for j in range(min(count, len(ring))):
        total += ring[j]
        squares += ring[j] ** 2
    return total / len(ring), squares / len(ring)


@kernel
def _in_process_cluster(clusters: Array, value: float, margin: float) -> bool:
    nearest = 0
    for j in range(1, CLUSTERS):
        if abs(clusters[j, 0] - value) < abs(clusters[nearest, 0] - value):
            nearest = j
    return bool(clusters[nearest, 1] - margin <= value <= clusters[nearest, 2] + margin)


@kernel
def _forecast(
    models: Models, row: int, slot: int, weekend: int, track: Any, evolving: bool, inputs: Array
) -> float:
    scale = models.scale[row]
    inputs[0], inputs[3] = 1.0, weekend
    inputs[1] = (track["last"] - models.centre[row]) / scale - models.anchors[row, slot]
    inputs[2] = (track["smooth"] - track["last"]) / scale
    for j in range(INPUTS):
        inputs[j] = min(max(inputs[j], -FARTHEST_INPUT), FARTHEST_INPUT)
    return track["last"] + scale * predict(
        models.linear[row, slot], models.hidden_units[row, slot], evolving, inputs
    )


@kernel
def follow(
    models: Models, has_model: Array, tracks: Array, grains: Array, errors: Array, error_counts: Array,
    rows: Array, times: Array, slots: Array, weekend: Array, values: Array, sensitivity: Array,
    evolving: bool, alpha: float, run_length: int, readmit_after: int,
) -> tuple[Array, Array, Array, Array, Array]:  # fmt: skip
    """For each reading the score, the forecast, the band's half-width, the mark and the cause."""
    count, inputs = len(rows), np.empty(INPUTS)
    scores, expected, reach = np.full(count, np.nan), np.full(count, np.nan), np.full(count, np.nan)
    marks, causes = np.zeros(count, np.uint8), np.zeros(count, np.uint8)
    for i, row in enumerate(rows):
        track, slot, value = tracks[row], slots[i], values[i]
        track["repeats"] = (
            track["repeats"] + 1 if grains[row]["begun"] and value == grains[row]["last"] else 0
        )
        believed, fresh = value, not grains[row]["begun"]
        if has_model[row]:
            centre, scale, wander = models.centre[row], models.scale[row], models.wander[row]
            ring, seen = errors[row, slot], error_counts[row, slot]
            forecast = _forecast(models, row, slot, weekend[i], track, evolving, inputs)
            bias, square = _error_moments(ring, seen, models.squares[row, slot] * scale**2)
            error = math.sqrt(max(square, track["square"]))
            blind = min(error * (track["run"] + 1), wander * scale / 2)
            half = max(STAYING * alpha * error, BLIND_REACH * blind) if track["run"] else alpha * error
            expected[i] = forecast + bias
            fresh = times[i] - track["time"] > models.pause[row]
            usual = centre + scale * models.usual[row, slot, weekend[i]]
            if fresh:  # the last reading says nothing any more
                expected[i], half = usual, alpha * max(error, scale * min(wander, FARTHEST_INPUT))
            elif track["run"] and abs(value - usual) < min(half, abs(value - expected[i])):
                # The run may have begun with the end of a fault that crept in unseen and misled the forecasts.
                expected[i] = usual
            reach[i] = widened(half, grains[row], expected[i]) / sensitivity[i]
            away, stuck = (
                abs(value - expected[i]) / reach[i],
                track["repeats"] / models.repeats[row] * sensitivity[i],
            )
            scores[i] = max(away, stuck)
            in_step = track["run"] == 0 and not fresh
            track["run"] = track["run"] + 1 if scores[i] > 1 else 0
            if track["run"]:
                frozen = stuck > 1 or min(track["repeats"], track["run"] - 1) >= 2
                lasting = track["run"] >= run_length
                known = _in_process_cluster(
                    models.clusters[row, slot], (value - centre) / scale, error / scale
                )
                # No scale says what is plausible for a series that has been constant.
                lowest, highest = models.lowest[row], models.highest[row]
                broken = frozen or (lowest < highest and not lowest <= value <= highest)
                causes[i] = _PROCESS if (lasting or known) and not broken else _SENSOR
                marks[i] = _STUCK if frozen else _SHIFT if lasting else _SPIKE
            readmitted = track["run"] >= readmit_after
            if track["run"] and not readmitted:
                believed = expected[i]
            fresh = fresh or track["run"] == readmit_after
            if (in_step or readmitted) and not fresh and not track["repeats"] > models.repeats[row] / 2:
                # An outlier's error counts a little, or a band that is too narrow would stay so.
                most = reach[i] / 2 if track["run"] and not readmitted else reach[i]
                # After an error code such as 3.4e38, the reach is that code's rounding error.
                most = min(most, widened(half, grains[row], value) / sensitivity[i])
                counted = bias + min(max(value - expected[i], -most), most)
                ring[seen % len(ring)], error_counts[row, slot] = counted, seen + 1
                track["square"] += RECENT * (counted**2 - track["square"])
        track["smooth"] = believed if fresh else track["smooth"] + SMOOTHING * (believed - track["smooth"])
        if fresh and has_model[row]:
            track["smooth"] += models.scale[row] * models.lags[row, slot, weekend[i]]
        track["last"], track["time"] = believed, times[i]
        note_grain(grains[row], value)
    return scores, expected, reach, marks, causes
