"""Finds the column, or columns, that say when each row was measured."""

from dataclasses import dataclass, replace

import polars as pl

from oddflow.connectors.files import clocks, times
from oddflow.connectors.files.names import may_name_elapsed_time, names_times, time_rank, words
from oddflow.connectors.files.numbers import Sample
from oddflow.connectors.files.table import Unreadable
from oddflow.connectors.files.times import TimeStyle

_HHMM = ("hhmm", "hh mm", "hrmn", "hrmin")
_PARTS = [
    ("year", "yyyy", "yy", "yr"),
    ("month", "mo", "mm"),
    ("day", "dy", "dd"),
    ("hour", "hr", "hh", *_HHMM),
    ("minute", "min", "mn", "mm"),
    ("second", "sec", "ss"),
]
_SURE_NAME = 1
_LOOSEST_NAME = 3


@dataclass(frozen=True)
class TimeColumns:
    """One column; a date and a time of day; or year, month, day and so on."""

    names: list[str]
    style: TimeStyle
    offset: int | None = None
    """From UTC, where the header states it."""
    day_of_year: bool = False
    in_hours: bool = False

    def cells(self, rows: pl.DataFrame) -> pl.Series:
        if not set(self.names) <= set(rows.columns):
            return pl.Series([None] * rows.height, dtype=pl.String)
        if self.day_of_year:
            return clocks.from_day_of_year(rows, self.names, self.in_hours)
        if len(self.names) == 1:
            return rows[self.names[0]]
        parts = [pl.col(name).cast(pl.String) for name in self.names]
        if len(parts) == 2:
            # Spreadsheets add midnight to a column of dates.
            date = parts[0].str.replace(r"[ T]00:00(?::00(?:\.0+)?)?$", "")
            return rows.select(date + " " + parts[1]).to_series()
        parts = [part.str.strip_suffix(".0") for part in parts]
        if len(parts) == 4 and words(self.names[3]) in _HHMM:
            parts[3:] = [parts[3].str.zfill(4).str.head(2), parts[3].str.zfill(4).str.tail(2)]
        parts += [pl.lit("0")] * (6 - len(parts))
        return rows.select(pl.format("{}-{}-{} {}:{}:{}", *parts)).to_series()

    def describe(self, zone: str | None) -> str:
        """`zone` is that of the times that state no offset, if there are such."""
        place = (
            ""
            if zone is None
            else f", taken as {zone}"
            if self.offset is None
            else ", at the header's offset"
        )
        return f"{' + '.join(self.names)} ({self.style.description}{place})"

    def parse(self, rows: pl.DataFrame, zone: str) -> pl.DataFrame:
        """As `times.to_utc` gives."""
        parsed = self.style.parse(self.cells(rows))
        if self.offset is not None:
            time = pl.col("time") - pl.col("local").cast(pl.Int64) * self.offset
            parsed = parsed.select(time, local=False)
        return times.to_utc(parsed, zone)


def find_time(
    rows: pl.DataFrame, samples: dict[str, Sample], chosen: list[str] | None, date_order: str | None
) -> TimeColumns | None:
    """`samples` has the columns that are filled and could be meant."""
    found = _Candidates(samples)
    by_year = clocks.find_day_of_year({name: samples[name] for name in chosen or samples if name in samples})
    if by_year and not _parts(list(samples)) and (chosen or not found.has_dates()):
        offset = times.offset_in_name(by_year[-1])
        return TimeColumns(
            by_year, TimeStyle("date"), offset, True, clocks.counts_hours(samples[by_year[-1]].cells)
        )
    names = found.completed(chosen or found.best())
    if not names:
        return None
    offset = next((hours for name in names if (hours := times.offset_in_name(name)) is not None), None)
    columns = TimeColumns(names, TimeStyle("date"), offset)
    name = names[0]
    if len(names) > 2 or name not in samples:
        return columns
    if len(names) == 2 or name in found.dated:
        others = (
            TimeStyle("date").parse(rows[other])["time"] for other in found.year_first() if other != name
        )
        return replace(
            columns, style=TimeStyle("date", date_order or times.find_date_order(rows[name], others))
        )
    style = TimeStyle("clock") if name in found.clocks else times.numeric_style(samples[name].cells, name)
    if style is None:
        raise Unreadable(
            f"column {name!r} holds no times that can be read, but cells such as {samples[name].cells[0]!r}; "
            "write them like 2024-01-31T14:30:00Z, or name another column with `time`"
        )
    return replace(columns, style=style)


