"""Topic patterns such as `plant/{site}/+/{field}`, and the tags that they find in topics.

`{name}` gives that tag, `+` at level N the tag `topic_N`, and `#` the tag `topic` with all remaining levels.
Plain levels that differ from the first pattern's give the tag `topic_pattern`. `{field}` names the field
`value`, and any other field `x` becomes `NAME.x`.
"""

from dataclasses import dataclass

import polars as pl

from oddflow.specs.mqtt import PLACEHOLDER

FIELD = "field"
PATTERN = "topic_pattern"


@dataclass(frozen=True)
class Pattern:
    filter: str
    regex: str
    # Of the groups in `regex`.
    names: list[str]
    literal: str


def compile_pattern(text: str) -> Pattern:
    levels = text.split("/")
    # A shared subscription's prefix is not part of its messages' topics.
    levels = levels[2:] if levels[0] == "$share" else levels
    regex, names, literals = "", [], []
    for number, level in enumerate(levels, 1):
        slash = "/" if number > 1 else ""
        if level == "#":
            regex += f"(?:{slash}(.*))?"
            names.append("topic")
        elif level == "+" or PLACEHOLDER.fullmatch(level):
            regex += f"{slash}([^/]*)"
            names.append(f"topic_{number}" if level == "+" else level[1:-1])
        else:
            regex += slash + pl.escape_regex(level)
            literals.append(level)
    return Pattern(PLACEHOLDER.sub("+", text), f"(?s)^{regex}$", names, "/".join(literals))


def topic_tags(topics: pl.Series, patterns: list[Pattern]) -> tuple[pl.DataFrame, pl.Series]:
    """`topic`, `key` and `value` by the first pattern that fits, and the topics that none fits."""
    left, topic = topics.unique().to_frame("topic"), pl.col("topic")
    found = [pl.DataFrame(schema=dict.fromkeys(["topic", "key", "value"], pl.String))]
    for pattern in patterns:
        fits = topic.str.contains(pattern.regex)
        own, left = left.filter(fits), left.filter(~fits)
        tags = {name: topic.str.extract(pattern.regex, i) for i, name in enumerate(pattern.names, 1)}
        # Else `a/{id}` and `b/{id}` would be the same sensors.
        if pattern.literal != patterns[0].literal:
            tags[PATTERN] = pl.lit(pattern.literal)
        found += [own.with_columns(key=pl.lit(name), value=value) for name, value in tags.items()]
    return pl.concat(found).filter(pl.col("value") != ""), left["topic"]
