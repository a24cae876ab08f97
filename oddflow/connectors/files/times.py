"""Reads cells as times: dates in any common spelling, epochs and spreadsheet day numbers.

An offset in the cell comes first, then one in the header (`Date Time, GMT-04:00`), then `timezone`. CST, BST
and other abbreviations have their North American or European meaning. In the hour that clocks repeat, the
order of each sensor's rows tells the first pass from the second. A time that clocks skipped keeps the earlier
offset. The size of an epoch tells its unit. Small numbers and bare times of day count from the start of 1970.

Dates with dots have the day first. For others, a day above 12, an ISO date in the same row or another file of
the same run settles the order.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import polars as pl

from oddflow.connectors.files.table import Unreadable
from oddflow.records.times import DAY, NEVER, SECOND

_MONTH_NAMES = [
    "jan ene gen",
    "feb fev fév",
    "mar mär mrz maa mrt",
    "apr avr abr",
    "may mai mei mag",
    "jun giu",
    "jul lug",
    "aug aoû ago",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez déc dic",
]
_MONTHS = {name: number for number, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}
_ZONE_HOURS = {
    "z": 0,
    "utc": 0,
    "gmt": 0,
    "wet": 0,
    "west": 1,
    "bst": 1,
    "cet": 1,
    "cest": 2,
    "mez": 1,
    "mesz": 2,
    "eet": 2,
    "eest": 3,
    "msk": 3,
    "jst": 9,
    "kst": 9,
    "aest": 10,
    "aedt": 11,
    "nzst": 12,
    "nzdt": 13,
    "est": -5,
    "edt": -4,
    "cst": -6,
    "cdt": -5,
    "mst": -7,
    "mdt": -6,
    "pst": -8,
    "pdt": -7,
}
_ZONE = rf"(?P<zone>{'|'.join(_ZONE_HOURS)})"
_OFFSET = r"(?P<sign>[-+])(?P<zone_hour>[01]?[0-9])(?::?(?P<zone_minute>[0-5][0-9]))?"
_CLOCK = (
    r"(?P<hour>[0-9]{1,2})[:.h](?P<minute>[0-9]{1,2})(?:[:.](?P<second>[0-9]{1,2})"
    r"(?:[.,:](?P<fraction>[0-9]+))?)? ?(?:(?P<half>[ap])\.? ?m\.?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DATE = (
    r"(?P<first>[0-9]{1,4}|[a-zäéû]{3,10})(?:st|nd|rd|th)?(?P<mark>[-/. ]) ?"
    r"(?P<middle>[0-9]{1,2}|[a-zäéû]{3,10})(?:st|nd|rd|th)?[-/., ] ?(?P<last>[0-9]{1,4})\.?"
)
_DATE_TIME = (
    rf"^{_WEEKDAY}{_DATE}(?:(?:[t_]|,? (?:at |- )?){_CLOCK})? ?{_ZONE}? ?"
    rf"(?:{_OFFSET}(?: [a-z]{{3,4}}| ?\(.*\)|\[.*\])?)?$"
)
# Other spellings, rewritten to fit the pattern above.
_REWRITES = {
    r"\s+": " ",
    r"^([0-9]{4}) ?[年년] ?([0-9]{1,2}) ?[月월] ?([0-9]{1,2}) ?[日일] ?": "${1}-${2}-${3} ",
    r"^([0-9]{4})([0-9]{2})([0-9]{2})([t _:-]|$)": "${1}-${2}-${3} ",
    r"^([0-9-]{10}) ([0-9]{2})([0-9]{2})([0-9]{2})?([.z+-]|$)": "${1} ${2}:${3}:${4}${5}",
    r"^([0-9-]{10})[ t_]([0-9]{2})-([0-9]{2})-([0-9]{2})": "${1} ${2}:${3}:${4}",
    r"^([0-9-]{10})[ t]([0-9]{2})$": "${1} ${2}:00",
    r"^([0-9]{4}-[0-9]{2})$": "${1}-01",
    r"^([a-z]{3} [a-z]{3} [0-9]{1,2}) ([0-9:.]+(?: [a-z]+)?) ([0-9]{4})$": "${1} ${3} ${2}",
    r":([z+-]|$)| $": "${1}",
}
_COMPACT = (
    r"^((?:19|20)[0-9]{2})(0[1-9]|1[0-2])([0-2][0-9]|3[01])(?:([01][0-9]|2[0-4])([0-5][0-9])?([0-5][0-9])?)?$"
)
_ISO_START = r"^(?:19|20)[0-9]{2}-[0-9]{2}-[0-9]{2}[ T][0-9]{2}:[0-9]{2}"
_ISO = re.compile(r".{10}([ T]).{5}(:[0-9]{2}(?:\.[0-9]+)?)?(Z|[-+][0-9]{2}:?[0-9]{2})?")
_EPOCH_UNITS = [1, 10**3, 10**6, SECOND]
_SPREADSHEET_EPOCH_DAY = 25_569


@dataclass(frozen=True)
class TimeStyle:
    """How a column writes its times.

    `kind` is "date" (text or typed), "compact" (20240131), "count" (of `unit` nanoseconds since 1970),
    "epoch" (a count whose size shows its unit), "spreadsheet" (days since 1900) or "clock" (a time of day
    with no date).
    """

    kind: str
    date_order: str = "ymd"
    unit: int = SECOND

    @property
    def description(self) -> str:
        if self.kind in ("count", "epoch"):
            return {SECOND: "seconds", 10**6: "milliseconds", 10**3: "microseconds", 1: "nanoseconds"}.get(
                self.unit, f"steps of {self.unit // SECOND} s"
            ) + " since 1970"
        if self.kind == "date":
            return {"dmy": "day first", "mdy": "month first", "ymd": "dates"}[self.date_order]
        return {"compact": "dates", "spreadsheet": "spreadsheet days", "clock": "times of day"}[self.kind]

    def parse(self, cells: pl.Series) -> pl.DataFrame:
        """`time` in nanoseconds, null where unreadable, and whether it is `local`: has no offset."""
        if isinstance(cells.dtype, pl.Datetime | pl.Date):
            return _from_typed(cells)
        text = cells.cast(pl.String)
        if self.kind in ("count", "epoch"):
            times = (_from_epochs if self.kind == "epoch" else _from_count)(text, self.unit)
            return times.to_frame("time").with_columns(local=False)
        if self.kind == "spreadsheet":
            days = text.str.replace(",", ".").cast(pl.Float64, strict=False) - _SPREADSHEET_EPOCH_DAY
            # Spreadsheets keep five to ten decimals of a day, so finer parts of a second are noise.
            step = 10**7 if (text.str.len_bytes() > 14).any() else SECOND
            steps = (days * (DAY // step)).round().cast(pl.Int64, strict=False)
            return _scaled(steps, step).to_frame("time").with_columns(local=True)
        if self.kind == "clock":
            return _from_spellings("1970-01-01 " + text, "ymd").with_columns(local=False)
        if self.kind == "compact":
            text = text.str.replace(_COMPACT, "${1}-${2}-${3} ${4}:${5}:${6}").str.strip_chars_end(": ")
        return _from_text(text, self.date_order)


def date_share(sample: pl.Series) -> tuple[float, bool]:
    """The share of filled cells that look like dates, and whether any has a time of day."""
    if isinstance(sample.dtype, pl.Datetime | pl.Date):
        return 1.0, sample.dtype != pl.Date
    if sample.dtype != pl.String or sample.is_empty():
        return 0.0, False
    if sample.str.contains(_ISO_START).all():
        return 1.0, True
    sample = sample.gather_every(1 + len(sample) // 200)
    if not sample.str.contains(r"[0-9][^0-9.,]+[0-9]|[0-9]\.[0-9]+\.[0-9]|[a-z] [0-9]+, ").any():
        return 0.0, False
    parts = _parts(sample)
    valid = _instants(parts, "dmy")["time"].is_not_null() | _instants(parts, "mdy")["time"].is_not_null()
    return int(valid.sum()) / len(sample), bool(parts["hour"].is_not_null().any())


def is_clock(sample: pl.Series) -> bool:
    """Whether the cells are times of day."""
    if sample.dtype != pl.String or sample.is_empty():
        return sample.dtype == pl.Time
    pattern = rf"(?i)^{_CLOCK} ?{_ZONE}? ?(?:{_OFFSET})?$"
    return (sample.str.contains(pattern) & sample.str.contains(":")).sum() > 0.6 * len(sample)


def numeric_style(sample: pl.Series, name: str) -> TimeStyle | None:
    """The style of a time column that holds numbers, told by their size."""
    text = sample.cast(pl.String)
    numbers = text.str.replace(",", ".").cast(pl.Float64, strict=False).drop_nulls().drop_nans()
    if len(numbers) <= 0.6 * len(sample):
        return None
    if text.str.contains(_COMPACT).sum() == len(numbers):
        return TimeStyle("compact")
    typical = abs(numbers.sort()[len(numbers) // 2])
    for unit in _EPOCH_UNITS:
        if 10**17 <= typical * unit < NEVER:
            return TimeStyle("epoch", unit=unit)
    if name == "_time" or typical * SECOND >= NEVER:
        return TimeStyle("count", unit=1)
    words = set(re.findall(r"[a-zµ]+", name.lower()))
    for unit, spellings in {
        10**3: {"us", "µs", "micros"},
        10**6: {"ms", "millis", "milliseconds"},
        SECOND: {"s", "sec", "secs", "seconds"},
        60 * SECOND: {"min", "minutes"},
        3600 * SECOND: {"h", "hours"},
    }.items():
        if words & spellings:
            return TimeStyle("count", unit=unit)
    # Whole numbers are days only from the year 2000 on; smaller ones are more likely elapsed seconds.
    in_days = numbers.is_between(30_000, 60_000).all() and (typical >= 36_526 or (numbers % 1 != 0).any())
    return TimeStyle("spreadsheet" if in_days else "count")


class AmbiguousDates(Unreadable):
    """The dates read equally well with the day or the month first."""


def find_date_order(cells: pl.Series, other_dates: Iterable[pl.Series]) -> str:
    """The order of day, month and year that the cells prove, alone or with dates in the same rows."""
    if cells.dtype != pl.String:
        return "ymd"
    doubtful = cells.str.contains(r"^(?:\p{L}+\.?,? )?[0-9]{1,2}[-/. ] ?[0-9]{1,2}[-/. ]").fill_null(False)
    if not doubtful.any():
        return "ymd"
    cells = cells.filter(doubtful)
    dates = cells.str.extract(r"^\D*[0-9]+\D+[0-9]+\D+[0-9]+", 0)
    parts = _parts(dates.unique(maintain_order=True))
    orders = ["dmy"] if (parts["mark"] == ".").all() else ["dmy", "mdy"]
    # With two-digit years, a last part that changes more often than the others is the day.
    changes = [parts[name].n_unique() for name in ["first", "middle", "last"]]
    if (parts["last"].str.len_bytes() <= 2).all() and changes[2] > max(changes[:2]):
        orders.append("ymd")
    readable = {order: _instants(parts, order)["time"].count() for order in orders}
    orders = [order for order in orders if readable[order] == max(readable.values())]
    if len(orders) == 1 or not any(readable.values()):
        return orders[0]
    times = {order: _from_spellings(dates, order)["time"] for order in orders}
    if all(times[order].equals(times[orders[0]]) for order in orders):
        return orders[0]
    for other in other_dates:
        known = other.filter(doubtful) // DAY
        agreeing = [order for order in orders if (times[order] // DAY == known).sum() > 0.9 * len(dates)]
        if len(agreeing) == 1:
            return agreeing[0]
    example = cells.filter(times[orders[0]].ne_missing(times[orders[-1]]))
    meanings = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
    choices = " or ".join(f"`date_order={order}` ({meanings[order]})" for order in orders)
    raise AmbiguousDates(
        f"the order of dates such as {(example if len(example) else cells)[0]!r} is ambiguous; set {choices}"
    )


def offset_in_name(name: str) -> int | None:
    """The UTC offset that a column's name states, as in "Date Time, GMT-04:00"."""
    # "Date-Time (CET/CEST)" names a zone with two offsets.
    found = list(re.finditer(rf"(?<![a-z]){_ZONE}(?![a-z]| ?[0-9]) ?(?:{_OFFSET})?", name.lower()))
    if len(found) != 1:
        return None
    zone, sign, hours, minutes = found[0].groups()
    seconds = int(hours or 0) * 3600 + int(minutes or 0) * 60
    return (_ZONE_HOURS[zone] * 3600 + (-seconds if sign == "-" else seconds)) * SECOND


