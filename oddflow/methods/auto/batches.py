"""The loops over a batch of interleaved readings."""

from typing import Any

import numpy as np

from oddflow.methods.auto.baseline import FEWEST, holds_profile, judge_baseline
from oddflow.methods.auto.kernel import NOISY, PATTERN, SHIFT, STUCK, UNSCORED, Verdict, restart, step
from oddflow.methods.auto.relations import forget_relations, judge_field, learn_relations
from oddflow.methods.auto.state import SEED, WARM_UP, part, prefetch, record
from oddflow.records.compiled import Array, kernel

PHASE = record(since="i8", count="i8", over="?")
AHEAD = 8  # Readings by which a series' state is asked for before it is needed.


@kernel
def find_learning(
    phases: Array, rows: Array, times: Array, restarts: Array, count: int, duration: int
) -> Array:
    learning = np.empty(len(rows), np.bool_)
    for i in range(len(rows)):
        phase = phases[rows[i]]
        # Time steps back only after a timestamp far in the future, which must not count as time spent.
        if restarts[i] or phase.count == 0 or times[i] < phase.since:
            phase.since, phase.count, phase.over = times[i], 0, False
        phase.count += 1
        if phase.count > max(count, SEED + FEWEST) and times[i] - phase.since >= duration:
            phase.over = True
        learning[i] = not phase.over
    return learning


@part
def _judge(
    states: Array, baselines: Array, row: int, slot: Any,
    time: int, local: int, value: float, sensitivity: float, changed: bool, learning: bool,
) -> Verdict:  # fmt: skip
    series, has_baseline = states[row, slot], baselines.shape[1] > 0
    if changed:
        restart(series)
    held = has_baseline and holds_profile(baselines[row, slot])
    verdict = step(series, time, local, value, sensitivity, held)
    if has_baseline and series.count > SEED:
        score, expected, limit, noisy = judge_baseline(baselines[row, slot], series, learning)
        score *= sensitivity
        if score > verdict[0] and (score <= 1 or noisy or (verdict[4] == STUCK and verdict[0] > 1)):
            return score, verdict[1], verdict[2], verdict[3], verdict[4] if verdict[0] > 1 else NOISY
        if score > verdict[0]:
            expected, limit = series.origin + expected * series.unit, limit * series.unit / sensitivity
            return score, expected, expected - limit, expected + limit, SHIFT
    return verdict


@part
def _write(outputs: Any, i: int, value: float, verdict: Verdict) -> None:
    scores, expected, lower, upper, marks = outputs
    scores[i], expected[i], lower[i], upper[i], marks[i] = verdict
    if scores[i] <= 1:  # Rounding must not leave a normal value outside its band.
        lower[i], upper[i] = min(lower[i], value), max(upper[i], value)


@kernel
def score_series(
    states: Array, baselines: Array, values: Array,
    rows: Array, times: Array, local: Array, sensitivity: Array, restarts: Array, learning: Array, outputs: Any,
) -> None:  # fmt: skip
    slot = np.int64(0)  # A literal would have `_judge` compiled twice.
    for i in range(len(rows)):
        if i + AHEAD < len(rows):
            prefetch(states[rows[i + AHEAD], 0], local[i + AHEAD])
        verdict = _judge(
            states,
            baselines,
            rows[i],
            slot,
            times[i],
            local[i],
            values[i],
            sensitivity[i],
            restarts[i],
            learning[i],
        )
        if not learning[i]:
            _write(outputs, i, values[i], verdict)


@kernel
def score_sensors(
    states: Array, baselines: Array, fields: Array, covariance: Array, precision: Array, values: Array, widths: Array,
    rows: Array, times: Array, local: Array, sensitivity: Array, restarts: Array, learning: Array, outputs: Any,
) -> Array:  # fmt: skip
    """Give each reading the verdict of its worst field, and return which field that is."""
    slots, own_scores = np.zeros(len(rows), np.int64), np.zeros(states.shape[1])
    for i in range(len(rows)):
        row, width = rows[i], widths[i]
        worst: Verdict = UNSCORED
        for slot in range(width):
            verdict = _judge(
                states,
                baselines,
                row,
                slot,
                times[i],
                local[i],
                values[i, slot],
                sensitivity[i],
                restarts[i],
                learning[i],
            )
            own_scores[slot], fields[row, slot].value = verdict[0], states[row, slot].value
            if not verdict[0] <= worst[0]:
                worst, slots[i] = verdict, slot
        count = states[row, 0].count
        if count <= SEED:
            continue
        if restarts[i]:
            forget_relations(fields[row], width)

        # A broken relation shows in each of its fields: blame the one that is also the oddest by itself.
        broken, blame, blamed, reach = 0.0, 0.0, 0, 0.0
        for slot in range(width):
            score, limit = judge_field(fields[row], precision[row], width, slot, states[row, slot].resolution)
            broken = max(broken, score)
            if score * (1 + own_scores[slot]) > blame:
                blame, blamed, reach = score * (1 + own_scores[slot]), slot, limit
        if learning[i] or baselines.shape[1] == 0 or not fields[row, 0].ready:
            learn_relations(fields[row], covariance[row], precision[row], width, broken)
        broken *= sensitivity[i]
        if count > WARM_UP and broken > 1 >= worst[0]:
            unit, slots[i] = states[row, blamed].unit, blamed
            expected, reach = (
                values[i, blamed] - fields[row, blamed].residual * unit,
                reach * unit / sensitivity[i],
            )
            worst = (broken, expected, expected - reach, expected + reach, PATTERN)
        elif broken > worst[0]:
            worst = (broken, worst[1], worst[2], worst[3], worst[4])
        if not learning[i]:
            _write(outputs, i, values[i, slots[i]], worst)
    return slots
