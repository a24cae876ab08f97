"""Reads cells as numbers: decimal commas, thousands marks, units and on/off states.

A number becomes the float that Python's `float()` gives. `1.2 kW` in a column of watts is 1200. On, true, yes
and open are 1, and their opposites 0. NaN and infinities are passed on, for detectors to mark as invalid.
"""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice

import polars as pl

from oddflow.connectors.files.table import Unreadable

_ABSENT = ["", "-", "--", "---", "?", "na", "n/a", "null", "none", "nil", "\\n", "undefined"]
_ABSENT += ["unavailable", "unknown"]
STATES = {
    **dict.fromkeys(["true", "on", "yes", "open", "wahr", "vrai"], 1.0),
    **dict.fromkeys(["false", "off", "no", "closed", "falsch", "faux"], 0.0),
}
_WITH_UNIT = re.compile(r"^[-+]?[0-9][0-9.,]*( ?[%°]\D{0,8}| [^\d\s][^\s]{0,11}|[a-zA-Zµμ/]{1,6})$")
_THOUSANDS_OR_DECIMALS = re.compile(r"[-+(]?[1-9][0-9]{0,2},[0-9]{3}(?![0-9.,])")
# A decimal mark is proved by a number in which it cannot mark thousands, or the other one can do nothing else.
_PROOFS = {
    mark: re.compile(
        rf"[-+(]?(?:(?![1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}(?![0-9eE]))[0-9{other} '’]*[{mark}][0-9]+"
        rf"|[0-9]{{1,3}}(?:[{other}][0-9]{{3}}){{2,}})(?:[eE][-+]?[0-9]+|\D*)$"
    )
    for mark, other in [(".", ","), (",", ".")]
}
_PREFIXES = {"": 1.0, "n": 1e-9, "μ": 1e-6, "m": 1e-3, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
_PREFIXES |= {"Ki": 2.0**10, "Mi": 2.0**20, "Gi": 2.0**30, "Ti": 2.0**40}
_SAMPLE = 1000


def _grouped(thousands: str, decimal: str) -> str:
    return rf"^[-+]?[1-9][0-9]{{0,2}}(?:[{thousands}][0-9]{{3}})+(?:[{decimal}][0-9]*)?$"


@dataclass(frozen=True)
class NumberStyle:
    """How a column writes its numbers. With no `decimal` known, either mark is read as one."""

    decimal: str | None = None
    unit: str = ""

    def parse(self, cells: pl.Series) -> pl.Series:
        """Float64 values; null where a cell is absent or is no number."""
        if cells.dtype != pl.String:
            is_number = cells.dtype.is_numeric() or cells.dtype == pl.Boolean
            return cells.cast(pl.Float64) if is_number else pl.Series([None] * len(cells), dtype=pl.Float64)
        values = cells.cast(pl.Float64, strict=False)
        if self.decimal != "," and values.null_count() == cells.null_count():
            return values
        unread = values.is_null() & cells.is_not_null()
        if self.decimal == ",":
            unread |= cells.str.contains(".", literal=True).fill_null(False)
        if not unread.any():
            return values
        rows = unread.arg_true()
        spellings = cells.gather(rows)
        distinct = spellings.unique()
        return values.scatter(rows, spellings.replace_strict(distinct, self._parse_spellings(distinct)))

    def _parse_spellings(self, cells: pl.Series) -> pl.Series:
        text = pl.col("text")
        frame = _normalised(cells).to_frame("text").with_columns(scale=1.0)
        if self.unit:
            unit = text.str.extract(_WITH_UNIT.pattern).str.strip_chars()
            frame = frame.with_columns(
                text.str.strip_suffix(unit.fill_null("")).str.strip_chars(),
                scale=unit.fill_null(self.unit).replace_strict(scales(self.unit), default=None),
            )
        frame = frame.with_columns(
            text.str.replace(r"^\(([0-9][0-9., ]*)\)$|^([0-9][0-9., ]*)-$", "-${1}${2}")
        )
        point_groups = text.str.contains(_grouped(".", ","))
        comma_groups = text.str.contains(_grouped(",", "."))
        # "1,234" and "1.234" fit both conventions: the column's decimal mark decides.
        single_group = point_groups | comma_groups
        single_group &= text.str.count_matches("[.,]") == 1
        digits = (
            pl.when(point_groups & (~single_group | (self.decimal == ",")))
            .then(text.str.replace_all(".", "", literal=True))
            .when(comma_groups & (~single_group | (self.decimal == ".")))
            .then(text.str.replace_all(",", "", literal=True))
            .when(text.str.contains(_grouped(" '’", ".,")))
            .then(text.str.replace_all("[ '’]", ""))
            .otherwise(text)
            .str.replace(",", ".", literal=True)
        )
        state = text.str.to_lowercase().replace_strict(STATES, default=None, return_dtype=pl.Float64)
        return frame.select(
            pl.coalesce(digits.cast(pl.Float64, strict=False) * pl.col("scale"), state)
        ).to_series()


def scales(unit: str) -> dict[str, float]:
    """The unit with each prefix, in terms of itself: Grafana writes 950 W and then 1.2 kW."""
    return {
        other + unit.removeprefix(prefix): _PREFIXES[other] / _PREFIXES[prefix]
        for prefix in _PREFIXES
        if unit.startswith(prefix) and unit != prefix
        for other in _PREFIXES
    }


def is_absent(cells: pl.Series) -> pl.Series:
    """Where a cell is empty, or says that there is no reading."""
    if cells.dtype != pl.String:
        return cells.is_null()
    return cells.str.to_lowercase().is_in(_ABSENT).fill_null(True)


class Sample:
    """Some filled cells from all over a column, and how they write numbers."""

    def __init__(self, column: pl.Series) -> None:
        filled = column.drop_nulls() if column.has_nulls() else column
        self.cells = filled if len(filled) <= _SAMPLE else filled.gather_every(1 + len(filled) // _SAMPLE)
        self.is_plain = column.dtype.is_numeric() or column.dtype == pl.Boolean
        self._texts: list[str] = []
        self._unit = ""
        if column.dtype == pl.String:
            self.is_plain = not self.cells.cast(pl.Float64, strict=False).has_nulls()
            if not self.is_plain:
                filled = filled.filter(~is_absent(filled))
                self.cells = filled.gather_every(1 + len(filled) // _SAMPLE)
            self._texts = (self.cells if self.is_plain else _normalised(self.cells)).to_list()
        self.is_filled = len(self.cells) > 0
        self.number_share = float(self.is_plain)
        self.could_be_measured = self.is_plain
        self._values = self.cells
        if self._texts and not self.is_plain:
            units = Counter(found[1].strip() for text in self._texts if (found := _WITH_UNIT.match(text)))
            self._unit = units.most_common(1)[0][0] if units.total() > 0.8 * len(self._texts) else ""
            self._values = NumberStyle(None, self._unit).parse(self.cells)
            self.number_share = self._values.count() / len(self.cells)
            # A failed sensor may write ERR most of the time, but "off" among "heat" and "cool" is no number.
            figures = self.number_share - sum(text.lower() in STATES for text in self._texts) / len(
                self._texts
            )
            words = {text for text, value in zip(self._texts, self._values, strict=True) if value is None}
            self.could_be_measured = self.number_share > 0.8 or figures > (0.3 if len(words) > 2 else 1e-9)
        self.is_numeric = self.number_share >= 0.5
        self.decimal = self._proven_decimal() if self.number_share > 0.1 else None

    @property
    def has_fractions(self) -> bool:
        return self.is_numeric and bool((self._values.cast(pl.Float64) % 1).fill_nan(0).ne(0).any())

    def style(self, chosen: str | None, usual: str | None, separator: str) -> NumberStyle:
        """By the `chosen` decimal mark, else the column's own, else the one `usual` in its file."""
        decimal = chosen or self.decimal or usual
        if decimal is None and separator != ";" and not self.is_plain:
            doubtful = next(filter(_THOUSANDS_OR_DECIMALS.match, self._texts), None)
            if doubtful:
                raise Unreadable(
                    f"in column {self.cells.name!r}, the comma in {doubtful!r} may mark decimals or thousands; "
                    "set `decimal=comma` or `decimal=point`"
                )
        return NumberStyle(decimal, self._unit)

    def _proven_decimal(self) -> str | None:
        marked = (text for text in self._texts if "." in text or "," in text)
        proofs = (mark for text in marked for mark, proof in _PROOFS.items() if proof.match(text))
        votes = Counter(islice(proofs, 9))
        return votes.most_common(1)[0][0] if votes else None


def _normalised(cells: pl.Series) -> pl.Series:
    """Full-width digits, no-break spaces and typographic minus signs become plain ones."""
    return cells.str.normalize("NFKC").str.replace_all("[−–]", "-")
