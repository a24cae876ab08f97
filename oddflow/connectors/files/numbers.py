"""Reads cells as numbers: decimal commas, thousands marks, units and on/off states."""

from dataclasses import dataclass

import polars as pl

from oddflow.connectors.files.table import Unreadable

_ABSENT = ["", "-", "--", "---", "?", "na", "n/a", "null", "none", "nil", "\\n", "undefined"]
_ABSENT += ["unavailable", "unknown"]
STATES = {
    **dict.fromkeys(["true", "on", "yes", "open", "wahr", "vrai"], 1.0),
    **dict.fromkeys(["false", "off", "no", "closed", "falsch", "faux"], 0.0),
}
_WITH_UNIT = r"^[-+]?[0-9][0-9.,]*( ?[%°]\D{0,8}| [^\d\s][^\s]{0,11}|[a-zA-Zµμ/]{1,6})$"
_SAMPLE = 2000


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
        frame = _normalised(cells).str.strip_suffix(self.unit).str.strip_chars().to_frame("text")
        frame = frame.select(text.str.replace(r"^\(([0-9][0-9., ]*)\)$|^([0-9][0-9., ]*)-$", "-${1}${2}"))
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
        return frame.select(pl.coalesce(digits.cast(pl.Float64, strict=False), state)).to_series()


def is_absent(cells: pl.Series) -> pl.Series:
    """Where a cell is empty, or says that there is no reading."""
    if cells.dtype != pl.String:
        return cells.is_null()
    return cells.str.to_lowercase().is_in(_ABSENT).fill_null(True)


def spread_sample(cells: pl.Series) -> pl.Series:
    """Some filled cells from all over a column."""
    filled = cells.drop_nulls()
    sample = filled.gather_every(1 + len(filled) // _SAMPLE)
    sample = sample.filter(~is_absent(sample))
    if len(sample) < 20 and len(filled) > _SAMPLE:
        return filled.filter(~is_absent(filled)).head(_SAMPLE)
    return sample


def decimal_evidence(sample: pl.Series) -> str | None:
    """The decimal mark that these cells prove, if any."""
    if sample.dtype != pl.String:
        return None
    text = _normalised(sample).str.extract(r"^\(?([-+]?[0-9.,][0-9., '’]*)(?:[eE][-+]?[0-9]+|\D*)$")
    text = text.str.strip_chars()
    votes = {}
    for mark, other in [".,", ",."]:
        as_decimal = text.str.contains(rf"^[^{mark}]*[{mark}][0-9]+$")
        as_thousands = text.str.contains(_grouped(mark, other))
        votes[mark] = (as_decimal & ~as_thousands).sum()
    return max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else None


def find_style(sample: pl.Series, chosen: str | None, usual: str | None, separator: str) -> NumberStyle:
    """A column's style, by the `chosen` decimal mark, its own cells, or the mark `usual` in its file."""
    if sample.dtype != pl.String or sample.is_empty():
        return NumberStyle()
    units = _normalised(sample).str.extract(_WITH_UNIT).str.strip_chars().drop_nulls()
    unit = units.mode().sort()[0] if len(units) > 0.8 * len(sample) else ""
    decimal = chosen or decimal_evidence(sample) or usual
    doubtful = sample.filter(sample.str.contains(r"^[-+]?[1-9][0-9]{0,2},[0-9]{3}(?:$|[^0-9.,])"))
    if decimal is None and len(doubtful) and separator != ";":
        if sample.str.contains(r",[0-9]{3},").any():
            return NumberStyle(".", unit)
        raise Unreadable(
            f"in column {sample.name!r}, the comma in {doubtful[0]!r} may mark decimals or thousands; "
            "set `decimal=comma` or `decimal=point`"
        )
    return NumberStyle(decimal, unit)


def _normalised(cells: pl.Series) -> pl.Series:
    """Full-width digits, no-break spaces and typographic minus signs become plain ones."""
    return cells.str.normalize("NFKC").str.replace_all("[−–]", "-")
