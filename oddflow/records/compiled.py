"""How kernels are compiled, and how columns are handed to them."""

import functools
import gc
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
import polars as pl
from numba.core import event
from numba.extending import overload
from numpy.typing import NDArray

Array = NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])


class _PauseCollector(event.Listener):
    """The compiler makes millions of objects, and searching them for garbage takes a tenth of its time."""

    def __init__(self) -> None:
        self._depth, self._was_on = 0, False

    def on_start(self, _: Any) -> None:
        if not self._depth:
            self._was_on = gc.isenabled()
            gc.disable()
        self._depth += 1

    def on_end(self, _: Any) -> None:
        self._depth -= 1
        if self._was_on and not self._depth:
            gc.enable()


event.register("numba:compile", _PauseCollector())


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
    options = {"error_model": "numpy", "no_cfunc_wrapper": True}
    compiled = numba.njit(cache=True, nogil=True, **options)(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled(*arguments)

    # Other kernels get a version with no wrapper for Python, which is not compiled again for each constant argument.
    overload(call, jit_options=options, strict=False)(lambda *arguments: function)
    return cast(F, call)


def column(frame: pl.DataFrame, name: str) -> Array:
    """A writable, contiguous copy; read-only arrays would make every kernel compile twice. Null floats are NaN."""
    return np.ascontiguousarray(frame[name].to_numpy(writable=True))
