"""What kind of signal a series is, and the number by which each kind is judged.

A counter is judged by its rate, and an angle as if it never wrapped. Either may then turn out, like any other series,
to rest most of the time, to switch on and off, or to take only a few values: see `views/spells.py`.
"""

import math
from typing import Any

from oddflow.methods.auto import scaling
from oddflow.methods.auto.verdict import RESET, offer
from oddflow.records.compiled import kernel_helper, record
from oddflow.records.kinds import Cause
from oddflow.specs.auto import SIGNALS

UNKNOWN, GAUGE, COUNTER, ANGLE, EVENTS, CYCLE, STATE = range(len(SIGNALS) + 1)

# Names that suggest a kind. The values have the last word.
NAME_HINTS = {
    COUNTER: r"total|count|cumul|meter|energy|yield|kwh|uptime|odomet",
    ANGLE: r"dir$|dir[^a-z]|direction|bearing|heading|azimuth|angle|yaw|phase",
    EVENTS: r"rain|precip|lightning|motion",
}

SIGNAL = record(
    before_reset="f8",  # the total before the last reset, until it is clear that it will not come back
    increment="f4",  # the last change, in the series' unit
    lowest="f4",
    highest="f4",
    turn="f4",  # 360 or 2 pi, once the series has wrapped
    step="f4",  # the usual size of a change, as it came
    rises="f4",
    falls="f4",
    resets="f4",
    has_reset="?",
    hint="u1",
    form="u1",  # GAUGE, COUNTER or ANGLE
    values="u1",  # how many of `known` are in use; more than its length once there were too many
    known=("f4", 6),
    visits=("u1", 6),
)

SENSOR = int(Cause.SENSOR)

FAMILIAR = 2  # Visits after which one of few values is no surprise.
FEWEST_RISES, FEWEST_HINTED_RISES = 12, 1
MOST_FALLS, MOST_HINTED_FALLS, MOST_RESETS = 0.02, 0.1, 0.2  # Of a counter's rises.
EVIDENCE = 1024  # Changes after which the older ones count half.


@kernel_helper
def start_at(signal: Any, value: float) -> None:
    signal.lowest = signal.highest = signal.known[0] = value
    signal.form, signal.values, signal.visits[0] = GAUGE, 1, FAMILIAR


@kernel_helper
def is_reset(previous: float, value: float) -> bool:
    return 0 <= value < 0.5 * previous


@kernel_helper
def wrapped(change: float, turn: float) -> float:
    return change - turn * math.floor(change / turn + 0.5)


@kernel_helper
def _turn(signal: Any, previous: float, value: float, hinted: bool) -> float:
    """The full turn at which the series has shown that it wraps, or 0."""
    lowest, highest = signal.lowest, signal.highest
    turn = 2 * math.pi if highest < 6.3 and lowest > -3.15 else 360.0
    if not ((lowest >= 0 and highest <= 1.001 * turn) or max(highest, -lowest) <= 0.501 * turn):
        return turn if hinted and signal.turn > 0 else 0.0
    if signal.turn == turn or abs(value - previous) <= 0.5 * turn:
        return float(signal.turn)
    # A sensor that drops out reads exactly 0, and a spike comes from far below the top.
    near = abs(wrapped(value - previous, turn)) < min(4 * signal.step, turn / 8) and value != 0 != previous
    return turn if hinted or near else 0.0


@kernel_helper
def recognise(signal: Any, previous: float, value: float, set_signal: int, troubled: bool) -> None:
    """Weigh one more change, and choose the form in which the series is to be judged."""
    if value != previous:
        signal.lowest, signal.highest = min(signal.lowest, value), max(signal.highest, value)
        signal.turn = _turn(signal, previous, value, (set_signal or signal.hint) == ANGLE)
        if value > previous:
            signal.rises += 1
        elif is_reset(previous, value):
            signal.resets += 1
        else:
            signal.falls += 1
        changes = signal.rises + signal.falls + signal.resets
        signal.step += max(1 / changes, 1 / 32) * (
            min(abs(value - previous), 8 * signal.step or 1e30) - signal.step
        )
        if changes > EVIDENCE:
            signal.rises, signal.falls, signal.resets = signal.rises / 2, signal.falls / 2, signal.resets / 2
    # A level that runs away must not be excused as a counter.
    fewest = FEWEST_HINTED_RISES if signal.hint == COUNTER else FEWEST_RISES * (8 if troubled else 1)
    falls = MOST_HINTED_FALLS if signal.hint == COUNTER else MOST_FALLS
    rises = signal.rises
    counts = rises >= max(fewest, signal.falls / falls, signal.resets / MOST_RESETS) and signal.lowest >= 0
    if set_signal != UNKNOWN:
        signal.form = set_signal if set_signal in (COUNTER, ANGLE) else GAUGE
    else:
        signal.form = COUNTER if counts else ANGLE if signal.turn > 0 else GAUGE


@kernel_helper
def measure(signal: Any, scale: Any, verdict: Any, value: float, last: float) -> None:
    """Set the number to judge, and what turns such a number back into a value. `last` is the number before."""
    unit = verdict.factor = scaling.unit_of(scale)
    if signal.form == COUNTER:
        _measure_rate(signal, scale, verdict, value, last)
    elif signal.form == ANGLE:
        turn = signal.turn if signal.turn > 0 else 360.0
        verdict.x = last + wrapped(value - scale.origin - last * unit, turn) / unit
        verdict.offset = value - verdict.x * unit
    else:
        verdict.x, verdict.offset = scaling.scaled(scale, value - scale.origin), scale.origin


@kernel_helper
def _measure_rate(signal: Any, scale: Any, verdict: Any, value: float, last: float) -> None:
    """A counter's first reset is an outlier, and so is a total that comes back to where it was before one."""
    previous, before = scale.previous, signal.before_reset
    verdict.offset = previous
    verdict.factor *= max(scale.stretch, 0.5)
    falls = is_reset(previous, value)
    returns = value >= before > 4 * signal.step and value - previous > 0.9 * before
    if not (falls or returns):
        signal.before_reset *= value <= 0.1 * before
        verdict.x = min(max((value - previous) / verdict.factor, -scaling.LARGEST), scaling.LARGEST)
        return
    verdict.x, signal.before_reset = last, previous if falls else 0.0
    signal.resets = max(signal.resets - returns, 0)
    if returns or (signal.resets <= 1 and not signal.has_reset):
        verdict.cause = SENSOR
        offer(verdict, RESET, 2.0)
    else:
        verdict.offset, signal.has_reset = value - last * verdict.factor, True


@kernel_helper
def visit(signal: Any, value: float, repeated: bool) -> None:
    """Count how often the series has come to each value, for as long as it has few."""
    if repeated or signal.values > len(signal.known):
        return
    for slot in range(signal.values):
        if abs(signal.known[slot] - value) <= 1e-6 * abs(value):
            signal.visits[slot] = min(signal.visits[slot] + 1, FAMILIAR)
            return
    if signal.values < len(signal.known):
        signal.known[signal.values], signal.visits[signal.values] = value, 1
    signal.values += 1
