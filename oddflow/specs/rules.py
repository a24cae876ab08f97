"""Nodes that take expressions: `derive`, `filter` and `detect.rule`."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, create_model, field_validator, model_validator

from oddflow.node.expressions import Expression, parse
from oddflow.node.settings import Duration, Field, Names, Section, Settings
from oddflow.records.kinds import COLUMNS, Kind
from oddflow.specs.detector import SENTINELS
from oddflow.specs.prepare import Prepare

OF_SENSOR = ("time", "sensor")
EVALUATED = "evaluations"
Level = Literal["info", "warning", "critical"]


def over_fields(source: str, condition: bool) -> Expression:
    """An expression whose names are a sensor's fields."""
    expression = parse(source, OF_SENSOR, condition)
    if not expression.fields:
        raise ValueError("names no field")
    return expression


def rule_condition(source: str) -> Expression:
    """One that names no field but `value` is tried on every reading."""
    expression = parse(source, COLUMNS[Kind.READING], condition=True)
    return over_fields(source, condition=True) if expression.fields else expression


def _checked_by(check: Any) -> AfterValidator:
    return AfterValidator(lambda source: check(source) and source)


Formula = Annotated[str, _checked_by(lambda source: over_fields(source, condition=False))]
Event = Annotated[str, _checked_by(lambda source: over_fields(source, condition=True))]
Condition = Annotated[str, _checked_by(rule_condition)]


class OverFields(Settings):
    """For nodes that put a sensor's latest fields side by side."""

    role = "shard"
    takes = frozenset({Kind.READING})

    max_age: Duration | None = Field(
        None,
        description="A field's latest value is not used once it is older than this. By default it always is.",
    )
    sentinels: list[float] = Field(SENTINELS, description="Values that mean 'no value'.")

    def remarks(self, counts: Mapping[str, int]) -> list[str]:
        return [] if counts.get(EVALUATED) else ["no sensor has had all the fields that it names"]


class Derive(OverFields, Prepare):
    """Works out new fields from a sensor's others, also when those arrive in separate messages.

    A new field gets a reading whenever one that it names does. It replaces a field of the same name.
    """

    type_name = "derive"
    implementation = "oddflow.methods.rules.derive:Deriver"
    example = {"fields": {"fahrenheit": "temperature * 1.8 + 32", "gap": "temperature - humidity"}}
    keeps_state = frozenset({"fields", "keep", "max_age", "sentinels"})

    fields: dict[Annotated[str, Field(min_length=1)], Formula] = Field(
        min_length=1,
        max_length=64,
        description="An expression for each new field. It may use those before it.",
    )
    keep: bool = Field(True, description="Pass the other readings on too.")


class Filter(Settings):
    """Passes on the records that meet a condition on their columns and their sensor's tags.

    It gives the kind of record that it takes. Once an incident has passed, so do its later records.
    """

    type_name = "filter"
    implementation = "oddflow.methods.rules.filter:RecordFilter"
    role = "shard"
    takes = frozenset(Kind)
    gives = Kind.READING
    one_kind = sees_escalations = True
    example = {"where": "field <> 'pressure' AND sensor NOT LIKE 'test%'"}
    keeps_state = frozenset({"where"})

    where: str = Field(description="The condition, such as `site = 'north' AND severity = 'critical'`.")

    def condition(self) -> Expression:
        assert self.gives is not None
        return parse(self.where, COLUMNS[self.gives], condition=True, fields=False)

    @field_validator("where")
    @classmethod
    def _readable(cls, where: str) -> str:
        parse(where, list(dict.fromkeys(sum(COLUMNS.values(), ()))), condition=True, fields=False)
        return where

    def fed_with(self, kind: Kind) -> Settings:
        typed = _FILTERS[kind].model_construct(where=self.where)
        typed.condition()
        return typed


class _VerdictFilter(Filter):
    gives = Kind.VERDICT


class _ChangeFilter(Filter):
    gives = Kind.CHANGE


class _PredictionFilter(Filter):
    gives = Kind.PREDICTION


class _IncidentFilter(Filter):
    gives = Kind.INCIDENT


_FILTERS: dict[Kind, type[Filter]] = {
    Kind.READING: Filter,
    Kind.VERDICT: _VerdictFilter,
    Kind.CHANGE: _ChangeFilter,
    Kind.PREDICTION: _PredictionFilter,
    Kind.INCIDENT: _IncidentFilter,
}

# `for` is a word of Python, so a class statement cannot declare it.
_FOR = "How long `when` must hold, at every reading, before the rule is broken."
_Lasting: Any = create_model(
    "_Lasting", __base__=OverFields, **{"for": (Duration, Field("0s", description=_FOR))}
)  # type: ignore[call-overload]
_MaybeLasting: Any = create_model(
    "_MaybeLasting",
    __base__=Section,
    **{"for": (Duration | None, Field(None, description="Replaces `for`."))},
)  # type: ignore[call-overload]


class RuleOverride(_MaybeLasting):
    sensors: Names = Field(description="Patterns of the sensors it applies to.")
    when: Condition | None = Field(None, description="Replaces `when`, and with it `clear`.")
    clear: Condition | None = Field(None, description="Replaces `clear`.")
    severity: Level | None = Field(None, description="Replaces `severity`.")


def _as_list(overrides: Any) -> Any:
    if isinstance(overrides, dict) and all(isinstance(own, dict) for own in overrides.values()):
        return [{"sensors": pattern, **own} for pattern, own in overrides.items()]
    return overrides


class Rule(_Lasting):
    """Flags readings by a rule that you state, such as `temperature > -15` for 20 minutes. It needs no warm-up."""

    type_name = "detect.rule"
    implementation = "oddflow.methods.rules.rule:RuleDetector"
    gives = Kind.VERDICT
    example = {"when": "temperature > 26", "for": "20m", "clear": "temperature < 25"}
    keeps_state = frozenset({"when", "for", "clear", "severity", "overrides", "max_age", "sentinels"})

    when: Condition = Field(
        description="The condition that means trouble. It names fields, or only `value` to try every reading."
    )
    clear: Condition | None = Field(
        None, description="The condition that ends the trouble. By default, that `when` no longer holds."
    )
    severity: Level = Field("warning", description="The severity of its incidents.")
    overrides: Annotated[list[RuleOverride], BeforeValidator(_as_list)] = Field(
        [], max_length=200, description="Other settings for some sensors. The last match wins."
    )

    @model_validator(mode="after")
    def _of_one_sort(self) -> Self:
        parts: list[Any] = [self, *self.overrides]
        sources = [text for part in parts for text in (part.when, part.clear) if text]
        if len({bool(rule_condition(source).fields) for source in sources}) > 1:
            raise ValueError("either all its conditions name fields, or all use only `value`")
        return self
