"""How kernels are compiled, and how columns are handed to them.

A kernel is a function over NumPy arrays that numba turns into machine code.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import polars as pl
from numpy.typing import NDArray

Array = NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])


class _Kernel:
    """Stands for a function until it is first used, so that a process that runs no kernel never imports numba."""

    def __init__(self, function: Any, **options: Any) -> None:
        functools.update_wrapper(self, function)
        self.py_func = function
        self.targetoptions = {"error_model": "numpy", "no_cfunc_wrapper": True, **options}

    def __call__(self, *arguments: Any) -> Any:
        return self._dispatcher(*arguments)

    def __reduce__(self) -> str:
        return str(self.py_func.__name__)

    @functools.cached_property
    def _dispatcher(self) -> Any:
        from oddflow.records import compiler

        return compiler.for_python(self.py_func, self.targetoptions)

    @functools.cached_property
    def _numba_type_(self) -> Any:
        from oddflow.records import compiler

        return compiler.for_kernels(self.py_func, self.targetoptions)


def kernel(function: F) -> F:
    """Compile a function on its first use, and keep the machine code on disk.

    Python and other kernels can call it, with positional arguments.
    """
    return cast(F, _Kernel(function))


def kernel_helper(function: F) -> F:
    """Compile a small function for kernels to call, with no reference counting.

    It takes numbers, records and arrays, and must neither allocate nor return an array. Its multiplications and
    additions may be fused and its divisions inverted, so the last bit of a result can differ between processors.
    """
    return cast(F, _Kernel(function, _nrt=False, fastmath={"nsz", "contract", "arcp"}))


class _Prefetch:
    """In a kernel, `prefetch(record, offset)` starts loading that byte of the record into the CPU's cache."""

    def __repr__(self) -> str:
        return "prefetch"

    @functools.cached_property
    def _numba_type_(self) -> Any:
        from oddflow.records import compiler

        return compiler.prefetch_type()


prefetch: Any = _Prefetch()


def record(**members: Any) -> np.dtype[np.void]:
    """The type of a record that kernels keep state in."""
    return np.dtype(list(members.items()), align=True)


def _nulls_as_nan(values: pl.Series) -> pl.Series:
    """`to_numpy` would do the same, four times as slowly."""
    return values.fill_null(np.nan) if values.null_count() and values.dtype.is_float() else values


def column(frame: pl.DataFrame, name: str) -> Array:
    """A column as a writable, contiguous copy, in which null floats are NaN.

    Read-only arrays would make every kernel compile twice.
    """
    return np.ascontiguousarray(_nulls_as_nan(frame[name]).to_numpy(writable=True))


def read_only(values: pl.Series) -> Array:
    """Without a copy where possible, and always read-only, so that a kernel is compiled once."""
    array = _nulls_as_nan(values).to_numpy()
    array.flags.writeable = False
    return array