def to_utc(times: pl.DataFrame, zone: str) -> pl.DataFrame:
    """`time` in UTC, and `repeat`: how much later the clock showed that time again, or 0.

    A time that the clock skipped is read with the offset before the change.
    """
    if zone == "UTC" or not times["local"].any():
        return times.select("time", repeat=pl.lit(0, pl.Int64))

    def instant(wall_time: pl.Expr, which: str) -> pl.Expr:
        local = wall_time.cast(pl.Datetime("ns"))
        return local.dt.replace_time_zone(zone, ambiguous=pl.lit(which), non_existent="null").dt.epoch("ns")

    time = pl.col("time")
    times = times.with_columns(first=instant(time, "earliest"), second=instant(time, "latest"))
    if times["first"].null_count() > times["time"].null_count():
        times = times.with_columns(pl.col("first").fill_null(instant(time - DAY, "earliest") + DAY))
    return times.select(
        time=pl.when("local").then("first").otherwise(time),
        repeat=pl.when("local").then(pl.col("second") - pl.col("first")).fill_null(0),
    )


def _scaled(counts: pl.Series, unit: int) -> pl.Series:
    limit = (NEVER - DAY) // unit
    count = pl.col("count")
    return counts.to_frame("count").select(pl.when(count.is_between(-limit, limit)).then(count) * unit)[
        "count"
    ]


