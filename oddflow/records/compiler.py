"""Compiles kernels with numba, or loads them from the cache. Only `compiled` imports this."""

import logging
import pickle
import sys
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher, cpu_target
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.extending import intrinsic, overload

from oddflow.records.compiler_shortcuts import HELPER_SUFFIX, shortcuts, with_inline_builtins
from oddflow.records.fingerprint import fingerprint
from oddflow.records.kernel_cache import CacheEntry

log = logging.getLogger("oddflow.compiling")

# Raise this when a change here or in `compiler_shortcuts` changes the machine code.
_FORMAT = 4


def for_python(function: Any, options: dict[str, Any]) -> Any:
    """The callable that compiles the function for each set of argument types that it meets."""
    with global_compiler_lock:
        return _Dispatcher(function, {**options, "nopython": True, "nogil": True, "_nrt": True})


def for_kernels(function: Any, options: dict[str, Any]) -> Any:
    """The function's type in other kernels: with no wrapper for Python, nor a version for each constant argument."""

    def stand_in() -> None: ...

    copy = with_inline_builtins(function)
    copy.__qualname__ += "" if options.get("_nrt", True) else HELPER_SUFFIX
    overload(stand_in, jit_options=options, strict=False)(lambda *arguments, **keywords: copy)
    cpu_target.typing_context.refresh()
    return cpu_target.typing_context.resolve_value_type(stand_in)


def prefetch_type() -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        word, byte = ir.IntType(32), ir.IntType(8).as_pointer()
        function = builder.module.declare_intrinsic(
            "llvm.prefetch", [byte], ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        )
        address = builder.gep(builder.bitcast(arguments[0], byte), [arguments[1]])
        builder.call(function, [address, word(1), word(3), word(1)])  # for writing, into every cache, as data

    function = intrinsic(lambda typing, record, offset: (types.void(record, types.int64), generate))
    cpu_target.typing_context.refresh()
    return cpu_target.typing_context.resolve_value_type(function)


class _Dispatcher(CPUDispatcher):
    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        super().__init__(with_inline_builtins(function), targetoptions=options)
        self._source = function

    def compile(self, signature: tuple[Any, ...]) -> Any:
        function = self._source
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
            with global_compiler_lock, shortcuts():
                # Code compiled by different processes meets in one, where each symbol must have one meaning.
                self.py_func.__qualname__ = f"{function.__name__}_{digest}"
                entry_point = super().compile(signature)
                result = self.overloads[tuple(signature)]
                for inner in result._find_referenced_environments():  # `print` needs them
                    result.codegen.set_env(inner.env_name, inner)
                if not result.library.has_dynamic_globals:
                    entry.write(_stored(result))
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


def _stored(result: Any) -> bytes:
    """Loading an environment imports its module, and those of numba's NumPy functions import SciPy for nothing."""
    *rest, environments = result._reduce()
    needed = [
        one for one in environments if one.consts or not one.globals["__name__"].startswith("numba.np.")
    ]
    return bytes(dumps((*rest, tuple(needed))))


def _type_text(type_: Any) -> str:
    """The name of a named tuple's type leaves out its fields."""
    if isinstance(type_, types.BaseTuple):
        return f"{type_}{getattr(type_, 'fields', '')}{[_type_text(member) for member in type_]}"
    return str(type_)
