"""Finds the column, or columns, that say when each row was measured."""

from dataclasses import dataclass, replace

import polars as pl

from oddflow.connectors.files import times
from oddflow.connectors.files.names import time_rank, words
from oddflow.connectors.files.table import Unreadable
from oddflow.connectors.files.times import TimeStyle

_PARTS = [
    ("year", "yyyy", "yy", "yr"),
    ("month", "mo", "mm"),
    ("day", "dy", "dd"),
    ("hour", "hr", "hh"),
    ("minute", "min", "mn", "mm"),
    ("second", "sec", "ss"),
]
_UNRANKED = 9
_LOOSEST_NAME = 3


@dataclass(frozen=True)
class TimeColumns:
    """One column; a date and a time of day; or year, month, day and so on."""

    names: list[str]
    style: TimeStyle
    offset: int | None = None
    """From UTC, where the header states it."""

    def cells(self, rows: pl.DataFrame) -> pl.Series:
        if not set(self.names) <= set(rows.columns):
            return pl.Series([None] * rows.height, dtype=pl.String)
        if len(self.names) == 1:
            return rows[self.names[0]]
        parts = [pl.col(name).cast(pl.String) for name in self.names]
        if len(parts) == 2:
            # Spreadsheets add midnight to a column of dates.
            date = parts[0].str.replace(r"[ T]00:00(?::00(?:\.0+)?)?$", "")
            return rows.select(date + " " + parts[1]).to_series()
        parts = [part.str.strip_suffix(".0") for part in parts] + [pl.lit("0")] * (6 - len(parts))
        return rows.select(pl.format("{}-{}-{} {}:{}:{}", *parts)).to_series()

    def parse(self, rows: pl.DataFrame, zone: str) -> pl.DataFrame:
        """As `times.to_utc` gives."""
        parsed = self.style.parse(self.cells(rows))
        if self.offset is not None:
            time = pl.col("time") - pl.col("local").cast(pl.Int64) * self.offset
            parsed = parsed.select(time, local=False)
        return times.to_utc(parsed, zone)


def find_time(
    rows: pl.DataFrame, samples: dict[str, pl.Series], chosen: list[str] | None, date_order: str | None
) -> TimeColumns | None:
    """`samples` has some filled cells of each column."""
    filled = {name: cells for name, cells in samples.items() if len(cells)}
    ranked = sorted(filled, key=_rank)
    shares = {name: times.date_share(filled[name]) for name in ranked}
    dated = [name for name in ranked if shares[name][0] > (0.3 if _rank(name) < _UNRANKED else 0.8)]
    clocks = [name for name in ranked if times.is_clock(filled[name])]
    names = chosen or _choose(filled, ranked, [name for name in dated if shares[name][1]], dated, clocks)
    if not names:
        return None
    if len(names) == 1 and names[0] in clocks and (dates := _dates_only(filled, dated)):
        names = [dates[0], names[0]]
    elif len(names) == 1 and clocks and _dates_only(filled, [name for name in names if name in dated]):
        names = [names[0], clocks[0]]
    elif len(names) == 2 and names[0] in clocks:
        names = names[::-1]

    offset = next((found for name in names if (found := times.offset_in_name(name)) is not None), None)
    columns = TimeColumns(names, TimeStyle("date"), offset)
    if len(names) > 2 or names[0] not in filled:
        return columns
    if len(names) == 2 or names[0] in dated:
        others = [
            TimeStyle("date").parse(rows[name])["time"]
            for name in dated
            if _is_year_first(filled[name], names)
        ]
        order = date_order or times.find_date_order(rows[names[0]], others)
        return replace(columns, style=TimeStyle("date", order))
    style = TimeStyle("clock") if names[0] in clocks else times.numeric_style(filled[names[0]], names[0])
    if style is None:
        raise Unreadable(
            f"column {names[0]!r} holds no times that can be read, but cells such as {filled[names[0]][0]!r}; "
            "write them like 2024-01-31T14:30:00Z, or name another column with `time`"
        )
    return replace(columns, style=style)


def _rank(name: str) -> int:
    rank = time_rank(name)
    return -1 if name == "_time" else _UNRANKED if rank is None else rank


def _is_year_first(sample: pl.Series, names: list[str]) -> bool:
    return sample.name not in names and bool(sample.cast(pl.String).str.contains("^[0-9]{4}").all())


def _dates_only(samples: dict[str, pl.Series], dated: list[str]) -> list[str]:
    has_clock = r"(?:[1-9][0-9]?|0[1-9]):[0-9]{2}|:(?:[1-9][0-9]|0[1-9])"
    found = [name for name in dated if not samples[name].cast(pl.String).str.contains(has_clock).any()]
    return sorted(found, key=lambda name: words(name) != "date")


def _choose(
    samples: dict[str, pl.Series], ranked: list[str], full: list[str], dated: list[str], clocks: list[str]
) -> list[str]:
    def is_epoch(name: str) -> bool:
        numbers = samples[name].cast(pl.String).cast(pl.Float64, strict=False)
        fits = (numbers.is_between(6e8 * scale, 2.2e9 * scale).sum() for scale in (1, 1e3, 1e6, 1e9))
        return max(fits) > 0.9 * len(numbers)

    def is_number(name: str) -> bool:
        return times.numeric_style(samples[name], name) is not None

    def is_ordered(name: str) -> bool:
        steps = (
            samples[name]
            .cast(pl.String)
            .str.replace(",", ".")
            .cast(pl.Float64, strict=False)
            .diff()
            .drop_nulls()
        )
        moves = steps.filter(steps != 0)
        return len(moves) > 0 and max((moves > 0).sum(), (moves < 0).sum()) >= 0.95 * len(moves)

    named = [name for name in ranked if _rank(name) < _UNRANKED]
    epochs = [name for name in named if name not in dated and is_epoch(name)]
    if best := sorted(full + epochs, key=_rank):
        return best[:1]
    if dated:
        return dated[:1]
    if parts := _parts(list(samples)):
        return parts
    if clocks:
        compact = [name for name in named if times.numeric_style(samples[name], name) == TimeStyle("compact")]
        return [*compact[:1], clocks[0]]
    for name in named:
        if _rank(name) < 2 or (
            is_number(name) and is_ordered(name) and (_rank(name) < _LOOSEST_NAME or name != "T")
        ):
            return [name] if len(samples) > 1 else []
        if not is_number(name) and _rank(name) < _LOOSEST_NAME and samples[name].n_unique() > 2:
            return [name]
    first = next(iter(samples), "")
    return [first] if len(samples) > 1 and is_epoch(first) and is_ordered(first) else []


def _parts(names: list[str]) -> list[str]:
    found: list[str] = []
    for spellings in _PARTS:
        name = next((name for name in names if words(name) in spellings and name not in found), None)
        if name is None:
            break
        found.append(name)
    return found if len(found) >= 3 else []
