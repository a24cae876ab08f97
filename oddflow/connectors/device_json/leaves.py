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
# The `position` of a value that is in no list, and of one in a list of lists.
UNLISTED, LISTED_TWICE = -1, -2
_REASONS = [None, "invalid JSON", "JSON nested too deeply", "JSON key too long"]


@dataclass(frozen=True)
class Leaves:
    """An object that is no member of another, but perhaps in one's list, is an `item`.

    `rows` has `document`, `item`, `outer` (the outermost item around it, or itself), `name` (the keys within
    the item, joined by dots), `position` (in a list), `text` and `quoted`; nulls are left out. `inner` has each
    `item` in another's list, that `parent`, and its `place` there, such as `meters.0`. `faults` has a reason or
    null for each document.
    """

    rows: pl.DataFrame
    inner: pl.DataFrame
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
    faults, codes = np.zeros(len(documents), np.uint8), column(tokens, "code")
    labels, around, items, outers = _walk(column(tokens, "document"), codes, column(tokens, "size"), faults)
    found = np.flatnonzero((items >= 0) & (faults[tokens["document"].to_numpy()] == 0))
    plain, inner = found[codes[found] >= _STRING], found[codes[found] == _OPEN_OBJECT]

    def paths(at: Array) -> pl.Series:
        """Each container's path is built once, however many values it holds."""
        label = labels[at]
        names = _unquoted(tokens["token"].gather(np.maximum(label, 0)))
        if len(listed := np.flatnonzero(label < 0)):
            names.scatter(listed, pl.Series(-1 - label[listed]).cast(pl.String))
        if len(nested := np.flatnonzero(around[at] >= 0)):
            containers, which = np.unique(around[at[nested]], return_inverse=True)
            names.scatter(nested, paths(containers).gather(which) + "." + names.gather(nested))
        return names

    in_list = labels[plain] < 0
    named, position = plain, np.full(len(plain), UNLISTED, np.int32)
    if in_list.any():
        lists = around[plain[in_list]]
        position[in_list] = np.where(labels[lists] < 0, LISTED_TWICE, -1 - labels[plain[in_list]])
        named, which = np.unique(np.where(in_list, around[plain], plain), return_inverse=True)
    values = tokens[plain]
    rows = values.select(
        "document",
        item=pl.Series(items[plain]),
        outer=pl.Series(outers[plain]),
        name=paths(named).gather(which) if in_list.any() else paths(named),
        position=pl.Series(position),
        text=_unquoted(values["token"]),
        quoted=pl.col("code") == _STRING,
    )
    return Leaves(
        rows.filter(values["token"] != "null"),
        pl.DataFrame({"item": inner.astype(np.int32), "parent": items[inner], "place": paths(inner)}),
        pl.Series(_REASONS).gather(faults),
    )


def _unquoted(tokens: pl.Series) -> pl.Series:
    texts = tokens.str.strip_prefix('"').str.strip_suffix('"')
    escaped = texts.str.contains("\\", literal=True).fill_null(False).arg_true()
    return (
        texts.scatter(escaped, tokens.gather(escaped).str.json_decode(pl.String)) if len(escaped) else texts
    )


@kernel
def _walk(documents: Array, codes: Array, sizes: Array, faults: Array) -> tuple[Array, Array, Array, Array]:
    """Checks the grammar, and describes the tokens that begin a value.

    `labels` has the token of the key, or -1 - position in a list. `around` has the container, or -1 if that is an
    item. `items` and `outers` are set for plain values and for inner items, and are -1 elsewhere.
    """
    found = np.full((4, len(codes)), -1, np.int32)
    labels, around, items, outers = found[0], found[1], found[2], found[3]
    # By depth. The top level is like a list that needs no commas.
    stack = np.zeros((6, MAX_NESTING + 1), np.int64)
    opened, start, item, outer, key, length = stack[0], stack[1], stack[2], stack[3], stack[4], stack[5]
    opened[0], item[0], outer[0] = _OPEN_LIST, -1, -1
    depth, want = 0, _WANT_VALUE
    for i in range(len(codes)):
        document, code = documents[i], codes[i]
        if i and document != documents[i - 1]:
            depth, want = 0, _WANT_VALUE
        if faults[document]:
            continue
        in_object, fault = opened[depth] == _OPEN_OBJECT, 0
        fresh = _WANT_KEY if in_object else _WANT_VALUE
        opens = code <= _OPEN_LIST and (want == _WANT_VALUE or depth == 0)
        if opens or (depth and _STRING <= code <= _WORD and want == _WANT_VALUE):
            is_item = code == _OPEN_OBJECT and not in_object
            if depth and not in_object:
                key[depth] -= 1
            labels[i], around[i] = key[depth], -1 if start[depth] == item[depth] else start[depth]
            if is_item or not opens:
                items[i], outers[i] = item[depth], outer[depth]
            want = _WANT_COMMA
            if opens and depth == MAX_NESTING:
                fault = _TOO_DEEP
            elif opens:
                depth += 1
                opened[depth], start[depth], key[depth] = code, i, 0
                item[depth] = i if is_item else item[depth - 1]
                outer[depth] = item[depth] if outer[depth - 1] < 0 else outer[depth - 1]
                length[depth] = 0 if is_item else length[depth - 1]
                length[depth] += sizes[key[depth - 1]] if in_object else 0
                want = _WANT_KEY if code == _OPEN_OBJECT else _WANT_VALUE
        elif depth and code == opened[depth] + _CLOSE_OBJECT and want in (fresh, _WANT_COMMA):
            depth, want = depth - 1, _WANT_COMMA
        elif code == _COMMA and want == _WANT_COMMA:
            want = fresh
        elif code == _STRING and want == _WANT_KEY:
            key[depth], want = i, _WANT_COLON
            fault = _TOO_LONG if length[depth] + sizes[i] > MAX_KEY_BYTES else 0
        elif code == _COLON and want == _WANT_COLON:
            want = _WANT_VALUE
        else:
            fault = _INVALID
        if depth and not fault and (i + 1 == len(codes) or documents[i + 1] != document):
            fault = _INVALID
        faults[document] = fault
    return labels, around, items, outers
