"""Checks JSON against the types that Grafana generates from its schema and publishes in its Foundation SDK."""

import enum
import re
import types
import typing

from grafana_foundation_sdk.cog.variants import Dataquery


def faults(value, kind, place="$"):
    """Unknown keys, wrong types and values outside an enumeration. Missing keys take Grafana's defaults."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if kind in (object, Dataquery):
        return []
    if origin in (typing.Union, types.UnionType):
        return min(
            (
                faults(value, choice, place)
                for choice in arguments
                if value is None or choice is not type(None)
            ),
            key=len,
        )
    if origin is list and isinstance(value, list):
        return [
            fault for i, item in enumerate(value) for fault in faults(item, arguments[0], f"{place}[{i}]")
        ]
    if origin is dict and isinstance(value, dict):
        return [
            fault for key, item in value.items() for fault in faults(item, arguments[1], f"{place}.{key}")
        ]
    if hasattr(kind, "from_json") and isinstance(value, dict):
        return _object_faults(value, kind, place)
    if origin is typing.Literal:
        fits = value in arguments
    elif isinstance(kind, enum.EnumType):
        fits = value in [member.value for member in kind]
    else:
        fits = type(value) is kind or (kind is float and type(value) is int)
    return [] if fits else [f"{place}: {value!r} is not a {kind}"]


def _object_faults(value, kind, place):
    hints, found = typing.get_type_hints(kind), []
    for key, item in value.items():
        name = re.sub("[A-Z]+", lambda capital: f"_{capital[0].lower()}", key)
        hint = hints.get(name) or hints.get(f"{name}_val")
        found += faults(item, hint, f"{place}.{key}") if hint else [f"{place}: unknown key {key}"]
    return found
