"""The simulated values: a pure function of seed, sensor, field and tick, so any slice can be made alone.

Sizes are in units of the sensor's own noise. A sensor's life is cut into episodes, each with at most one fault.
"""

import math

import numpy as np

from oddflow.records.compiled import Array, kernel
from oddflow.records.keys import scramble
from oddflow.records.kinds import Cause
from oddflow.records.times import DAY

# In the order of `FAULTS`; the last is a build-up that leads to nothing.
SPIKE, SHIFT, NOISE, PATTERN, STUCK, GAP, INVALID, SURGE, CHANGE, FALSE_START = range(10)
NO_FAULT = -1

EPISODE = 100
BUILD_UP = 5
ALL_FIELDS = -1
SENSOR, PROCESS = int(Cause.SENSOR), int(Cause.PROCESS)

FLEET = np.dtype(
    [
        *((name, np.int64) for name in ("seed", "sensors", "fields", "interval", "faults_after", "churn")),
        ("era", np.int64),  # readings per lasting change; 0 for none
        ("chance", np.float64),  # of a fault in an episode
        *((name, np.int64) for name in ("slow_faults", "slow_from")),
        ("wear", np.float64),
        ("weather", np.bool_),
    ]
)
# Columns of a field's profile.
LEVEL, UNIT, DIRECTION, STEPS = range(4)  # STEPS: of the coarser sensors, in one whole unit

# Independent streams of random numbers.
_TRAITS, _WANDER, _COMMON, _OWN, _EPISODES, _ERAS, _JITTER = range(7)


@kernel
def _mix(bits: np.uint64, counter: int) -> np.uint64:
    return scramble(bits + np.uint64(counter + 1) * np.uint64(0x9E3779B97F4A7C15))


@kernel
def _uniform(bits: np.uint64, counter: int) -> float:
    return float(_mix(bits, counter) >> np.uint64(11)) * 2.0**-53


@kernel
def _normal(bits: np.uint64, counter: int) -> float:
    draw = _mix(bits, counter)
    radius = math.sqrt(-2 * math.log((float(draw >> np.uint64(32)) + 1) * 2.0**-32))
    return radius * math.cos(float(draw & np.uint64(0xFFFFFFFF)) * (2 * math.pi * 2.0**-32))


@kernel
def _occupant(fleet: np.void, place: int, tick: int) -> tuple[int, int]:
    """The number of the sensor in this place of the fleet, and the tick at which it came."""
    if fleet["churn"] == 0:
        return place, 0
    head_start = place % fleet["churn"]
    generation = (tick + head_start) // fleet["churn"]
    return place + generation * fleet["sensors"], max(generation * fleet["churn"] - head_start, 0)


@kernel
def _fault(fleet: np.void, kinds: Array, sensor: np.uint64, age: int) -> tuple[int, int, int, int, np.uint64]:
    """Kind, first age, length, field and random bits of the fault in the episode that holds this age."""
    phase = int(_uniform(sensor, _EPISODES) * EPISODE)
    episode = (age + phase) // EPISODE
    bits = _mix(_mix(sensor, _EPISODES), episode)
    if _uniform(bits, 0) >= fleet["chance"]:
        return NO_FAULT, 0, 0, 0, bits
    kind = kinds[int(_uniform(bits, 1) * len(kinds))]
    first = episode * EPISODE - phase + 10 + int(_uniform(bits, 2) * 40)
    if first < fleet["faults_after"] or kind == CHANGE:
        return NO_FAULT, 0, 0, 0, bits
    length, field = 20 + int(_uniform(bits, 3) * 16), int(_uniform(bits, 4) * fleet["fields"])
    if kind == SPIKE:
        length = 1
    elif kind == INVALID:
        length = 1 + int(_uniform(bits, 3) * 8)
    elif kind == SURGE:
        kind, length = (SURGE if _uniform(bits, 3) < 0.8 else FALSE_START), 4
    # The process shows in every field. One shift in four is a sensor that jumps far out of its range.
    if kind in (PATTERN, GAP, SURGE, FALSE_START) or (kind == SHIFT and _uniform(bits, 5) < 0.75):
        field = ALL_FIELDS
    return kind, first, length, field, bits