def _from_typed(cells: pl.Series) -> pl.DataFrame:
    dtype = cells.dtype
    if isinstance(dtype, pl.Datetime):
        unit, local = {"ns": 1, "us": 10**3, "ms": 10**6}[dtype.time_unit], dtype.time_zone is None
    else:
        unit, local = DAY, True
    return _scaled(cells.to_physical().cast(pl.Int64), unit).to_frame("time").with_columns(local=local)


def _from_count(text: pl.Series, unit: int) -> pl.Series:
    times = _scaled(text.cast(pl.Int64, strict=False), unit)
    if times.null_count() == text.null_count():
        return times
    # A float holds too few digits for nanoseconds since 1970, so the parts are read apart.
    parts = text.str.extract_groups(r"^([0-9]+)[.,]([0-9]*)$").struct.unnest()
    fraction = ("0." + parts["2"]).cast(pl.Float64, strict=False) * unit
    exact = _scaled(parts["1"].cast(pl.Int64, strict=False), unit) + fraction.round().cast(pl.Int64)
    rounded = (text.str.replace(",", ".").cast(pl.Float64, strict=False) * unit).round()
    return times.fill_null(exact).fill_null(_scaled(rounded.cast(pl.Int64, strict=False), 1))


def _from_epochs(text: pl.Series, usual_unit: int) -> pl.Series:
    """Rows may differ from the others in their unit, or hold a date."""
    times = _from_count(text, usual_unit)
    rows = ((times < 10**17).fill_null(True) & text.is_not_null()).arg_true()
    if rows.is_empty():
        return times
    odd = text.gather(rows)
    others = [_from_count(odd, unit) for unit in _EPOCH_UNITS]
    plausible = [pl.when(pl.lit(other).is_between(10**18, 2.2e18)).then(other) for other in others]
    dated = _from_spellings(odd, "ymd")
    with_offset = pl.when(~dated["local"]).then(dated["time"])
    return times.scatter(
        rows, pl.select(pl.coalesce(*plausible, times.gather(rows), with_offset)).to_series()
    )


