"""Turns a window's buckets into SVG paths, in a box of `WIDTH` by `HEIGHT` that the page stretches."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from oddflow.methods.incidents.text import number
from oddflow.records.compiled import Array, column
from oddflow.report.axes import Tick, time_ticks, value_ticks
from oddflow.report.findings import Window

WIDTH, HEIGHT = 2000, 400
# Values further from the normal range than this many times its height are drawn at the edge.
REACH = 2.5
MOST_SPANS = 60


class Span(NamedTuple):
    left: int
    width: int
    style: str
    text: str


class OffScale(NamedTuple):
    position: float
    edge: str
    label: str


@dataclass(frozen=True)
class Chart:
    line: str
    band: str
    outliers: str
    invalid: str
    changes: str
    warnings: str
    spans: list[Span]
    off_scale: list[OffScale]
    values: list[Tick]
    times: list[Tick]


def draw(
    window: Window, buckets: pl.DataFrame, incidents: pl.DataFrame, changes: Array, warnings: Array,
    zone: ZoneInfo, time_labels: int,
) -> Chart:  # fmt: skip
    """`incidents` are the series' own, the gravest first; `changes` and `warnings` are times."""

    def across(times: Array) -> Array:
        return np.rint((times - window.start) / max(window.end - window.start, 1) * WIDTH).astype(np.int64)

    def uprights(times: Array, top: int, length: int) -> str:
        times = times[(times >= window.start) & (times <= window.end)]
        return "".join(f"M{x} {top}v{length}" for x in np.unique(across(times) // 2 * 2))

    incidents = incidents.filter(pl.col("until") >= window.start, pl.col("start") <= window.end)
    first, last = column(buckets, "first"), column(buckets, "last")
    low, high, lower, upper, odd_low, odd_high = (
        column(buckets, name) for name in ("low", "high", "lower", "upper", "odd_low", "odd_high")
    )
    normal = np.isnan(odd_low)
    for start, until in incidents.filter(cause="sensor").head(MOST_SPANS).select("start", "until").rows():
        normal &= (last < start) | (first > until)
    bottom, top = _scale(np.append(low, high), np.stack([low, high, lower, upper])[:, normal])

    def down(values: Array) -> Array:
        return np.rint((top - values.clip(bottom, top)) / (top - bottom) * HEIGHT)

    x = across(first + (last - first) // 2)
    stretches = _stretches(first, last, window)
    spans = []
    for start, until, kind, cause, text in (
        incidents.head(MOST_SPANS).select("start", "until", "kind", "cause", "text").rows()
    ):
        left, right = across(np.array([start, until]).clip(window.start, window.end))
        spans.append(Span(left - 3, right - left + 6, "gap" if kind == "gap" else cause, text))
    off_scale = []
    for edge, values, sign, limit in (("top", high, 1, top), ("bottom", low, -1, bottom)):
        if (sign * values > sign * limit).any():
            peaks = np.flatnonzero(values == values[np.nanargmax(sign * values)])
            farthest = peaks[-1 if x[peaks[0]] > WIDTH / 2 else 0]  # The label extends towards the middle.
            off_scale.append(OffScale(100 * x[farthest] / WIDTH, edge, number(values[farthest])))
    dots = {(at, int(y)) for odd in (odd_low, odd_high) for at, y in zip(x, down(odd), strict=True) if y == y}
    return Chart(
        line="".join(_line(x[run], down(low[run]), down(high[run])) for run in _runs(stretches, low)),
        band="".join(
            f"M{_points(zip(x[run], down(upper[run]), strict=True))} "
            f"{_points(zip(x[run][::-1], down(lower[run])[::-1], strict=True))}z"
            for run in _runs(stretches, upper - lower)
        ),
        outliers="".join(f"M{at} {y}h0" for at, y in sorted(dots)),
        invalid=uprights(first[column(buckets, "invalid")], HEIGHT, -30),
        changes=uprights(changes, 0, HEIGHT),
        warnings=uprights(warnings, 0, 26),
        spans=spans,
        off_scale=off_scale,
        values=value_ticks(bottom, top),
        times=time_ticks(window.start, window.end, zone, time_labels),
    )


def _scale(values: Array, normal: Array) -> tuple[float, float]:
    """Room for the values, but not for those that would squash the normal ones."""
    values, normal = values[np.isfinite(values)], normal[np.isfinite(normal)]
    if not len(values):
        return 0.0, 1.0
    bottom, top = np.quantile(normal if len(normal) > 20 else values, [0.02, 0.98], method="nearest")
    reach = REACH * (top - bottom) or np.inf
    near = values[(values >= bottom - reach) & (values <= top + reach)]
    bottom, top = near.min(initial=bottom), near.max(initial=top)
    margin = max(0.08 * (top - bottom) or 0.05 * abs(top) or 1.0, 1e-8 * abs(top), 1e-300)
    return float(bottom - margin), float(top + margin)


def _stretches(first: Array, last: Array, window: Window) -> Array:
    """Numbers the buckets so that the number changes at each pause, where no line should be drawn."""
    pauses = first[1:] - last[:-1]
    usual = max(np.median(pauses) if len(pauses) else 0, (window.end - window.start) / window.buckets / 4)
    return np.append(0, np.cumsum(pauses > 8 * usual))[: len(first)]


def _runs(stretches: Array, values: Array) -> list[Array]:
    known = np.flatnonzero(np.isfinite(values))
    breaks = (np.diff(known) > 1) | (np.diff(stretches[known]) > 0)
    return [run for run in np.split(known, np.flatnonzero(breaks) + 1) if len(run)]


def _line(x: Array, low: Array, high: Array) -> str:
    points, y = [], low[0]
    for at, one, other in zip(x, low, high, strict=True):
        nearer, y = sorted((one, other), key=lambda end: abs(end - y))
        points += [(at, y)] if nearer == y else [(at, nearer), (at, y)]
    return f"M{_points(points)}h0"


def _points(points: Iterable[tuple[float, float]]) -> str:
    return " ".join(f"{x:.0f} {y:.0f}" for x, y in points)
