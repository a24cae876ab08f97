"""What every file format is turned into: tables of cells whose meaning is still to be found."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import polars as pl

# Column names from files are stripped of control characters, so none can clash with these.
LINE, TIME = "\0line", "\0time"
MAX_COLUMNS = 20_000


class Unreadable(Exception):
    """A file cannot be read. The message lacks the file's name, which the caller adds."""


class EmptyFile(Unreadable):
    """A file holds nothing, not even a header."""


@dataclass
class Table:
    """Consecutive rows of a file, each with its `LINE`, and what was skipped among them."""

    rows: pl.DataFrame
    skipped: list[pl.DataFrame] = field(default_factory=list)


class Format(ABC):
    """One opened file."""

    description: str
    tags: list[str]
    """Columns that the file itself declares to identify a sensor."""

    separator = ""
    place = "line"
    """What `LINE` counts."""
    doubt = ""
    """A guess that the user should check."""
    left_out: Mapping[str, int] = {}
    """How many values were no measurements, by their kind."""

    @abstractmethod
    def tables(self, *, skim: bool = False) -> Iterator[Table]:
        """All rows in order. With `skim`, all but the edges of blocks after the first may be left out."""

    def why_no_measurement(self, name: str, columns: list[str]) -> str | None:
        """What a column is, if that follows from the format."""
        return None


def skipped(rows: pl.DataFrame, reason: str | pl.Expr, detail: pl.Expr) -> pl.DataFrame:
    """Lists rows or cells that could not be read, as `line`, `reason` and `detail`."""
    return rows.with_columns(
        **{"\0reason": pl.lit(reason) if isinstance(reason, str) else reason, "\0detail": detail}
    ).select(
        line=pl.col(LINE).cast(pl.Int64),
        reason=pl.col("\0reason"),
        detail=pl.col("\0detail").cast(pl.String).str.head(120),
    )


def column_names(written: list[str]) -> list[str]:
    """Tidy, distinct names: a repeated one gets `_2`, `_3` and so on, an empty one its position."""
    if len(written) > MAX_COLUMNS:
        raise Unreadable(f"it has {len(written):,} columns; the limit is {MAX_COLUMNS:,}")
    tidy = [_tidy(name) or f"column{position}" for position, name in enumerate(written, 1)]
    reserved = set(tidy)
    repeats: Counter[str] = Counter()
    names = []
    for name in tidy:
        repeats[name] += 1
        while repeats[name] > 1 and f"{name}_{repeats[name]}" in reserved:
            repeats[name] += 1
        names.append(name if repeats[name] == 1 else f"{name}_{repeats[name]}")
    return names


def _tidy(name: str) -> str:
    name = unicodedata.normalize("NFC", re.sub(r"[\x00-\x1f\ufeff]+", " ", name)).strip()
    # Polars would take these for patterns.
    return f"({name})" if name == "*" or (name.startswith("^") and name.endswith("$")) else name


def edges(rows: pl.DataFrame, count: int = 100) -> pl.DataFrame:
    return rows if rows.height <= 2 * count else pl.concat([rows.head(count), rows.tail(count)])
