"""Simulated series: clean ones of every awkward kind, and ordinary ones with plain faults."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

Times = NDArray[np.int64]
Values = NDArray[np.float64]
Maker = Callable[[Generator, int], tuple[Times, Values]]

SECOND = 10**9
DAY = 86_400 * SECOND
START = 20_150 * DAY  # Monday, 3 March 2025.


def _clock(count: int, seconds: float) -> Times:
    return START + np.arange(count) * int(seconds * SECOND)


def _every(seconds: float, values: Callable[[Generator, int], Values]) -> Maker:
    return lambda rng, count: (_clock(count, seconds), np.asarray(values(rng, count), dtype=np.float64))


def _cycle(rng: Generator, times: Times, swing: float) -> Values:
    return 20 + swing * np.sin(2 * np.pi * (times / DAY + rng.random())) + rng.normal(size=len(times))


def _daily(seconds: float, swing: float) -> Maker:
    return _every(seconds, lambda rng, count: _cycle(rng, _clock(count, seconds), swing))


def _wandering(rng: Generator, count: int, memory: float = 0.9) -> Values:
    return np.convolve(rng.normal(size=count + 199), memory ** np.arange(200), "valid")


def _switching(rng: Generator, count: int) -> Values:
    return (np.arange(count) % 2).repeat(rng.integers(20, 120, count))[:count].astype(np.float64)


def _office(rng: Generator, count: int) -> Values:
    days = (_clock(count, 900) - START) / DAY
    busy = np.clip(3 * np.sin(2 * np.pi * (days - 0.3)), 0, 1) * (days % 7 < 5)
    return 50 + 30 * busy + rng.normal(size=count)


def _solar(rng: Generator, count: int) -> Values:
    height = np.maximum(np.sin(2 * np.pi * _clock(count, 300) / DAY), 0)
    return height * (800 + 10 * _wandering(rng, count))


def _uneven(rng: Generator, count: int) -> tuple[Times, Values]:
    times = START + np.cumsum(1 + rng.exponential(300 * SECOND, count)).astype(np.int64)
    return times, _cycle(rng, times, 20)


def _on_change(rng: Generator, count: int) -> tuple[Times, Values]:
    times = _clock(8 * count, 60)
    values = np.round(_cycle(rng, times, 100) / 2) / 10
    changed = np.flatnonzero(np.diff(values, prepend=np.inf))[:count]
    return times[changed], values[changed]


def _long_gaps(rng: Generator, count: int) -> tuple[Times, Values]:
    gaps = (rng.random(count) < 0.001) * rng.integers(DAY // 8, 5 * DAY, count)
    times = _clock(count, 300) + np.cumsum(gaps)
    return times, _cycle(rng, times, 20)


CLEAN: dict[str, Maker] = {
    "constant": _every(60, lambda rng, n: np.full(n, 21.5)),
    "white noise": _every(60, lambda rng, n: rng.normal(-40, 1, n)),
    "wandering": _every(10, _wandering),
    "quantised": _every(60, lambda rng, n: np.round(rng.normal(20.1, 0.2, n))),
    "quantised cycle": _every(300, lambda rng, n: np.round(_cycle(rng, _clock(n, 300), 30) / 10) / 2),
    "counts": _every(60, lambda rng, n: rng.poisson(2, n).astype(np.float64)),
    "on/off": _every(60, _switching),
    "on/off with noise": _every(60, lambda rng, n: _switching(rng, n) * rng.normal(100, 2, n)),
    "tiny": _every(60, lambda rng, n: rng.normal(5, 1, n) * 1e-60),
    "huge": _every(60, lambda rng, n: rng.normal(1e6, 1, n) * 1e60),
    "wild first value": _every(60, lambda rng, n: np.append(1e9, rng.normal(20, 1, n - 1))),
    "uneven": _uneven,
    "report on change": _on_change,
    "long gaps": _long_gaps,
    "daily cycle": _daily(300, 10),
    "strong daily cycle": _daily(300, 60),
    "daily cycle, hourly": _daily(3600, 10),
    "daily cycle, every 20 s": _daily(20, 50),
    "weekly cycle": _every(900, _office),
    "zero at night": _every(300, _solar),
    "machine cycle": _every(1, lambda rng, n: 10 * np.sin(np.arange(n) / 7) + rng.normal(size=n)),
    "sawtooth": _every(10, lambda rng, n: np.arange(n) % 90 + rng.normal(size=n)),
    "trend": _every(60, lambda rng, n: np.cumsum(rng.uniform(5, 10, n))),
    "random walk": _every(60, lambda rng, n: np.cumsum(rng.normal(size=n))),
    "heavy tails": _every(60, lambda rng, n: rng.standard_t(4, n)),
    "skewed": _every(60, lambda rng, n: rng.lognormal(0, 0.6, n)),
}

# Each has noise of deviation 1, the unit of the faults below.
ORDINARY = ("white noise", "daily cycle", "strong daily cycle", "daily cycle, every 20 s", "wandering")

# Name: how many, the readings each lasts, and what it does to them.
FAULTS: dict[str, tuple[int, int, Callable[[Generator, Values], Values]]] = {
    "spike": (2, 1, lambda rng, v: v + 10),
    "many spikes": (10, 1, lambda rng, v: v + rng.choice([-1, 1]) * rng.uniform(8, 12)),
    "shift": (3, 40, lambda rng, v: v + 8),
    "small shift": (2, 60, lambda rng, v: v - 4),
    "noise": (3, 40, lambda rng, v: v + rng.normal(0, 4, len(v))),
    "stuck": (3, 30, lambda rng, v: np.full_like(v, v[0])),
}


# What happens to one period of a periodic signal, given as its phase from 0 to 1.
MISSHAPEN: dict[str, Callable[[Values], Values]] = {
    "clipped": lambda phase: np.clip(np.sin(2 * np.pi * phase), -0.5, 0.5),
    "twice as fast": lambda phase: np.sin(4 * np.pi * phase),
    "weaker": lambda phase: 0.5 * np.sin(2 * np.pi * phase),
    "dented": lambda phase: np.sin(2 * np.pi * phase) * (1 - 0.5 * np.exp(-(((phase - 0.25) / 0.06) ** 2))),
}


def misshapen(shape: str, period: int, rng: Generator) -> tuple[Times, Values, NDArray[np.bool_]]:
    """A sine of 6,000 readings with one odd period near its end."""
    rows = np.arange(6000)
    phase, labels = rows % period / period, rows // period == 5000 // period
    values = np.where(labels, MISSHAPEN[shape](phase), np.sin(2 * np.pi * phase))
    return _clock(len(rows), 10), values + rng.normal(0, 0.03, len(rows)), labels


def faulty(fault: str, base: str, rng: Generator, count: int) -> tuple[Times, Values, NDArray[np.bool_]]:
    """A series with faults spread over its last two thirds; short series get fewer of them."""
    times, values = CLEAN[base](rng, count)
    repeats, length, spoil = FAULTS[fault]
    repeats = min(repeats, max(1, count // (100 + 4 * length)))
    labels = np.zeros(count, dtype=bool)
    for start in np.linspace(count // 3, count, repeats, endpoint=False).astype(int):
        start += rng.integers(count // (4 * repeats))
        values[start : start + length] = spoil(rng, values[start : start + length])
        labels[start : start + length] = True
    return times, values, labels