class _Candidates:
    """The columns that look like times, the best-named first."""

    def __init__(self, samples: dict[str, Sample]) -> None:
        self._samples = samples
        ranked = sorted(samples, key=time_rank)
        self._named = [name for name in ranked if names_times(name)]
        texts = [name for name in ranked if not samples[name].is_numeric]
        shares = {name: times.date_share(samples[name].cells) for name in texts}
        self.dated = [name for name in texts if shares[name][0] > (0.3 if names_times(name) else 0.8)]
        self._with_clock = [name for name in self.dated if shares[name][1]]
        self.clocks = [
            name for name in texts if name not in self.dated and times.is_clock(samples[name].cells)
        ]

    def best(self) -> list[str]:
        epochs = [name for name in self._named if self._is_epoch(name)]
        if full := sorted(self._with_clock + epochs, key=time_rank):
            is_split = self.clocks and time_rank(self.clocks[0]) < time_rank(full[0]) and self._dates_only()
            return self.clocks[:1] if is_split else full[:1]
        if self.dated:
            return self.dated[:1]
        if parts := _parts(list(self._samples)):
            return parts
        if self.clocks:
            return [*list(filter(self._is_compact, self._named))[:1], self.clocks[0]]
        if len(self._samples) == 1:
            return []
        for name in self._named:
            sample, rank = self._samples[name], time_rank(name)
            is_elapsed = may_name_elapsed_time(name) and name != "T" and self._is_ordered(name)
            if rank <= _SURE_NAME or is_elapsed or self._is_compact(name):
                return [name]
            if not sample.is_numeric and rank < _LOOSEST_NAME and sample.cells.n_unique() > 2:
                return [name]
        return [name for name in list(self._samples)[:1] if self._is_epoch(name) and self._is_ordered(name)]

    def has_dates(self) -> bool:
        return bool(self.dated) or any(map(self._is_epoch, self._named))

    def completed(self, names: list[str]) -> list[str]:
        """Adds the time of day to a date, or the date to a time of day."""
        if len(names) == 2 and names[0] in self.clocks:
            return names[::-1]
        if len(names) != 1 or not self.clocks:
            return names
        if names[0] in self.clocks:
            return self._dates_only()[:1] + names
        return names + self.clocks[:1] if names[0] in self._dates_only() else names

    def year_first(self) -> list[str]:
        return [name for name in self.dated if self._text(name).str.contains("^[0-9]{4}").all()]

    def _dates_only(self) -> list[str]:
        after_midnight = r"[1-9][0-9]?:[0-9]{2}|:(?:[1-9][0-9]|0[1-9])"
        found = [name for name in self.dated if not self._text(name).str.contains(after_midnight).any()]
        return sorted(found, key=lambda name: words(name) != "date")

    def _text(self, name: str) -> pl.Series:
        return self._samples[name].cells.cast(pl.String)

    def _numbers(self, name: str) -> pl.Series:
        return self._text(name).str.replace(",", ".").cast(pl.Float64, strict=False)

    def _is_epoch(self, name: str) -> bool:
        if not self._samples[name].is_numeric:
            return False
        numbers = self._numbers(name)
        fitting = (numbers.is_between(6e8 * scale, 2.2e9 * scale).sum() for scale in (1, 1e3, 1e6, 1e9))
        return max(fitting) > 0.9 * len(numbers)

    def _is_compact(self, name: str) -> bool:
        return times.numeric_style(self._samples[name].cells, name) == TimeStyle("compact")

    def _is_ordered(self, name: str) -> bool:
        steps = self._numbers(name).diff()
        ups, downs = int((steps > 0).sum()), int((steps < 0).sum())
        return max(ups, downs) >= 0.95 * (ups + downs) > 0


def _parts(names: list[str]) -> list[str]:
    found: list[str] = []
    for spellings in _PARTS:
        name = next((name for name in names if words(name) in spellings and name not in found), None)
        if name is None:
            break
        found.append(name)
    return found if len(found) >= 3 else []