@kernel
def _change(fleet: np.void, sensor: np.uint64, era: int) -> int:
    """The age at which an era's lasting change comes."""
    within = 0.1 + 0.8 * _uniform(_mix(sensor, _ERAS), era)
    return int(fleet["faults_after"] + era * fleet["era"] + int(within * fleet["era"]))


@kernel
def _regime(fleet: np.void, sensor: np.uint64, age: int) -> tuple[float, float]:
    """The level and the spread that the changes so far have left."""
    if fleet["era"] == 0 or age < fleet["faults_after"]:
        return 0.0, 1.0
    era = (age - fleet["faults_after"]) // fleet["era"]
    changes = era + (age >= _change(fleet, sensor, era))
    if changes % 2 == 0:
        return 0.0, 1.0
    bits = _mix(_mix(sensor, _ERAS), -1 - changes)
    return (12 + 8 * _uniform(bits, 0)) * (1 if _uniform(bits, 1) < 0.5 else -1), 1.2 + 0.4 * _uniform(
        bits, 2
    )


@kernel
def _process(sensor: np.uint64, time: int, age: int) -> float:
    """The daily cycle and a slow wander, which all fields share."""
    traits, wander = _mix(sensor, _TRAITS), _mix(sensor, _WANDER)
    angle = 2 * math.pi * (time % DAY / DAY - 0.3 - 0.15 * _uniform(traits, 0))
    knot, part = age // 64, age % 64 / 64
    before, after = _uniform(wander, knot), _uniform(wander, knot + 1)
    drift = before + (after - before) * part * part * (3 - 2 * part)
    return (4 + 8 * _uniform(traits, 1)) * math.sin(angle) + 1.5 * (drift - 0.5)


@kernel
def _weather(seed: np.uint64, sensor: np.uint64, time: int, age: int) -> float:
    """What the whole fleet shares, and a little of the sensor's own."""
    shared = _process(seed, time, time // (DAY // 288)) + 4 * _process(
        _mix(seed, _WANDER), 0, time // (DAY // 48)
    )
    shared -= 4 * _process(_mix(seed, _WANDER), 0, 0)
    return (0.85 + 0.3 * _uniform(_mix(sensor, _TRAITS), 2)) * shared + 0.05 * _process(sensor, time, age)


@kernel
def _slow_fault(number: int, days: float, signal: float) -> float:
    """What an offset, a drift or a loss of gain has added, this many days after it began."""
    return 0.0 if days < 0 else (5.0, -1.5 * days, -0.5 * signal)[number % 3]


@kernel
def _effect(kind: int, step: int, length: int, field: int, bits: np.uint64) -> tuple[float, float]:
    """What a fault adds `step` readings after its start, and what it multiplies the noise by."""
    size = _uniform(bits, 6)
    sign = 1.0 if _uniform(bits, 7) < 0.5 else -1.0
    if kind in (SURGE, FALSE_START) and -BUILD_UP <= step < 0:
        # Like a valve that starts to stick: the jitter dies down while the value creeps up.
        return 2.6 * (step + BUILD_UP + 1) / BUILD_UP, 0.15
    if not 0 <= step < length:
        return 0.0, 1.0
    if kind == SPIKE:
        return sign * (12 + 18 * size), 1.0
    if kind == SHIFT and field == ALL_FIELDS:
        return sign * (12 + 10 * size) * (1 - 0.3 ** (step + 1)) * (1 - 0.3 ** (length - step)), 1.0
    if kind == SHIFT:
        return sign * (150 + 250 * size), 1.0
    if kind == NOISE:
        return 0.0, 7 + 5 * size
    if kind == PATTERN:
        return sign * (9 + 5 * size) * math.sin(2 * math.pi * (step + 1) / (10 + 6 * _uniform(bits, 8))), 1.0
    if kind == SURGE:
        return (14 + 8 * size) * (0.8, 1.0, 0.7, 0.4)[step], 1.0
    return 0.0, 1.0


