"""Seeded variations of everyday signals and their faults, and whether each gives the incidents that its owner wants.

Rates, units, periods, noise and names vary. Each lasts three weeks, and a fault begins on the 18th day.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.random import Generator
from scipy.signal import lfilter

from benchmarks.synthetic import START, Times, Values
from oddflow.node import harness
from oddflow.records.times import DAY, HOUR, MINUTE, SECOND
from oddflow.specs.auto import AutoSettings
from oddflow.specs.incidents import IncidentSettings

DAYS, FAULT_HOUR = 21, 17 * 24 + 6
FIRST_SEED, SEEDS = 1000, 40  # Seeds below 100 were used in development.


@dataclass(frozen=True)
class Wanted:
    """What must follow a fault. Before it, and without one, at most one incident is grave, in the first three days."""

    hours: float
    grave: bool = True
    stays_open: bool = True
    cause: str | None = None
    kind: str | None = None


@dataclass(frozen=True)
class Signal:
    hours: Values  # since the start
    values: Values
    field: str = "value"

    @property
    def times(self) -> Times:
        return START + np.round(self.hours * 3600).astype(np.int64) * SECOND


def _hours(rng: Generator, *minutes: float) -> Values:
    return np.arange(0, DAYS * 24, rng.choice(minutes) / 60)


def _wander(rng: Generator, hours: Values, memory: float) -> Values:
    """Noise of deviation 1 that is forgotten in `memory` hours."""
    kept = np.exp(-hours[1] / memory)
    return np.asarray(lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=len(hours))))


def _after(hours: Values, settling: float) -> Values:
    """0 before the fault, then rising to 1 with this time constant."""
    return 1 - np.exp(-np.maximum(hours - FAULT_HOUR, 0) / settling)


def _switches(rng: Generator, off: float, on: float, scatter: float) -> Values:
    """The hours at which something switches on, off, on and so forth."""
    pairs = int(2 * DAYS * 24 / (off + on)) + 5
    return (np.tile([off, on], pairs) * rng.lognormal(0, scatter, 2 * pairs)).cumsum() - rng.random() * (
        off + on
    )


def _temperature(rng: Generator, hours: Values, mean: float, swing: float) -> Values:
    daily = swing * np.sin(2 * np.pi * (hours / 24 + rng.random()))
    return (
        mean
        + daily
        + 0.4 * swing * _wander(rng, hours, 30)
        + rng.normal(0, rng.uniform(0.02, 0.1), len(hours))
    )


def _in_units(rng: Generator, celsius: Values) -> Values:
    factor, offset = ((1, 0), (1.8, 32), (1, 273.15))[rng.integers(3)]
    return np.round(celsius * factor + offset, rng.integers(1, 3))


def freezer(rng: Generator, dies: bool = False) -> Signal:
    hours = _hours(rng, 1, 2, 5, 10)
    cooling = np.abs(hours / rng.uniform(0.5, 1.5) % 1 - 0.5) * rng.uniform(4, 9)
    since_defrost = (hours + rng.uniform(0, 6)) % rng.choice([6, 8, 12, 24])
    defrost = np.interp(since_defrost, [0, 0.4, 1], [0, rng.uniform(8, 18), 0])
    values = rng.uniform(-26, -18) + cooling + defrost
    values += dies * _after(hours, rng.uniform(4, 12)) * (20 - values)
    return Signal(hours, _in_units(rng, values + rng.normal(0, 0.1, len(hours))))


def room(rng: Generator, overheats: bool = False) -> Signal:
    hours, swing = _hours(rng, 1, 5, 10, 15), rng.uniform(0.5, 1.5)
    rise = overheats * swing * rng.uniform(8, 15) * _after(hours, rng.uniform(0.3, 1.5))
    return Signal(hours, _in_units(rng, _temperature(rng, hours, 21, swing) + rise))


def compressor(rng: Generator, stays: int | None = None) -> Signal:
    hours, load = _hours(rng, 0.5, 1, 2, 3), 10 ** rng.uniform(0, 3.5)
    on = (
        np.searchsorted(
            _switches(rng, rng.uniform(0.2, 0.9), rng.uniform(0.15, 0.7), rng.uniform(0.03, 0.2)), hours
        )
        % 2
    )
    on = on if stays is None else np.where(hours >= FAULT_HOUR, stays, on)
    standby = rng.choice([0, 0.01]) * rng.normal(1, 0.1, len(hours))
    return Signal(
        hours, np.round(load * np.where(on, rng.normal(1, rng.uniform(0.005, 0.04), len(hours)), standby), 3)
    )


def daily_total(rng: Generator) -> Signal:
    hours = _hours(rng, 5, 10, 15)
    days, sun = (hours // 24).astype(int), np.maximum(np.sin((hours % 24 - 6) / 12 * np.pi), 0)
    total = (sun * rng.uniform(0.2, 1, DAYS)[days] * hours[1] * 10 ** rng.uniform(0.5, 3)).cumsum()
    values = np.round(total - total[np.searchsorted(days, days)], 2)
    return Signal(hours, values, rng.choice(["energy_today", "yield"]))


def water_meter(rng: Generator, leaks: bool = False) -> Signal:
    hours = _hours(rng, 2, 5, 10, 15)
    awake = (hours % 24 > rng.uniform(5.5, 7.5)) & (hours % 24 < rng.uniform(21, 23.5))
    litres = awake * (rng.random(len(hours)) < rng.uniform(0.1, 0.9)) * rng.exponential(10, len(hours))
    litres += leaks * (hours >= FAULT_HOUR) * rng.uniform(1.1, 4)
    return Signal(hours, np.floor(rng.uniform(0, 1e6) + litres.cumsum()) * rng.choice([1, 0.001]))


def energy_total(rng: Generator, reads_zero: bool = False) -> Signal:
    hours = _hours(rng, 1, 5, 10)
    power = 1 + 0.4 * np.sin(2 * np.pi * hours / 24) + rng.uniform(0, 0.5) * rng.exponential(size=len(hours))
    values = np.round(rng.uniform(500, 1e5) + (power * hours[1]).cumsum(), 3)
    first = np.searchsorted(hours, FAULT_HOUR)
    values[first : first + reads_zero * rng.integers(1, 12)] = 0
    return Signal(hours, values, rng.choice(["energy_total", "value"]))


def rain(rng: Generator) -> Signal:
    hours, tip = _hours(rng, 5, 10, 15, 60), rng.choice([0.1, 0.2, 0.254])
    wet = np.searchsorted(_switches(rng, rng.uniform(10, 40), rng.uniform(1, 4), 1.0), hours) % 2
    amount = wet * rng.poisson(np.exp(_wander(rng, hours, 2)) * rng.uniform(1, 4))
    return Signal(hours, amount * tip, rng.choice(["rain", "value"]))


def washing_machine(rng: Generator) -> Signal:
    hours = _hours(rng, 1, 2, 5)
    values = rng.choice([0, 1]) * rng.normal(1.5, 0.2, len(hours))
    for start in 24 * np.flatnonzero(np.append(True, rng.random(DAYS - 1) < 0.45)):
        since = hours - start - rng.uniform(7, 21)
        programme = np.select([since < 0, since < 0.3, since < 1.3, since < 1.5], [0, 2000, 150, 500], 0)
        values += programme * rng.normal(1, np.where(programme > 1000, 0.02, 0.25))
    return Signal(hours, np.round(np.abs(values), 1), "power")


def battery(rng: Generator) -> Signal:
    hours, lows = _hours(rng, 5, 10, 15), rng.uniform(12, 45, 60)
    spells = np.column_stack([(100 - lows) / rng.uniform(1.2, 5), (100 - lows) / rng.uniform(25, 60)])
    levels = np.column_stack([lows, np.full(60, 100)])
    values = np.interp(hours, np.append(0, spells.cumsum()), np.append(100, levels))
    return Signal(
        hours, np.round(values, rng.integers(2)) if rng.random() < 0.7 else np.round(3.3 + values / 110, 3)
    )


def wind_direction(rng: Generator) -> Signal:
    hours = _hours(rng, 1, 5, 10)
    degrees = rng.uniform(0, 360) + rng.uniform(30, 90) * _wander(rng, hours, 12)
    degrees = np.round(degrees + rng.normal(0, rng.uniform(3, 15), len(hours))) % 360
    values = np.round(np.radians(degrees), 3) if rng.random() < 0.25 else degrees
    return Signal(hours, values, rng.choice(["wind_dir", "value"]))


def leak_contact(rng: Generator) -> Signal:
    hours, (dry, wet) = _hours(rng, 1, 10, 30, 60), ((0, 1), (1, 0), (0, 100))[rng.integers(3)]
    return Signal(hours, np.where(hours >= FAULT_HOUR, wet, dry).astype(float))


def wraps_below_zero(rng: Generator) -> Signal:
    hours = _hours(rng, 2, 5, 10)
    values = np.maximum(_temperature(rng, hours, 9, 3), 0.2 + 0.3 * rng.random(len(hours)))
    frost = (hours >= FAULT_HOUR) & (hours < FAULT_HOUR + rng.uniform(0.5, 6))
    values[frost] = rng.choice([256, 655.36, 6553.6]) - rng.uniform(0.1, 1, frost.sum())
    return Signal(hours, np.round(values, 1))


def loose_probe(rng: Generator) -> Signal:
    hours = _hours(rng, 1, 2, 5, 10)
    values = np.round(_temperature(rng, hours, 21, rng.uniform(0.5, 2)), 2)
    falls = (hours >= FAULT_HOUR) & (rng.random(len(hours)) < rng.uniform(0.01, 0.15))
    falls[np.searchsorted(hours, FAULT_HOUR)] = True
    falls = np.convolve(falls, np.ones(rng.integers(1, 4)))[: len(hours)] > 0
    return Signal(hours, np.where(falls, rng.choice([-127, 85, -40, -999, 0, 850]), values))


def reports_slower(rng: Generator) -> Signal:
    hours = _hours(rng, 1, 2, 5)
    kept = (hours < FAULT_HOUR) | (np.arange(len(hours)) % rng.integers(5, 20) == 0)
    return Signal(hours[kept], _in_units(rng, _temperature(rng, hours, 12, rng.uniform(2, 6)))[kept])


def repeats_last_value(rng: Generator) -> Signal:
    hours = _hours(rng, 1, 5, 10, 15)
    values = _in_units(rng, _temperature(rng, hours, 21, rng.uniform(1, 4)))
    return Signal(hours, np.where(hours >= FAULT_HOUR, values[hours < FAULT_HOUR][-1], values))


def pump_runs_on(rng: Generator) -> Signal:
    """Reports only its changes, and runs for five hours instead of minutes."""
    hours = _switches(rng, rng.uniform(0.5, 3), rng.uniform(0.05, 0.3), rng.uniform(0.05, 0.35))
    last_on = np.searchsorted(hours[::2], FAULT_HOUR) * 2
    hours += FAULT_HOUR - hours[last_on]
    hours[last_on + 1 :] += FAULT_HOUR + 5 - hours[last_on + 1]
    kept = (hours >= 0) & (hours < DAYS * 24)
    return Signal(hours[kept], (1.0 - np.arange(len(hours)) % 2)[kept] * rng.choice([1, 100]))


_BY_THE_SENSOR = Wanted(1 / 3, grave=False, stays_open=False, cause="sensor")
CASES: dict[str, tuple[Callable[[Generator], Signal], Wanted | None]] = {
    **{
        make.__name__.replace("_", " "): (make, None)
        for make in (freezer, room, compressor, daily_total, water_meter, energy_total, rain, washing_machine)
    },
    "battery": (battery, None),
    "wind direction": (wind_direction, None),
    "reports slower": (reports_slower, None),
    "freezer dies": (lambda rng: freezer(rng, dies=True), Wanted(8)),
    "room overheats": (lambda rng: room(rng, overheats=True), Wanted(3)),
    "compressor stops": (lambda rng: compressor(rng, stays=0), Wanted(4)),
    "compressor never stops": (lambda rng: compressor(rng, stays=1), Wanted(4)),
    "water meter leaks": (lambda rng: water_meter(rng, leaks=True), Wanted(36)),
    "leak contact": (leak_contact, Wanted(3)),
    "total reads zero": (lambda rng: energy_total(rng, reads_zero=True), _BY_THE_SENSOR),
    "wraps below zero": (wraps_below_zero, _BY_THE_SENSOR),
    "loose probe": (loose_probe, _BY_THE_SENSOR),
    "repeats last value": (repeats_last_value, Wanted(12, kind="stuck")),
    "pump runs on": (pump_runs_on, Wanted(5, stays_open=False)),
}


def incidents_of(signal: Signal, **settings: object) -> pl.DataFrame:
    readings = harness.series(signal.values, signal.times, fields=[signal.field])
    return harness.run(IncidentSettings(escalate=True), harness.run(AutoSettings(**settings), readings))


def what_is_wrong(
    records: pl.DataFrame, wanted: Wanted | None, fault: int = START + FAULT_HOUR * HOUR
) -> str | None:
    """`records` are those of `incidents` with `escalate`. Silences are left aside."""
    records = records.filter(pl.col("kind") != "gap")
    grave = records.filter(pl.col("severity") != "info").unique("id", keep="first")
    early = grave.filter(pl.col("time") < fault) if wanted else grave
    if early.height > 1 or (early["time"] >= START + 3 * DAY).any():
        return "a needless grave incident"
    if not wanted:
        return None
    after = records.filter(pl.col("time") >= fault)
    timely = after.filter(pl.col("time") <= fault + int(wanted.hours * HOUR) + MINUTE)
    timely = timely.filter(pl.col("severity") != "info") if wanted.grave else timely
    if timely.is_empty():
        return "missed"
    for column, name in (("cause", wanted.cause), ("kind", wanted.kind)):
        if name and name not in timely[column]:
            return f"wrong {column}"
    if wanted.stays_open and set(timely["id"]) <= set(after.filter(state="closed")["id"]):
        return "closed"
    return "more than two incidents" if after["id"].n_unique() > 2 else None


def main() -> None:
    settings, right = {"lean": "--lean" in sys.argv[1:]}, []
    print(
        f"| Signal | Right, of {SEEDS} | Incidents a week, `info` too | What went wrong |\n|---|---|---|---|"
    )
    for name, (make, wanted) in CASES.items():
        found = [
            incidents_of(make(np.random.default_rng(seed)), **settings)
            for seed in range(FIRST_SEED, FIRST_SEED + SEEDS)
        ]
        wrong = [why for records in found if (why := what_is_wrong(records, wanted))]
        right.append(SEEDS - len(wrong))
        weekly = np.mean([records["id"].n_unique() for records in found]) * 7 / DAYS
        print(f"| {name} | {right[-1]} | {weekly:.1f} | {', '.join(sorted(set(wrong)))} |", flush=True)
    print(f"| all | {np.mean(right) / SEEDS:.1%} | | |")


if __name__ == "__main__":
    main()
