"""Users' templates: Jinja's `{{ name | filter }}` and `{% if %}`, which can read nothing but their values.

Loops, calls and assignments are left out, so that a template's work is bounded by its length.
"""

import functools
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jinja2
from jinja2 import nodes
from jinja2.runtime import Context
from jinja2.sandbox import SandboxedEnvironment
from markupsafe import Markup

from oddflow.errors import RunError, suggestion

MOST_CHARACTERS = 100_000
FILTERS = (
    *("abs", "capitalize", "default", "float", "format", "int", "length", "lower", "replace", "round"),
    *("string", "title", "tojson", "trim", "truncate", "upper", "urlencode"),
)
_ALLOWED = (
    *(nodes.Output, nodes.If, nodes.Literal, nodes.Pair, nodes.Keyword, nodes.Name, nodes.Getattr),
    *(nodes.Getitem, nodes.Slice, nodes.Filter, nodes.Test, nodes.CondExpr, nodes.Compare, nodes.Operand),
    *(nodes.Concat, nodes.UnaryExpr, nodes.And, nodes.Or, nodes.Add, nodes.Sub, nodes.Mul, nodes.Div),
    *(nodes.FloorDiv, nodes.Mod),
)
# No template can name this.
_ESCAPE = " escape"


class TemplateError(RunError):
    """A template fails on one record's values."""


class _Sandbox(SandboxedEnvironment):
    intercepted_binops = frozenset("*%")

    def call_binop(self, context: Context, operator: str, left: Any, right: Any) -> Any:
        if not (isinstance(left, int | float) and isinstance(right, int | float)):
            raise TypeError(f"{operator} takes two numbers")
        return super().call_binop(context, operator, left, right)

    def getattr(self, obj: Any, attribute: str) -> Any:
        return self.getitem(obj, attribute)

    def getitem(self, obj: Any, argument: Any) -> Any:
        """Items only, so that no method or attribute can be reached."""
        try:
            return obj[argument]
        except (TypeError, LookupError):
            return self.undefined(obj=obj, name=argument)


@jinja2.pass_context
def _finalize(context: Context, value: Any) -> Any:
    return context[_ESCAPE](None if isinstance(value, jinja2.Undefined) else value)


def _replace(text: Any, old: Any, new: Any) -> str:
    text, old, new = str(text), str(old), str(new)
    if text.count(old) * len(new) > MOST_CHARACTERS:
        raise ValueError("the result of replace is too long")
    return text.replace(old, new)


def _format(pattern: Any, *values: Any) -> str:
    if re.search(r"%[^A-Za-z%]*(\d{3}|\*)", str(pattern)) or len(str(pattern)) > 1000:
        raise ValueError("format takes widths of up to 99")
    return str(pattern) % values


def _round(value: Any, digits: int = 0) -> float | None:
    return None if value is None else round(float(value), max(min(digits, 15), -15))


def _bounded(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def checked(*arguments: Any, **options: Any) -> Any:
        result = function(*arguments, **options)
        if isinstance(result, str) and len(result) > MOST_CHARACTERS:
            raise ValueError("the result of a filter is too long")
        return result

    return checked


@functools.cache
def _sandbox() -> _Sandbox:
    sandbox = _Sandbox(finalize=_finalize, optimized=False, trim_blocks=True)
    sandbox.globals.clear()
    own: dict[str, Any] = {
        "replace": _replace,
        "format": _format,
        "round": _round,
        "tojson": lambda value: jinja2.utils.htmlsafe_json_dumps(value),
        # Columns are null rather than undefined.
        "default": lambda value, other="": (
            other if value is None or isinstance(value, jinja2.Undefined) else value
        ),
    }
    sandbox.filters = {name: _bounded((sandbox.filters | own)[name]) for name in FILTERS}
    # These would apply % to text.
    for name in ("divisibleby", "even", "odd"):
        del sandbox.tests[name]
    return sandbox


def as_text(value: Any) -> str:
    return "" if value is None else str(value)


def is_json(value: Any) -> bool:
    """Whether it comes from the filter `tojson`."""
    return isinstance(value, Markup)


class Template:
    def __init__(self, source: str) -> None:
        self._template = _sandbox().from_string(source)

    def render(self, values: Mapping[str, Any], escape: Callable[[Any], str] = as_text) -> str:
        """`escape` turns the result of each `{{ }}` into text."""
        try:
            return self._template.render({**values, _ESCAPE: escape})
        except (
            jinja2.TemplateError,
            ArithmeticError,
            LookupError,
            TypeError,
            ValueError,
            AssertionError,
        ) as error:
            raise TemplateError(f"A template fails: {str(error)[:200].rstrip('.')}.") from None


def check_template(source: str, names: Collection[str]) -> None:
    """Raises `ValueError` with the line and the cause."""
    try:
        for node in _sandbox().parse(source).find_all(nodes.Node):
            if problem := _problem(node, names):
                raise ValueError(f"line {node.lineno or 1} of the template: {problem}")
        Template(source)
    except jinja2.TemplateSyntaxError as error:
        raise ValueError(f"line {error.lineno} of the template: {error.message}") from None
    except (RecursionError, SyntaxError, MemoryError):
        raise ValueError("the template is nested too deeply") from None


def _problem(node: nodes.Node, names: Collection[str]) -> str | None:
    if not isinstance(node, _ALLOWED):
        return "only values, filters, arithmetic and {% if %} are allowed"
    if isinstance(node, nodes.Name) and node.name not in names:
        return f"there is no '{node.name}'.{suggestion(node.name, names)} Allowed: {', '.join(names)}"
    if isinstance(node, nodes.Filter) and node.name not in FILTERS:
        return (
            f"there is no filter '{node.name}'.{suggestion(node.name, FILTERS)} Allowed: {', '.join(FILTERS)}"
        )
    if isinstance(node, nodes.Getattr) and node.attr.startswith("_"):
        return f"'{node.attr}' cannot be read"
    return None
