"""Opens several files so that they are read alike, and their sensors stay apart."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from oddflow.connectors.files.paths import shown
from oddflow.connectors.files.reader import FileReader
from oddflow.connectors.files.table import EmptyFile, Unreadable
from oddflow.connectors.files.times import AmbiguousDates
from oddflow.errors import InputError
from oddflow.specs.files import FileIn

_MAX_KEPT_CELLS = 4_000_000


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Turns a file's faults into errors that name it."""
    try:
        yield
    except Unreadable as error:
        raise InputError(f"{shown(path)}: {error}") from error
    except OSError as error:
        raise InputError(f"{shown(path)}: {error.strerror or error}") from error


def survey(names: dict[Path, list[str]], settings: FileIn, zone: str) -> list[FileReader]:
    """A reader for each file that is not empty. `names` are the files' own sensor names."""
    readers: dict[Path, FileReader] = {}
    kept_cells = 0

    def add(path: Path, settings: FileIn) -> None:
        nonlocal kept_cells
        reader = readers[path] = FileReader(path, names[path], settings, zone)
        kept_cells += reader.whole.rows.height * reader.whole.rows.width if reader.whole else 0
        if kept_cells > _MAX_KEPT_CELLS:
            reader.whole = None

    undecided = []
    for path in names:
        with naming(path):
            try:
                add(path, settings)
            except AmbiguousDates:
                undecided.append(path)
            except EmptyFile:
                if len(names) == 1:
                    raise
    # Files whose own dates leave the order of day and month open follow the others.
    orders = {reader.layout.time.style.date_order for reader in readers.values() if reader.layout.time} - {
        "ymd"
    }
    for path in undecided:
        with naming(path):
            add(
                path,
                settings.model_copy(update={"date_order": min(orders)}) if len(orders) == 1 else settings,
            )
    _tell_sensors_apart(list(readers.values()))
    return [readers[path] for path in names if path in readers]


def _tell_sensors_apart(readers: list[FileReader]) -> None:
    """Where one sensor name has two sites (say) at the same time in two files, the site joins the key."""
    for name in dict.fromkeys(name for reader in readers for name in reader.layout.fixed_ids):
        layouts = [reader.layout for reader in readers if name in reader.layout.fixed_ids]
        spans = pl.concat(layout.spans.with_columns(id=pl.lit(layout.fixed_ids[name])) for layout in layouts)
        spans = spans.group_by("sensor", "id").agg(pl.min("start"), pl.max("end")).sort("start")
        if spans.select((pl.col("start") < pl.col("end").cum_max().shift()).over("sensor").any()).item():
            for layout in layouts:
                layout.identify_also_by(name)
            return
