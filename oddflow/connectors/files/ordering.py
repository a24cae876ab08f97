"""Puts any number of readings in time order, with bounded memory."""

import contextlib
import tempfile
from collections.abc import Iterator
from typing import IO

import polars as pl

from oddflow.connectors.files.pages import Page, read_page, write_page
from oddflow.errors import InputError, RunError
from oddflow.records.times import NEVER, format_moment

RUN_ROWS = 1_000_000
PAGE_ROWS = 16_384
MAX_READINGS_AT_ONE_TIME = 10_000_000


class TimeOrder:
    """An external merge sort. Readings of one time keep the order in which they were added."""

    def __init__(self) -> None:
        self._waiting: list[pl.DataFrame] = []
        self._rows = 0
        self._spill: IO[bytes] | None = None
        self._pages: list[tuple[int, Page]] = []

    def add(self, frame: pl.DataFrame) -> None:
        self._waiting.append(frame)
        self._rows += frame.height
        if self._rows >= RUN_ROWS:
            self._spill_run()

    def batches(self, size: int) -> Iterator[pl.DataFrame]:
        """Frames of about `size` rows that never share a time."""
        for frame in self._stretches(size):
            times, start = frame["time"], 0
            while start < frame.height:
                end = times.search_sorted(times[min(start + size, frame.height) - 1], side="right")
                yield frame[start:end]
                start = end

    def close(self) -> None:
        if self._spill:
            with contextlib.suppress(OSError):
                self._spill.close()

    def _sorted_run(self) -> pl.DataFrame:
        run = pl.concat(self._waiting)
        self._waiting, self._rows = [], 0
        return run if run["time"].is_sorted() else run.sort("time", maintain_order=True)

    def _spill_run(self) -> None:
        try:
            # Without a name, so that not even a killed run leaves it behind.
            self._spill = self._spill or tempfile.TemporaryFile(prefix="oddflow-")  # noqa: SIM115
            for page in self._sorted_run().iter_slices(PAGE_ROWS):
                self._pages.append((page["time"][0], write_page(self._spill, page)))
        except OSError as error:
            raise RunError(
                f"cannot sort the readings in {tempfile.gettempdir()}: {error.strerror}. "
                "Set TMPDIR to a folder with more room."
            ) from error

    def _stretches(self, size: int) -> Iterator[pl.DataFrame]:
        if self._spill is None:
            yield from [self._sorted_run()] if self._waiting else []
            return
        if self._waiting:
            self._spill_run()
        # Once pages are read in the order of their first times, all before the next one's are at hand.
        pages = sorted(self._pages, key=lambda entry: entry[0])
        loaded: list[pl.DataFrame] = []
        rows, enough = 0, size
        for index, (_, page) in enumerate(pages):
            loaded.append(read_page(self._spill, page).with_columns(page=pl.lit(page.start, pl.Int64)))
            rows += page.rows
            bound = pages[index + 1][0] if index + 1 < len(pages) else NEVER
            if rows < enough and bound < NEVER:
                continue
            frame = pl.concat(loaded)
            if not frame["page"].is_sorted():
                frame = frame.sort("page", maintain_order=True)
            is_ready = frame["time"] < bound
            loaded = [frame.filter(~is_ready)]
            if (frame["time"] == bound).sum() > MAX_READINGS_AT_ONE_TIME:
                raise InputError(
                    f"more than {MAX_READINGS_AT_ONE_TIME:,} readings have the time {format_moment(bound)}; "
                    "name the right column with `time`"
                )
            rows = loaded[0].height
            enough = rows + max(size, rows // 2)
            yield frame.filter(is_ready).drop("page").sort("time", maintain_order=True)
