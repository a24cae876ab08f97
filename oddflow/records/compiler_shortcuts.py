"""Makes numba compile sooner, without changing what the code computes.

numba optimises every function that a kernel calls, makes machine code of it, and then does both again for each caller.
Here that is done once, for the whole kernel. This leans on numba's internals, so other versions compile the usual way.
"""

import contextlib
import gc
import operator
from collections.abc import Iterator
from types import FunctionType
from typing import Any

import llvmlite.binding as llvm
import numba
from numba import _dynfunc
from numba.core import codegen, types
from numba.core.cpu import CPUContext
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin

HELPER_SUFFIX = "__helper"
_KNOWN_VERSION = numba.version_info.short == (0, 68)


class _Library(codegen.JITCodeLibrary):
    """Code that Python cannot call is only kept, to be linked into a kernel."""

    @property
    def is_inner(self) -> bool:
        return not any(function.name.startswith("_ZN7cpython") for function in self._final_module.functions)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        if self.is_inner:
            return
        # A private function with one caller is inlined. That makes helpers a fifth faster, but in larger
        # functions it lifts `pow` and the like out of branches that are seldom taken.
        self._make_private(HELPER_SUFFIX)
        super()._optimize_final_module()
        self._make_private("")

    def _make_private(self, part_of_name: str) -> None:
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr and part_of_name in function.name:
                function.linkage = "internal"

    def _finalize_final_module(self) -> None:
        if self.is_inner:
            self._finalized = True
        else:
            super()._finalize_final_module()


def _get_executable(context: Any, library: Any, description: Any, environment: Any) -> Any:
    if isinstance(library, _Library) and library.is_inner:
        return _dynfunc.make_function(description.lookup_module(), "inner", "", 0, environment, (library,))
    return _usual_get_executable(context, library, description, environment)


_usual_get_executable = CPUContext.get_executable


@contextlib.contextmanager
def shortcuts() -> Iterator[None]:
    """Use this around compiling a kernel, with numba's compiler lock held."""
    with contextlib.ExitStack() as stack:
        # The compiler makes millions of objects, and searching them for garbage takes a tenth of its time.
        if gc.isenabled():
            gc.disable()
            stack.callback(gc.enable)
        if _KNOWN_VERSION:
            generator = cpu_target.target_context.codegen()
            generator._library_class, CPUContext.get_executable = _Library, _get_executable
            stack.callback(delattr, generator, "_library_class")
            stack.callback(setattr, CPUContext, "get_executable", _usual_get_executable)
        yield


def _inline(builtin: Any, comparison: Any) -> Any:
    """A `min` or `max` of numbers that is written in place. numba compiles a function for each mix of types."""

    def stand_in() -> None: ...

    def are_numbers(given: Any) -> bool:
        return len(given) > 1 and all(isinstance(type_, types.Number | types.Boolean) for type_ in given)

    class Template(AbstractTemplate):
        key = stand_in

        def generic(self, given: Any, keywords: Any) -> Any:
            if are_numbers(given):
                return signature(self.context.unify_types(*given), *given)
            return self.context.resolve_function_type(
                self.context.resolve_value_type(builtin), given, keywords
            )

    @lower_builtin(stand_in, types.VarArg(types.Any))
    def generate(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        from numba.cpython.builtins import do_minmax

        if are_numbers(call.args):
            return do_minmax(context, builder, call.args, arguments, comparison)
        return context.get_function(context.typing_context.resolve_value_type(builtin), call)(
            builder, arguments
        )

    infer_global(stand_in, types.Function(Template))
    return stand_in


_BUILTINS = {"min": _inline(min, operator.lt), "max": _inline(max, operator.gt)} if _KNOWN_VERSION else {}


def with_inline_builtins(function: FunctionType) -> FunctionType:
    """A copy of the function that sees the quicker `min` and `max`."""
    scope = _BUILTINS | function.__globals__
    return FunctionType(
        function.__code__, scope, function.__name__, function.__defaults__, function.__closure__
    )
