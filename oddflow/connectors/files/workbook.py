"""Excel workbooks. A sheet is turned into delimited text, so that its header is found as a CSV file's is."""

import re
import tempfile
import weakref
import zipfile
import zlib
from pathlib import Path

import polars as pl

from oddflow.connectors.files.delimited import Delimited
from oddflow.connectors.files.names import listed
from oddflow.connectors.files.table import EmptyFile, Unreadable
from oddflow.connectors.files.text import TextFile
from oddflow.errors import suggestion

MAX_UNPACKED_BYTES = 512 * 2**20
MAX_CELLS = 20_000_000
_BLOCK = 2**22


def is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return False


class Workbook(Delimited):
    """The sheet that is named, or else the one with the most cells."""

    def __init__(self, path: Path, sheet: str | None, decimal_comma: bool) -> None:
        _check_size(path)
        name, others, cells = _load(path, sheet)
        self._folder = tempfile.TemporaryDirectory(prefix="oddflow-")
        weakref.finalize(self, self._folder.cleanup)
        copy = Path(self._folder.name, "sheet.tsv")
        cells.select(pl.all().str.replace_all(r"\s+", " ")).write_csv(
            copy, separator="\t", include_header=False
        )
        text = TextFile(copy, "utf-8")
        super().__init__(text, text.head(), decimal_comma)
        self.place = "row"
        self.description = f"Excel workbook, sheet {name!r}"
        if others and not sheet:
            self.doubt = f"the sheet {name!r} is read, and not {listed(others)}; `sheet` chooses another"


def _check_size(path: Path) -> None:
    """The reader takes memory for every cell up to the furthest, however few are filled."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise Unreadable(
                    f"it unpacks to more than {MAX_UNPACKED_BYTES >> 20} MiB; save the sheet as CSV"
                )
            for member in archive.infolist():
                rows, columns, rest = 0, 0, b""
                with archive.open(member) as stream:
                    while block := stream.read(_BLOCK):
                        found = re.findall(rb"""\sr=["']([A-Z]{1,7})([0-9]{1,10})["']""", rest + block)
                        rows = max(rows, *(int(row) for _, row in found), 0)
                        columns = max(columns, *map(_column_number, {letters for letters, _ in found}), 0)
                        rest = block[-32:]
                        if rows * columns > MAX_CELLS:
                            raise Unreadable(f"a sheet spans more than {MAX_CELLS:,} cells; save it as CSV")
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, NotImplementedError) as error:
        raise Unreadable(f"the workbook is damaged or protected ({error})") from None


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))


def _load(path: Path, wanted: str | None) -> tuple[str, list[str], pl.DataFrame]:
    """The sheet's name, those of the other filled ones, and its cells as text."""
    import fastexcel

    try:
        book = fastexcel.read_excel(path.read_bytes())
        if wanted and wanted not in book.sheet_names:
            hint = suggestion(wanted, book.sheet_names)
            raise Unreadable(f"`sheet` names {wanted!r}, but it has {listed(book.sheet_names)}.{hint}")
        sheets = {
            name: book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
            for name in ([wanted] if wanted else book.sheet_names)
        }
        sizes = {name: sheet.height * sheet.width for name, sheet in sheets.items() if sheet.height}
        if not sizes:
            raise EmptyFile("it is empty")
        name = max(sizes, key=sizes.__getitem__)
        texts = sheets[name].to_polars()
        numbers = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="float").to_polars()
    except (fastexcel.FastExcelError, RuntimeError) as error:
        raise Unreadable(f"the workbook is damaged ({str(error).splitlines()[0]})") from None
    # As text, a fraction is rounded to nine places.
    cells = [
        number.cast(pl.String).zip_with(is_fraction, text).alias(text.name)
        for text, number in zip(texts, numbers, strict=True)
        for is_fraction in [
            (text.cast(pl.Float64, strict=False).is_not_null() & (number % 1 != 0)).fill_null(False)
        ]
    ]
    return name, [other for other in sizes if other != name], pl.DataFrame(cells)
