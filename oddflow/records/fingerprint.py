"""A digest of all that a kernel's machine code depends on: its code, its constants and the functions it calls.

Paths, line numbers and comments do not count, so that installations and releases share what they have in common.
"""

import enum
import hashlib
import inspect
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

# The versions of these stand for their contents.
_LIBRARIES = ("builtins", "math", "cmath", "operator", "numpy", "numba", "llvmlite")


def fingerprint(function: FunctionType, *more: Any) -> str:
    """Digest a function with all that it refers to, and any further values."""
    texts = _describe((function, more), (), set())
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:32]


def _describe(value: Any, names: tuple[str, ...], seen: set[Any]) -> Iterator[str]:
    """`names` are those used by the function that refers to the value, which may be attributes of it."""
    if isinstance(value, ModuleType):
        yield value.__name__
        if not _in_library(value.__name__) and (value, names) not in seen:
            seen.add((value, names))
            yield from _describe({n: vars(value)[n] for n in names if n in vars(value)}, names, seen)
    elif hasattr(value, "py_func"):  # a kernel, or a function under numba's own decorator
        yield from _describe((value.py_func, value.targetoptions), names, seen)
    elif hasattr(value, "_defn"):  # a numba intrinsic
        yield from _describe(value._defn, names, seen)
    elif isinstance(value, FunctionType):
        yield from _describe_function(value, seen)
    elif isinstance(value, CodeType):
        yield repr((value.co_code, value.co_names, value.co_varnames, value.co_argcount))
        yield from _describe(value.co_consts, names, seen)
    elif isinstance(value, np.ndarray):
        yield repr((value.dtype, value.shape, value.tobytes()))
    elif isinstance(value, enum.EnumType):
        yield repr(list(value))
    elif isinstance(value, dict):
        yield from _describe(sorted(value.items(), key=lambda item: repr(item[0])), names, seen)
    elif isinstance(value, set | frozenset):
        yield repr(sorted(map(repr, value)))
    elif isinstance(value, tuple | list):
        yield f"{getattr(value, '_fields', '')}{len(value)}"
        for item in value:
            yield from _describe(item, names, seen)
    else:
        yield f"{value!r}{getattr(value, '_fields', '')}{getattr(value, '_field_defaults', '')}"


def _describe_function(function: FunctionType, seen: set[Any]) -> Iterator[str]:
    yield f"{function.__module__}.{function.__name__}"
    if function in seen or _in_library(function.__module__):
        return
    seen.add(function)
    names = _names(function.__code__)
    used = {name: function.__globals__[name] for name in names if name in function.__globals__}
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    yield from _describe((function.__code__, function.__defaults__, cells, used), names, seen)
    for value in used.values():
        # Compiled code can call a plain function only through an overload, which is written beside it.
        if isinstance(value, FunctionType) and not _in_library(value.__module__):
            yield Path(inspect.getfile(value)).read_text(encoding="utf-8")


def _names(code: CodeType) -> tuple[str, ...]:
    inner = (
        name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names(constant)
    )
    return (*code.co_names, *inner)


def _in_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES
