"""Compiles kernels with numba, or loads them from the cache. Only `compiled` imports this."""

import contextlib
import gc
import logging
import pickle
import sys
from collections.abc import Iterator
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import types
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher, cpu_target
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.extending import overload

from oddflow.records.fingerprint import fingerprint
from oddflow.records.kernel_cache import CacheEntry

log = logging.getLogger("oddflow.compiling")

# Raise this when a change to this file changes the machine code.
_FORMAT = 1


def for_python(function: Any, options: dict[str, Any]) -> Any:
    """The callable that compiles the function for each set of argument types that it meets."""
    with global_compiler_lock:
        return _Dispatcher(function, targetoptions={**options, "nopython": True, "nogil": True, "_nrt": True})


def for_kernels(function: Any, options: dict[str, Any]) -> Any:
    """The function's type in other kernels: with no wrapper for Python, nor a version for each constant argument."""

    def stand_in() -> None: ...

    overload(stand_in, jit_options=options, strict=False)(lambda *arguments, **keywords: function)
    cpu_target.typing_context.refresh()
    return cpu_target.typing_context.resolve_value_type(stand_in)


class _Dispatcher(CPUDispatcher):
    def compile(self, signature: tuple[Any, ...]) -> Any:
        function = self.py_func
        versions = (_FORMAT, sys.version, numba.__version__, llvmlite.__version__, np.__version__)
        settings = (self.targetoptions, numba.config.BOUNDSCHECK, int(numba.config.OPT))
        machine = self.targetctx.codegen().magic_tuple()
        digest = fingerprint(
            function, [_type_text(type_) for type_ in signature], versions, settings, machine
        )
        entry = CacheEntry(f"{function.__module__}.{function.__name__}-{digest}")
        if data := entry.read():
            return self._load(data)
        with entry.locked():
            if data := entry.read():
                return self._load(data)
            log.info("compiling %s", function.__module__)
            with global_compiler_lock, _without_collector():
                # Code compiled by different processes meets in one, where each symbol must have one meaning.
                function.__qualname__ = f"{function.__name__}_{digest}"
                entry_point = super().compile(signature)
                result = self.overloads[tuple(signature)]
                if not result.library.has_dynamic_globals:
                    entry.write(dumps(result._reduce()))
            return entry_point

    def _load(self, data: bytes) -> Any:
        with global_compiler_lock:
            # numba's own cache would load all of its compiler here, which takes half a second.
            rtsys.initialize(self.targetctx)
            result = CompileResult._rebuild(self.targetctx, *pickle.loads(data))
            if known := self.overloads.get(tuple(result.signature.args)):
                return known.entry_point
            self.add_overload(result)
            return result.entry_point


def _type_text(type_: Any) -> str:
    """The name of a named tuple's type leaves out its fields."""
    if isinstance(type_, types.BaseTuple):
        return f"{type_}{getattr(type_, 'fields', '')}{[_type_text(member) for member in type_]}"
    return str(type_)


@contextlib.contextmanager
def _without_collector() -> Iterator[None]:
    """The compiler makes millions of objects, and searching them for garbage takes a tenth of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