@kernel
def generate(
    fleets: Array, kinds: Array, profiles: Array, start: int, first: int, count: int
) -> tuple[Array, Array, Array, Array]:
    """Time, sensor number, field and value of `count` readings, counted across the fleet and then in time."""
    fleet, width = fleets[0], len(profiles)
    times, numbers = np.empty(count * width, np.int64), np.empty(count * width, np.int64)
    fields, values = np.empty(count * width, np.int64), np.empty(count * width)
    seed, row = scramble(np.uint64(fleet["seed"])), 0
    tick, place = divmod(first - 1, fleet["sensors"])
    for _ in range(count):
        tick, place = (tick + 1, 0) if place + 1 == fleet["sensors"] else (tick, place + 1)
        number, born = _occupant(fleet, place, tick)
        sensor, age = _mix(seed, number), tick - born
        kind, onset, length, target, bits = _fault(fleet, kinds, sensor, age)
        active = 0 <= age - onset < length
        if active and kind == GAP:
            continue
        for field in range(width):
            hit = kind != NO_FAULT and target in (ALL_FIELDS, field)
            shown = onset - 1 if hit and active and kind == STUCK else age
            level, spread = _regime(fleet, sensor, shown)
            added, louder = _effect(kind, age - onset, length, target, bits) if hit else (0.0, 1.0)
            noise = _normal(_mix(_mix(sensor, _OWN), field), shown)
            if width > 1:
                noise = 0.6 * noise + 0.8 * _normal(_mix(sensor, _COMMON), shown)
            time = start + (born + shown) * fleet["interval"]
            signal = (
                _weather(seed, sensor, time, shown) if fleet["weather"] else _process(sensor, time, shown)
            )
            if number < fleet["slow_faults"] and field == 0:
                signal += _slow_fault(number, (shown - fleet["slow_from"]) * fleet["interval"] / DAY, signal)
            signal += level + added + noise * spread * louder
            traits = _mix(_mix(sensor, _JITTER), field)
            unit = profiles[field, UNIT] * (0.8 + 0.5 * _uniform(traits, 0))
            offset = 30 * (_uniform(traits, 1) - 0.5) + profiles[field, DIRECTION] * signal
            value = profiles[field, LEVEL] + unit * offset
            value += fleet["wear"] * (0.7 + 0.6 * _uniform(traits, 3)) * (shown * fleet["interval"] / DAY)
            scale = profiles[field, STEPS] * (10 if _uniform(traits, 2) < 0.5 else 1)
            values[row] = np.rint(value * scale) / scale
            if hit and active and kind == INVALID:
                values[row] = -9999.0 if _uniform(bits, 6) < 0.5 else np.nan
            times[row], numbers[row], fields[row] = start + tick * fleet["interval"], number, field
            row += 1
    return times[:row], numbers[:row], fields[:row], values[:row]


@kernel
def faults(fleets: Array, kinds: Array, ticks: int) -> list[tuple[int, int, int, int, int, int]]:
    """Sensor number, field, first and last tick, kind and cause of every fault."""
    fleet = fleets[0]
    found = []
    seed = scramble(np.uint64(fleet["seed"]))
    for place in range(fleet["sensors"]):
        born = 0
        while born < ticks:
            number = _occupant(fleet, place, born)[0]
            sensor, life = _mix(seed, number), ticks - born
            if fleet["churn"]:
                life = min(life, fleet["churn"] - (born + place) % fleet["churn"])
            for age in range(0, life + EPISODE, EPISODE):
                kind, onset, length, field, _ = _fault(fleet, kinds, sensor, age)
                if kind not in (NO_FAULT, FALSE_START) and onset < life:
                    cause = PROCESS if field == ALL_FIELDS and kind != GAP else SENSOR
                    last = min(onset + length, life) - 1
                    found.append((number, field, born + onset, born + last, kind, cause))
            for era in range(life // fleet["era"] + 1 if fleet["era"] else 0):
                onset = _change(fleet, sensor, era)
                if onset < life:
                    found.append((number, ALL_FIELDS, born + onset, born + onset, CHANGE, PROCESS))
            born += life
    return found
