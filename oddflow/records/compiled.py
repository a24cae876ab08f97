"""How kernels are compiled, and how columns are handed to them."""

import functools
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
import polars as pl
from numpy.typing import NDArray

Array = NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])


@functools.cache
def _digest(folder: Path) -> int:
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py"))))


def kernel(function: F) -> F:
    """Compile on first use and keep the machine code on disk.

    Numba notices edits to a kernel's own file only, and would run old code of those it calls. So a kernel is named
    after the sources that it may call into: those of its own folder and of this one.
    """
    folders = {Path(function.__code__.co_filename).parent, Path(__file__).parent}
    function.__qualname__ += f"_{sum(map(_digest, folders)):x}"
    return cast(F, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def column(frame: pl.DataFrame, name: str) -> Array:
    """A writable, contiguous copy; read-only arrays would make every kernel compile twice. Null floats are NaN."""
    return np.ascontiguousarray(frame[name].to_numpy(writable=True))