def _from_text(text: pl.Series, date_order: str) -> pl.DataFrame:
    is_iso = text.str.contains(_ISO_START).fill_null(False)
    if not is_iso.any() or not (example := _ISO.fullmatch(text[is_iso.arg_max() or 0])):
        return _from_spellings(text, date_order)
    mark, seconds, zone = example.groups("")
    form = f"%Y-%m-%d{mark}%H:%M{':%S%.f' if seconds else ''}{'%z' if len(zone) > 1 else zone}"
    iso = text if is_iso.all() else text.set(~is_iso, None)
    times = iso.str.to_datetime(form, time_unit="ns", strict=False, cache=False).dt.epoch("ns")
    result = times.to_frame("time").with_columns(local=not zone)
    rows = (times.is_null() & text.is_not_null()).arg_true()
    if rows.is_empty():
        return result
    others = _from_spellings(text.gather(rows), date_order)
    return pl.DataFrame([result[name].scatter(rows, others[name]) for name in result.columns])


def _from_spellings(text: pl.Series, date_order: str) -> pl.DataFrame:
    distinct = text.unique()
    times = _instants(_parts(distinct), date_order).with_columns(text=distinct)
    return text.to_frame("text").join(times, on="text", how="left", maintain_order="left").drop("text")


def _parts(text: pl.Series) -> pl.DataFrame:
    text = text.str.to_lowercase()
    parts = text.str.extract_groups(_DATE_TIME)
    if parts.struct.field("first").null_count() > text.null_count():
        for pattern, replacement in _REWRITES.items():
            text = text.str.replace_all(pattern, replacement)
        parts = text.str.extract_groups(_DATE_TIME)
    return parts.struct.unnest()


