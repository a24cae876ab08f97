"""What a member's value looks like: a number, perhaps with a unit, a date, or other text."""

from enum import IntEnum

import polars as pl

from oddflow.connectors.files.numbers import STATES, NumberStyle, is_absent


class Form(IntEnum):
    NUMBER = 0
    EPOCH = 1
    """A number that could count seconds, or parts of them, since 1970."""
    QUANTITY = 2
    """A number with a unit after it."""
    SHORT_CODE = 3
    """A whole number and a letter, such as `3A`: a current, or a room."""
    GARBLED = 4
    """Nearly a number."""
    DATE = 5
    ABSENT = 6
    TOKEN = 7
    """Text such as a UUID."""
    TEXT = 8


_FIGURE = r"[-+−]?[0-9]+(?:[.,][0-9]+)*"
_UNIT = (
    r"(?:[°%‰℃℉]|[nµμumkMG]?(?:Wh?|V|VAh?|[vV][aA][rR]h?|Hz|Ω|[oO]hms?|bar|bps|B/s)|[µμumk](?:Ah?|m|g|s|l|L|S|J)"
    r"|[hkM]?Pa|[kKMGT]i?B|[AN]h|Nm|pp[mbt]|psi|inHg|mmHg|dB[mA]?|lx|lux|lm|rpm|[kmb]p[hm]|kn|kts?|cm|in|ft|gal"
    r"|min|sec|deg[CF]?|NTU|pH|m[23²³])(?: ?[CF]| ?(?i:rh))?(?:/\S{1,6})?|[a-zA-Z]{1,2}/[a-zA-Z]{1,3}[23²³]?"
)
_LETTER = "[ACFKLNJghlmst]"
# Any short word after a fraction is taken for a unit, but after a whole number only a known one: "2 North" is a name.
_QUANTITY = (
    rf"^(?:{_FIGURE}\s?(?:{_UNIT})|{_FIGURE}\s{_LETTER}"
    rf"|[-+−]?[0-9]+(?:[.,][0-9]+\s?[^\d\s.,]|\s?[°%])[^\d=]{{0,8}})$"
)
_AMBIGUOUS = r"^[-+−]?(?:[1-9][0-9]{0,2},[0-9]{3}(?:[^0-9.,]|$)|[0-9]+,[0-9]+$)"
_DATE = r"^[0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{2,4}(?:$|[T ,])"
_TOKEN = r"(?i)^(?:[0-9a-f]{8}-[0-9a-f-]{27}|[0-9a-z]{20,}|(?:msg|message|evt|event|req)\W?[0-9].*)$"


def with_forms(members: pl.DataFrame) -> pl.DataFrame:
    """Adds `form`, and for what can be read as a number its `value` and perhaps `unit`, from `text`."""
    values = members["text"].cast(pl.Float64, strict=False)
    size = pl.col("value")
    is_epoch = pl.any_horizontal(size.is_between(1e9 * scale, 4e9 * scale) for scale in (1, 1e3, 1e6, 1e9))
    words = _words(members["text"].filter(values.is_null()).unique())
    return (
        members.with_columns(value=values)
        .join(words, on="text", how="left", maintain_order="left")
        .with_columns(
            pl.col("form").fill_null(pl.when(is_epoch).then(Form.EPOCH).otherwise(Form.NUMBER)).cast(pl.Int8),
            value=pl.coalesce("value", "spelt"),
        )
        .drop("spelt")
    )


def _words(texts: pl.Series) -> pl.DataFrame:
    text, form = pl.col("text"), pl.col("form")
    words = texts.to_frame("text").with_columns(
        spelt=text.str.to_lowercase().replace_strict(STATES, default=None, return_dtype=pl.Float64)
    )
    choices = {
        Form.NUMBER: pl.col("spelt").is_not_null(),
        Form.DATE: text.str.contains(_DATE),
        Form.GARBLED: text.str.contains(_AMBIGUOUS),
        Form.QUANTITY: text.str.contains(_QUANTITY),
        Form.SHORT_CODE: text.str.contains(f"^-?[0-9]+{_LETTER}$"),
        Form.ABSENT: pl.lit(is_absent(texts)),
        Form.TOKEN: text.str.contains(_TOKEN),
    }
    first = pl.coalesce(*(pl.when(fits).then(int(found)) for found, fits in choices.items()), int(Form.TEXT))
    words = words.with_columns(form=first.cast(pl.Int8), unit=pl.lit(None, pl.String))
    with_unit = form.is_in([Form.QUANTITY, Form.SHORT_CODE])
    if (quantities := words.filter(with_unit)).is_empty():
        return words
    figures = quantities["text"].str.extract(f"^{_FIGURE}", 0)
    quantities = quantities.with_columns(
        spelt=NumberStyle().parse(figures), unit=text.str.strip_prefix(figures).str.strip_chars()
    ).with_columns(form=pl.when(pl.col("spelt").is_null()).then(int(Form.GARBLED)).otherwise(form))
    return pl.concat([words.filter(~with_unit), quantities])
