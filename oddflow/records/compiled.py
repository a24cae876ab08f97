"""How kernels are compiled, and how columns are handed to them."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
import polars as pl
from numpy.typing import NDArray

Array = NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile on first use and keep the machine code on disk.

    The cache notices edits to the kernel's own file only, not to kernels it calls in other files.
    """
    return cast(F, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def column(frame: pl.DataFrame, name: str) -> Array:
    """A writable, contiguous copy; read-only arrays would make every kernel compile twice. Null floats are NaN."""
    return np.ascontiguousarray(frame[name].to_numpy(writable=True))
