"""Takes many JSON texts apart at once, whatever their shapes, into a row for each plain value.

polars' own reader wants one schema for all texts, and fails them all if one is damaged.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from oddflow.records.compiled import Array, column, kernel

MAX_NESTING = 16
MAX_KEY_BYTES = 200
NUMBER = r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|(?i:nan|inf|infinity))"

# A string may lack its closing quote here: to look for it again from every later quote would take quadratic time.
_TOKEN = r'"(?:[^"\\\n]|\\.)*"?|[^\s"{}\[\],:]+|\S'
_ESCAPE = (
    r'\\["\\/bfnrt]|\\u(?i:[0-9a-cef][0-9a-f]{3}|d[0-7][0-9a-f]{2}|d[89ab][0-9a-f]{2}\\ud[c-f][0-9a-f]{2})'
)
_GOOD_STRING = rf'^"(?:[^"\\\x00-\x1f]|{_ESCAPE})*"$'
_OPEN_OBJECT, _OPEN_LIST, _CLOSE_OBJECT, _CLOSE_LIST, _COMMA, _COLON, _STRING, _WORD, _WRONG = range(9)
_WANT_VALUE, _WANT_KEY, _WANT_COLON, _WANT_COMMA = range(4)
_INVALID, _TOO_DEEP, _TOO_LONG = 1, 2, 3
_REASONS = [None, "invalid JSON", "JSON nested too deeply", "JSON key too long"]


@dataclass(frozen=True)
class Leaves:
    """An object that is no member of another, but perhaps in one's list, is an `item`.

    `rows` has `document`, `item`, `outer` (the outermost item around it, or itself), `name` (keys joined by dots),
    `text` and `quoted`; nulls and plain values in lists are left out. `faults` has a reason or null per document.
    """

    rows: pl.DataFrame
    faults: pl.Series


def leaves(documents: pl.Series) -> Leaves:
    token = pl.col("token")
    tokens = documents.str.extract_all(_TOKEN).to_frame("token").with_row_index("document").explode("token")
    tokens = tokens.drop_nulls().with_columns(
        size=token.str.len_bytes(),
        code=pl.when(token.str.contains(_GOOD_STRING))
        .then(_STRING)
        .when(token.str.contains(f"^(?:{NUMBER}|true|false|null)$"))
        .then(_WORD)
        .otherwise(token.replace_strict(list("{[}],:"), range(6), default=_WRONG))
        .cast(pl.UInt8),
    )
    faults = np.zeros(len(documents), np.uint8)
    found, parents = _walk(column(tokens, "document"), column(tokens, "code"), column(tokens, "size"), faults)
    found = found[faults[tokens["document"].to_numpy()[found[:, 0]]] == 0]
    values, keys = tokens[found[:, 0]], found[:, 1]
    names = _unquoted(tokens["token"].gather(keys))
    while (keys := np.where(keys < 0, keys, parents[keys])).max(initial=-1) >= 0:
        outer = _unquoted(tokens["token"].gather(pl.Series(keys).replace(-1, None)))
        names = (outer + "." + names).fill_null(names)
    rows = values.select(
        "document",
        item=pl.Series(found[:, 2]),
        outer=pl.Series(found[:, 3]),
        name=names,
        text=_unquoted(values["token"]),
        quoted=pl.col("code") == _STRING,
    )
    return Leaves(rows.filter(values["token"] != "null"), pl.Series(_REASONS).gather(faults))


def _unquoted(tokens: pl.Series) -> pl.Series:
    texts = tokens.str.strip_prefix('"').str.strip_suffix('"')
    escaped = texts.str.contains("\\", literal=True).fill_null(False).arg_true()
    return (
        texts.scatter(escaped, tokens.gather(escaped).str.json_decode(pl.String)) if len(escaped) else texts
    )


@kernel
def _walk(documents: Array, codes: Array, sizes: Array, faults: Array) -> tuple[Array, Array]:
    """For each member with a plain value: its token, key, item and outer item. For each key: the key around it."""
    found, count = np.empty((len(codes) // 3, 4), np.int32), 0
    parents = np.empty(len(codes), np.int32)
    # By depth. The top level is like a list that needs no commas.
    stack = np.zeros((6, MAX_NESTING + 1), np.int64)
    opened, item, outer, prefix, key, length = stack[0], stack[1], stack[2], stack[3], stack[4], stack[5]
    opened[0], outer[0] = _OPEN_LIST, -1
    depth, want = 0, _WANT_VALUE
    for i in range(len(codes)):
        document, code = documents[i], codes[i]
        if i and document != documents[i - 1]:
            depth, want = 0, _WANT_VALUE
        if faults[document]:
            continue
        in_object, fault = opened[depth] == _OPEN_OBJECT, 0
        fresh = _WANT_KEY if in_object else _WANT_VALUE
        if code <= _OPEN_LIST and (want == _WANT_VALUE or depth == 0):
            if depth == MAX_NESTING:
                fault = _TOO_DEEP
            else:
                depth += 1
                opened[depth], outer[depth] = code, outer[depth - 1]
                item[depth] = item[depth - 1] if in_object else i
                prefix[depth] = key[depth - 1] if in_object else -1
                length[depth] = length[depth - 1] + sizes[key[depth - 1]] if in_object else 0
                if outer[depth] < 0 and code == _OPEN_OBJECT:
                    outer[depth] = i
                want = _WANT_KEY if code == _OPEN_OBJECT else _WANT_VALUE
        elif depth and code == opened[depth] + _CLOSE_OBJECT and want in (fresh, _WANT_COMMA):
            depth, want = depth - 1, _WANT_COMMA
        elif code == _COMMA and want == _WANT_COMMA:
            want = fresh
        elif code == _STRING and want == _WANT_KEY:
            key[depth], parents[i], want = i, prefix[depth], _WANT_COLON
            fault = _TOO_LONG if length[depth] + sizes[i] > MAX_KEY_BYTES else 0
        elif code == _COLON and want == _WANT_COLON:
            want = _WANT_VALUE
        elif depth and _STRING <= code <= _WORD and want == _WANT_VALUE:
            if in_object:
                found[count, 0], found[count, 1] = i, key[depth]
                found[count, 2], found[count, 3] = item[depth], outer[depth]
                count += 1
            want = _WANT_COMMA
        else:
            fault = _INVALID
        if depth and not fault and (i + 1 == len(codes) or documents[i + 1] != document):
            fault = _INVALID
        faults[document] = fault
    return found[:count], parents
