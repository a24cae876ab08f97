"""The predictors: of outliers, after Reunanen et al. (2020), and of wear."""

from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import field_validator, model_validator

from oddflow.node.settings import Duration, Field, Names, OneOrMore, Settings
from oddflow.records.kinds import Kind
from oddflow.records.times import DAY
from oddflow.specs.detector import SENTINELS
from oddflow.specs.rules import Event, Level, OverFields

MAX_HORIZON = 100


class PredictorSettings(Settings):
    role = "predictor"
    takes = frozenset({Kind.VERDICT})
    gives = Kind.PREDICTION
    example = {"horizon": [1, 3]}
    keeps_state = frozenset({"threshold"})

    horizon: Annotated[list[Annotated[int, Field(ge=1, le=MAX_HORIZON)]], OneOrMore] = Field(
        [1],
        min_length=1,
        max_length=16,
        description="How many readings ahead to predict. A list gives a prediction for each.",
    )
    pattern: int = Field(5, ge=1, le=64, description="The latest readings that a prediction is made from.")
    threshold: float = Field(
        0.4,
        gt=0,
        lt=1,
        description="The probability from which a prediction is a `warning`, on a series where such predictions"
        " have come true before.",
    )

    @field_validator("horizon")
    @classmethod
    def _ascending(cls, horizons: list[int]) -> list[int]:
        return sorted(set(horizons))


class LogisticSettings(PredictorSettings):
    """Learns what precedes a detector's outliers on each series, by logistic regression, and warns of the next."""

    type_name = "predict.logistic"
    implementation = "oddflow.methods.predict.node:Logistic"


class SvmSettings(PredictorSettings):
    """Learns what precedes a detector's outliers on each series, by a linear SVM, and warns of the next."""

    type_name = "predict.svm"
    implementation = "oddflow.methods.predict.node:Svm"


class PerceptronSettings(PredictorSettings):
    """Learns what precedes a detector's outliers on each series, by a perceptron, and warns of the next."""

    type_name = "predict.perceptron"
    implementation = "oddflow.methods.predict.node:Perceptron"


class WearSettings(Settings):
    """What the predictors that take readings have in common."""

    role = "shard"
    takes = frozenset({Kind.READING})
    gives = Kind.PREDICTION
    further_columns = True

    horizon: Duration = Field(gt=0, le=3650 * DAY, description="How far ahead to warn.")
    severity: Level = Field("warning", description="The severity of its incidents.")
    sentinels: list[float] = Field(SENTINELS, description="Values that mean 'no value'.")


class LimitSettings(WearSettings):
    """Warns that a series will cross a limit within the horizon, and says when, with an 80% interval.

    It follows a trend through noise, a daily cycle and refills, and keeps quiet on a series that only wanders.
    """

    type_name = "predict.limit"
    implementation = "oddflow.methods.wear.limit:LimitPredictor"
    example = {"field": "temperature", "above": 30, "horizon": "2h"}
    keeps_state = frozenset({"field", "severity", "sentinels"})

    field: Names = Field(["*"], min_length=1, description="Patterns of the fields to follow.")
    above: float | None = Field(None, description="The limit, for a series that rises towards it.")
    below: float | None = Field(None, description="The limit, for a series that falls towards it.")

    @model_validator(mode="after")
    def _one_limit(self) -> Self:
        if (self.above is None) == (self.below is None):
            raise ValueError("give either `above` or `below`; for both, use two nodes")
        return self

    def remarks(self, counts: Mapping[str, int]) -> list[str]:
        return [] if counts.get("predictions") else [f"no reading has had the field {', '.join(self.field)}"]


class FailureSettings(WearSettings, OverFields):
    """Learns across the fleet what precedes an event, and gives each sensor its probability within the horizon.

    It warns only once its model has foreseen events of sensors that were left out of the fit.
    """

    type_name = "predict.failure"
    implementation = "oddflow.methods.wear.smoothing:Smoother"
    grouper = "oddflow.methods.wear.failure:FleetModel"
    fitted = True
    example = {"event": "temperature > 29", "horizon": "4h"}
    keeps_state = frozenset({"severity", "sentinels", "threshold", "max_age"})

    event: Event = Field(
        description="The condition on a sensor's fields that marks the event, such as `failed = 1`."
    )
    threshold: float = Field(
        0.5, gt=0, lt=1, description="The probability from which a prediction is a `warning`."
    )
