"""The outlier predictors of Reunanen et al. (2020)."""

from typing import Annotated

from pydantic import field_validator

from oddflow.node.settings import Field, OneOrMore, Settings
from oddflow.records.kinds import Kind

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
