"""Times that are written as calendar numbers, and columns that only repeat a row's time."""

import re

import polars as pl

from oddflow.connectors.files.names import names_times, words
from oddflow.connectors.files.numbers import Sample
from oddflow.records.times import DAY, HOUR, MILLISECOND, MINUTE, SECOND

_YEAR = "year|yyyy|yr|year rtm|jahr"
_DAY_OF_YEAR = "doy|day of (the )?year|(julian|year) ?day|j ?day|yday|jd|ddd|day rtm|day"
_HHMM = "hh ?mm|hr ?mi?n|hour ?min(ute)?( rtm)?|(local )?time( .*)?|utc|gmt|[a-z][sd]t|clock|hour"
_CLOCK = (
    r"(.* )?(serial|excel|julian|m?jd|doy|datenum|epoch|unix|(decimal|fractional) (day|time|date)|utc)( .*)?"
)
# The value of 1970-01-01 in spreadsheets, as a modified and a plain Julian date, and in MATLAB.
_DAY_ZEROS = (25569, 40587, 2440587.5, 719529)


def find_day_of_year(samples: dict[str, Sample]) -> list[str]:
    """The columns of a year, a day of that year, and perhaps a time of day or an hour and a minute."""

    def find(pattern: str, low: float, high: float, *taken: str) -> list[str]:
        named = (name for name in samples if re.fullmatch(pattern, words(name)) and name not in taken)
        return [name for name in named if _numbers(samples[name].cells).is_between(low, high).mean() == 1][:1]

    found = find(_YEAR, 1800, 2200) + find(_DAY_OF_YEAR, 0, 367)
    if len(found) < 2:
        return []
    if len(parts := find("hour|hr|hh", 0, 24) + find("minute|min|mn|mm", 0, 60)) == 2:
        return found + parts
    return found + find(_HHMM, 0, 2400, *found)


def from_day_of_year(rows: pl.DataFrame, names: list[str], in_hours: bool) -> pl.Series:
    """As text. 2400 is the end of its day."""
    year, day, *clock = (_numbers(rows[name]) for name in names)
    minutes = (day - 1) * 1440
    if len(clock) == 2 or (clock and in_hours):
        minutes += clock[0] * 60 + (clock[1] if len(clock) == 2 else 0)
    elif clock:
        minutes += clock[0] // 100 * 60 + clock[0] % 100
    start = pl.when(
        pl.col("year").is_between(1800, 2200) & pl.col("minutes").is_between(-1440, 530_000)
    ).then("year")
    moment = pl.datetime(start.cast(pl.Int32), 1, 1) + pl.duration(
        seconds=(pl.col("minutes") * 60).round().cast(pl.Int64, strict=False)
    )
    return (
        pl.DataFrame({"year": year, "minutes": minutes})
        .select(moment.dt.to_string("%Y-%m-%d %H:%M:%S"))
        .to_series()
    )


def counts_hours(cells: pl.Series) -> bool:
    """Whether a time of day is written as 13.5 rather than as 1330."""
    return bool((_numbers(cells) <= 24).all()) and words(cells.name) in ("hour", "hr", "hh")


def repeats_the_time(name: str, values: pl.Series, times: pl.Series) -> bool:
    """Whether a column is the row's time once more: as a count of days or seconds, or one of its calendar parts."""
    if not (_may_name_a_clock(name) or (values.first() or 0) > _DAY_ZEROS[0]):  # type: ignore[operator]
        return False
    both = pl.DataFrame({"value": values, "time": times}).drop_nulls()
    if both["time"].n_unique() < 3:
        return False
    value, time = both["value"], both["time"]
    for unit in (DAY, HOUR, MINUTE, SECOND, MILLISECOND):
        offset = value - time / unit
        low, high = offset.to_numpy().min(), offset.to_numpy().max()
        if high - low < 0.02 * (time.to_numpy().max() - time.to_numpy().min()) / unit:
            known = any(abs(low - zero) < 1 for zero in _DAY_ZEROS) if unit == DAY else abs(low) < DAY / unit
            return known or _may_name_a_clock(name)
    moment = time.cast(pl.Datetime("ns")).dt
    parts = {_YEAR: moment.year, _DAY_OF_YEAR: moment.ordinal_day, "month": moment.month, "day": moment.day}
    parts |= {"hour": moment.hour, "minute": moment.minute}
    return any(re.fullmatch(named, words(name)) and (part() == value).all() for named, part in parts.items())


def _may_name_a_clock(name: str) -> bool:
    return names_times(name) or bool(
        re.fullmatch(f"{_CLOCK}|{_YEAR}|{_DAY_OF_YEAR}|month|hour|minute", words(name))
    )


def _numbers(cells: pl.Series) -> pl.Series:
    text = (
        cells.cast(pl.String)
        .str.replace(",", ".")
        .str.replace(r"^([0-9]{1,2}):([0-9]{2})(:00)?$", "${1}${2}")
    )
    return text.cast(pl.Float64, strict=False)
