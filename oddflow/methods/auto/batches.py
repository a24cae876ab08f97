"""The loop over a batch of interleaved readings."""

from typing import Any, NamedTuple

import numpy as np

from oddflow.methods.auto import baseline as baselines
from oddflow.methods.auto import severity
from oddflow.methods.auto.band import width_at
from oddflow.methods.auto.kernel import forget_limits, start_level, step
from oddflow.methods.auto.parameters import SEED, WARM_UP
from oddflow.methods.auto.state import HOT_BYTES
from oddflow.methods.auto.verdict import BASELINE, NOISY, SHIFT, STUCK, VERDICT
from oddflow.records.compiled import Array, kernel, kernel_helper, prefetch

AHEAD = 8  # Readings by which a series' state is asked for before it is needed.


class Inputs(NamedTuple):
    rows: Array
    times: Array
    local: Array  # the times as the clock on the wall shows them
    values: Array
    sensitivity: Array
    restart: Array
    learning: Array  # part of a known good start
    set_signal: Array  # the kind of signal that the settings name, or 0


class Outputs(NamedTuple):
    score: Array
    expected: Array
    lower: Array
    upper: Array
    marks: Array
    causes: Array
    severities: Array
    accepted: Array
    holds: Array


def blank_outputs(count: int) -> Outputs:
    types = [np.float64] * 4 + [np.uint8] * 3 + [np.bool_] * 2
    return Outputs._make(np.full(count, np.nan if type_ is np.float64 else 0, type_) for type_ in types)


@kernel_helper
def _judge_baseline(baseline: Any, series: Any, verdict: Any, learning: bool) -> None:
    score, expected, limit, noisy = baselines.judge(baseline, series, verdict, learning)
    if score <= verdict.score:
        return
    if score > 1 and not noisy and not (verdict.mark == STUCK and verdict.score > 1):
        verdict.expected = verdict.lower = verdict.upper = expected
        verdict.width, verdict.mark = limit, SHIFT
    elif verdict.score <= 1:
        verdict.mark = NOISY
    if score > 1 >= verdict.score:
        series.concern.flagged_by, series.concern.flagged_time = BASELINE, series.scale.time
    if baseline.run >= severity.STAYING:
        verdict.severity = max(verdict.severity, severity.WARNING)
    verdict.score = score


@kernel
def score_series(
    states: Array, costly: Array, held: Array, views: Array, inputs: Inputs, outputs: Outputs, scaled: Array
) -> None:
    """`scaled` is empty, or gets each reading's number in its series' units, that unit, and the resolution."""
    _score_each(states, costly, held, views, inputs, outputs, scaled, np.zeros(1, VERDICT))


@kernel_helper
def _score_each(
    states: Array, costly: Array, held: Array, views: Array,
    inputs: Inputs, outputs: Outputs, scaled: Array, room: Array,
) -> None:  # fmt: skip
    verdict, rows = room[0], inputs.rows
    for i in range(len(rows)):
        if i + AHEAD < len(rows):
            for offset in range(0, HOT_BYTES + 63, 64):
                prefetch(states[rows[i + AHEAD]], offset)
        row = rows[i]
        series, has_baseline = states[row], held.shape[1] > 0
        if inputs.restart[i] and series.scale.count > SEED:
            forget_limits(series, costly[row])
            start_level(series, costly[row], series.forecaster.last, True)
        frozen = has_baseline and baselines.holds_profile(held[row, 0])
        step(
            series, costly[row], views, verdict,
            inputs.times[i], inputs.local[i], inputs.values[i], inputs.set_signal[i], frozen,
        )  # fmt: skip
        if series.scale.count <= SEED:
            continue
        if len(scaled):
            scaled[i, 0], scaled[i, 1], scaled[i, 2] = verdict.x, verdict.factor, series.scale.resolution
        if has_baseline:
            _judge_baseline(held[row, 0], series, verdict, inputs.learning[i])
        if series.scale.count > WARM_UP and not inputs.learning[i]:
            sensitivity, offset, factor = inputs.sensitivity[i], verdict.offset, verdict.factor
            width = width_at(verdict, sensitivity)
            outputs.score[i] = verdict.score * sensitivity
            outputs.expected[i] = offset + verdict.expected * factor
            outputs.lower[i] = offset + (verdict.lower - width) * factor
            outputs.upper[i] = offset + (verdict.upper + width) * factor
            outputs.marks[i], outputs.causes[i] = verdict.mark, verdict.cause
            outputs.severities[i], outputs.accepted[i] = verdict.severity, verdict.accepted
            outputs.holds[i] = verdict.holds