def _instants(parts: pl.DataFrame, date_order: str) -> pl.DataFrame:
    def number(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Int64, strict=False)

    def named_month(name: str) -> pl.Expr:
        start = pl.col(name).str.replace_many(["juin", "juil"], ["jun", "jul"]).str.head(3)
        return start.replace_strict(_MONTHS, default=None, return_dtype=pl.Int64)

    first, middle, last = number("first"), number("middle"), number("last")
    parts = parts.with_columns(first_month=named_month("first"), middle_month=named_month("middle"))
    named_first, named_middle = pl.col("first_month").is_not_null(), pl.col("middle_month").is_not_null()
    short_year = pl.col("last").str.len_bytes() <= 2
    year_first = (first > 31).fill_null(False) & short_year
    year_first |= short_year & ~named_first & ~named_middle & (date_order == "ymd")
    month_first = named_first | (~year_first & ~named_middle & (date_order == "mdy"))
    year = pl.when(year_first).then(first).otherwise(pl.when(pl.col("last").str.len_bytes() > 1).then(last))
    parts = parts.with_columns(
        year=year + pl.when(year < 70).then(2000).when(year < 100).then(1900).otherwise(0),
        month=pl.when(month_first)
        .then(pl.coalesce("first_month", first))
        .otherwise(pl.coalesce("middle_month", middle)),
        day=pl.when(year_first).then(last).when(month_first).then(middle).otherwise(first),
    )
    date = pl.format("{}-{}-{}", "year", "month", "day").str.to_date("%Y-%m-%d", strict=False)
    hour, minute, second = (number(name).fill_null(0) for name in ["hour", "minute", "second"])
    hour = pl.when(pl.col("half").is_null() | (hour > 12)).then(hour).otherwise(hour % 12)
    hour += pl.when(pl.col("half") == "p", number("hour") <= 12).then(12).otherwise(0)
    clock = hour * 3600 + minute * 60 + second
    offset = number("zone_hour") * 3600 + number("zone_minute").fill_null(0) * 60
    offset = pl.coalesce(
        pl.when(pl.col("sign") == "-").then(-offset).otherwise(offset),
        pl.col("zone").replace_strict(_ZONE_HOURS, default=None, return_dtype=pl.Int64) * 3600,
    )
    fraction = pl.col("fraction").str.head(9).str.pad_end(9, "0").cast(pl.Int64).fill_null(0)
    seconds = date.cast(pl.Int64) * 86_400 + clock - offset.fill_null(0)
    valid = pl.col("year").is_between(1825, 2114) & (clock <= 86_400) & (minute < 60) & (second <= 60)
    return parts.select(time=pl.when(valid).then(seconds) * SECOND + fraction, local=offset.is_null())
