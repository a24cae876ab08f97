"""Checks part of a document against a typed model, and words what is wrong."""

import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from oddflow.errors import suggestion
from oddflow.flows.document import PRIVATE_WORDS, Document, Where

M = TypeVar("M", bound=BaseModel)


def validated(
    model: type[M],
    data: Any,
    document: Document,
    where: Where,
    folder: Path,
    also_allowed: tuple[str, ...] = (),
) -> M | None:
    try:
        return model.model_validate(data, context={"folder": folder})
    except ValidationError as failure:
        errors = failure.errors(include_url=False)
    unknown = [str(error["loc"][-1]) for error in errors if error["type"] == "extra_forbidden"]
    reasons: dict[Where, list[str]] = {}
    for error in errors:
        place = _place(data, error)
        if error["type"] == "missing" and suggestion(str(place[-1]), unknown):
            continue  # the misspelling is the one mistake
        reasons.setdefault(place, []).append(_reason(model, error, place, also_allowed))
    for place, texts in reasons.items():
        if any(other[: len(place)] == place and other != place for other in reasons) and texts[0].startswith(
            "must be a"
        ):
            continue  # of a union, the branch that was not meant
        text = ", or ".join(dict.fromkeys(texts))
        value = _value_at(data, place)
        private = any(word in str(part) for part in place for word in PRIVATE_WORDS)
        hidden = private or (*where, *place) in document.from_environment
        if text.startswith("must") and isinstance(value, str | int | float) and not hidden:
            head, dot, hint = text.partition(". Did you")
            text = f"{head.rstrip('.')}, not {str(value)[:60]!r}{dot}{hint}"
        document.complain((*where, *place), text)
    return None


def _place(data: Any, error: ErrorDetails) -> Where:
    """The error's location without the names that pydantic gives to the branches of a union."""
    place: list[str | int] = []
    for part in error["loc"]:
        if (isinstance(data, dict) and part in data) or (
            isinstance(data, list) and isinstance(part, int) and part < len(data)
        ):
            place.append(part)
            data = data[part]  # type: ignore[index]
    if error["type"] == "missing":
        place.append(error["loc"][-1])
    return tuple(place)


def _value_at(data: Any, place: Where) -> Any:
    try:
        for part in place:
            data = data[part]
    except (KeyError, IndexError, TypeError):
        return None
    return data


def _reason(model: type[BaseModel], error: ErrorDetails, place: Where, also_allowed: tuple[str, ...]) -> str:
    kind, message = error["type"], error["msg"]
    if kind == "extra_forbidden":
        allowed = [*_section(model, place[:-1]).model_fields, *(also_allowed if len(place) == 1 else ())]
        return f"unknown.{suggestion(str(place[-1]), allowed)} Allowed: {', '.join(allowed)}"
    if kind == "missing":
        field = _section(model, place[:-1]).model_fields.get(str(place[-1]))
        return f"missing. {field.description}" if field and field.description else "missing"
    if kind in ("model_type", "dict_type"):
        return "must be a mapping of names to values"
    if kind == "literal_error":
        choices = error["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        hint = suggestion(str(error["input"]), choices)
        return f"must be {error['ctx']['expected']}{'.' if hint else ''}{hint}"
    message = message.removeprefix("Value error, ").split(", unable to")[0].split(" after validation")[0]
    _, should, rest = message.partition(" should ")
    return f"must {rest}" if should and kind != "value_error" else message


def _section(model: type[BaseModel], place: Where) -> type[BaseModel]:
    for part in place:
        if isinstance(part, str) and part in model.model_fields:
            model = next(_models_in(model.model_fields[part].annotation), model)
    return model


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _models_in(argument)
