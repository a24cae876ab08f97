"""Users' expressions: a small part of SQL that can read nothing but one record.

Every word is checked here before polars sees it. Aggregates and windows are left out too, as their results would
depend on how records are batched.
"""

import difflib
import functools
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from oddflow.errors import suggestion

if TYPE_CHECKING:
    import polars as pl

MOST_CHARACTERS, MOST_DEPTH, MOST_NAMES = 2000, 20, 32
FUNCTIONS = (
    *("abs", "acos", "asin", "atan", "atan2", "ceil", "coalesce", "cos", "date_part", "degrees", "ends_with"),
    *(
        "exp",
        "floor",
        "greatest",
        "if",
        "least",
        "length",
        "ln",
        "log10",
        "lower",
        "nullif",
        "pi",
        "pow",
        "power",
    ),
    *("radians", "round", "sign", "sin", "sqrt", "starts_with", "tan", "upper"),
)
TAGS = "tags."
_CONSTANTS = {"true", "false", "null"}
_KEYWORDS = {
    "and",
    "or",
    "not",
    "in",
    "is",
    "like",
    "ilike",
    "between",
    "case",
    "when",
    "then",
    "else",
    "end",
}
_TOKEN = re.compile(
    r"""(?P<space>\s+)|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<text>'(?:[^']|'')*')
    |(?P<name>(?:tags\.)?"(?:[^"]|"")+"|[^\W\d]\w*(?:\.\w+)*)|(?P<sign><=|>=|<>|!=|==|\|\||[-+*/%<>=(),])""",
    re.VERBOSE,
)
_ADVICE = {"^": "write pow(a, b)", "&": "write AND", "|": "write OR", "!": "write NOT"}
# What may stand between a name and a text that it is compared with.
_COMPARING = {"=", "==", "!=", "<>", "not", "in", "like", "ilike", "(", ")", ",", "||"}
_TEXTS = ("sensor", "field", "id", "state", "kind", "cause", "text", "severity")


class _Token(NamedTuple):
    kind: str  # number, text, name, sign, keyword, constant or function
    text: str
    at: int


@dataclass(frozen=True)
class Expression:
    """A checked expression. Each name is one of the record's `columns`, a sensor's tag, or one of its `fields`."""

    sql: str
    # In the order of their first use. The nth is `c<n>` in `sql`, and tags begin with `TAGS`.
    names: tuple[str, ...]
    fields: tuple[str, ...]

    def evaluate(self, values: Mapping[str, "pl.Series"], rows: int) -> "pl.Series":
        """`values` has a column for each name."""
        import polars as pl

        frame = pl.DataFrame({f"c{i}": values[name] for i, name in enumerate(self.names)})
        result = frame.select(_compiled(self.sql)).to_series()
        return result if len(result) == rows else result.new_from_index(0, rows)


@functools.lru_cache(1024)
def _compiled(sql: str) -> "pl.Expr":
    import polars as pl

    return pl.sql_expr(sql)


def parse(source: str, columns: Collection[str], condition: bool, fields: bool = True) -> Expression:
    """Raises `ValueError` with the place and the cause. Without `fields`, no other name can be a number."""
    if len(source) > MOST_CHARACTERS:
        raise ValueError(f"is longer than {MOST_CHARACTERS:,} characters")
    tokens, names, parts = _tokens(source), list[str](), []
    _check_order(source, tokens)
    for index, token in enumerate(tokens):
        if token.kind != "name":
            parts.append(token.text)
            continue
        name = _meaning(source, tokens, index, columns, fields)
        names += [name] * (name not in names)
        parts.append(f"c{names.index(name)}")
    if len(names) > MOST_NAMES:
        raise ValueError(f"names more than {MOST_NAMES} things")
    own = tuple(name for name in names if name not in columns and not name.startswith(TAGS))
    expression = Expression(f"({' '.join(parts)})", tuple(names), own)
    _try_out(expression, condition)
    return expression


def _fault(source: str, at: int, cause: str) -> ValueError:
    line, column = source.count("\n", 0, at) + 1, at - source.rfind("\n", 0, at)
    return ValueError(f"line {line}, column {column} of the expression: {cause}")


def _tokens(source: str) -> list[_Token]:
    tokens, at = [], 0
    while at < len(source):
        if not (found := _TOKEN.match(source, at)):
            sign = source[at]
            cause = "this quote is not closed" if sign in "'\"" else f"{sign!r} cannot be used"
            raise _fault(source, at, "; ".join(filter(None, [cause, _ADVICE.get(sign)])))
        kind, text, word = str(found.lastgroup), found[0], found[0].lower()
        if kind == "name" and word in _KEYWORDS | _CONSTANTS:
            kind, text = "keyword" if word in _KEYWORDS else "constant", word
        elif kind == "name" and source[found.end() :].lstrip().startswith("("):
            if word not in FUNCTIONS:
                allowed = f"{suggestion(word, FUNCTIONS)} Allowed: {', '.join(FUNCTIONS)}"
                raise _fault(source, at, f"there is no function '{text}'.{allowed}")
            kind = "function"
        if kind != "space":
            tokens.append(_Token(kind, text, at))
        at = found.end()
    return tokens


def _check_order(source: str, tokens: list[_Token]) -> None:
    """Values and operators take turns, and brackets match."""
    after_value, opened, before = False, [], ""
    for token in tokens:
        is_value = token.kind in ("number", "text", "name", "constant")
        if is_value or token.kind == "function" or token.text in ("(", "case"):
            if after_value:
                raise _fault(source, token.at, f"an operator is missing before {token.text[:40]}")
        elif not after_value and not (
            token.text in ("-", "+", "not")
            or (before, token.text) in {("(", ")"), ("case", "when")}
            or (before == "not" and token.text in ("in", "like", "ilike", "between"))
        ):
            raise _fault(source, token.at, f"a value is missing before {token.text}")
        if token.text in ("(", "case"):
            opened.append(token)
        elif token.text in (")", "end") and (not opened or (opened.pop().text == "(") != (token.text == ")")):
            raise _fault(source, token.at, f"this {token.text} closes nothing")
        if len(opened) > MOST_DEPTH:
            raise _fault(source, token.at, f"it is nested more than {MOST_DEPTH} deep")
        after_value, before = is_value or token.text in (")", "end"), token.text
    if opened:
        raise _fault(source, opened[-1].at, f"this {opened[-1].text} is not closed")
    if not after_value:
        raise _fault(source, len(source), "a value is missing at the end")


def _meaning(source: str, tokens: list[_Token], index: int, columns: Collection[str], fields: bool) -> str:
    token = tokens[index]
    is_tag, name = token.text.startswith(TAGS), token.text.removeprefix(TAGS)
    name = name[1:-1].replace('""', '"') if name.startswith('"') else name
    if not is_tag and name in columns:
        return name
    if is_tag:
        return TAGS + name
    beside_text = any(
        next((other.kind for other in side if other.text not in _COMPARING), None) == "text"
        for side in (tokens[index + 1 :], reversed(tokens[:index]))
    )
    if fields and not beside_text:
        return name
    # A misspelt column would otherwise be a tag that no sensor has.
    if not beside_text or difflib.get_close_matches(name.lower(), columns, 1, 0.85):
        raise _fault(
            source,
            token.at,
            f"there is no column '{name}'.{suggestion(name, columns)} Columns: {', '.join(columns)}."
            f" A tag is text, as in tags.{name} = 'a', and a field is chosen with field = '{name}'",
        )
    return TAGS + name


def _try_out(expression: Expression, condition: bool) -> None:
    import polars as pl

    from oddflow.records.kinds import TIME_COLUMNS

    def sample(name: str) -> pl.Series:
        if name in expression.fields:
            return pl.Series([1.0, None])
        if name in TIME_COLUMNS:
            return pl.Series([0, None]).cast(pl.Datetime("ns", "UTC"))
        is_text = name in _TEXTS or name.startswith(TAGS)
        return pl.Series(["a" if is_text else True if name in ("outlier", "warning") else 1.0, None])

    try:
        dtype = expression.evaluate({name: sample(name) for name in expression.names}, 2).dtype
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        written = {f"c{i}": name for i, name in enumerate(expression.names)}
        cause = re.sub(r"\bc\d+\b", lambda found: written.get(found[0], found[0]), str(error).splitlines()[0])
        raise ValueError(f"cannot be worked out: {cause}") from None
    if condition and dtype != pl.Boolean:
        raise ValueError("is no condition, such as temperature > 30")
    if not (dtype.is_numeric() or dtype == pl.Boolean):
        raise ValueError("gives no number")
