"""The `predict.*` nodes."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import polars as pl

from oddflow.methods.predict import features, learning
from oddflow.methods.predict.kernel import PENDING, SITUATIONS, predict
from oddflow.methods.predict.outcomes import Outcomes
from oddflow.methods.predict.skill import RECORD, skilled
from oddflow.node.base import Clock, Context, Processor
from oddflow.records import frames
from oddflow.records.compiled import Array, column
from oddflow.records.frames import Batch
from oddflow.records.keys import combine_ids, text_id, text_ids
from oddflow.records.kinds import Kind, Mark, Severity
from oddflow.records.times import MIN_TIME
from oddflow.specs.predict import PredictorSettings

_WHOLE_SENSOR = pl.col("key") == pl.col("sid")


class Predictor(Processor[PredictorSettings]):
    """State has a row per detector and series, and in it a classifier per horizon."""

    loss: ClassVar[int]

    def __init__(self, settings: PredictorSettings, context: Context) -> None:
        super().__init__(settings, context)
        self._horizons = np.array(settings.horizon, np.int64)
        self._models = self.table("models", labels=["detector", "field"])
        self._models.declare("series", features.SERIES)
        self._models.declare("pending", PENDING, sum(settings.horizon))
        self._models.declare(
            "curves", learning.WEIGHT, len(settings.horizon), len(SITUATIONS), learning.KNOTS
        )
        self._models.declare("records", RECORD, len(settings.horizon), len(SITUATIONS))
        self._outcomes = Outcomes(self, self._models)
        self._make_room(0)

    def process(self, batches: Sequence[Batch], clock: Clock) -> pl.DataFrame:
        given = [self._predict(batch) for batch in batches if batch.frame.height]
        return pl.concat(given) if given else frames.empty(Kind.PREDICTION)

    def inspect(self, sid: int) -> list[dict[str, Any]]:
        found = []
        for row in self._models.of_sensor(sid):
            for horizon, records in zip(self.settings.horizon, self._models["records"][row], strict=True):
                entry = {**self._models.labels.row(int(row), named=True), "horizon": horizon}
                hits = records["hits"].sum()
                entry["precision"] = _share(hits, records["false_calls"].sum())
                entry["recall"] = _share(hits, records["misses"].sum())
                shown = [skilled(record, self.settings.threshold) for record in records]
                entry["warns"] = " and ".join(np.array(SITUATIONS)[shown]) or "not yet"
                found.append(entry | self._outcomes.of(row))
        return found

    def _make_room(self, hidden: int) -> None:
        pattern, horizons = self.settings.pattern, self.settings.horizon
        ring = 1 << (pattern + max(horizons) - 1).bit_length()
        self._models.declare("units", features.UNIT, hidden)
        self._models.declare("history", np.float32, features.HIDDEN + hidden, ring)
        self._models.declare(
            "weights", learning.WEIGHT, len(horizons), features.feature_count(pattern, hidden)
        )

    def _predict(self, batch: Batch) -> pl.DataFrame:
        frame, models = batch.frame, self._models
        marks = frames.codes(frame["kind"])
        in_order = (marks != Mark.LATE) & (marks != Mark.DUPLICATE)
        if not in_order.all():
            frame, marks = frame.filter(in_order), marks[in_order]
        if not frame.height:
            return frames.empty(Kind.PREDICTION)
        hidden = np.zeros((frame.height, 0), np.float32)
        if "hidden" in frame.columns:
            hidden = column(frame, "hidden").astype(np.float32, copy=False)
            self._make_room(hidden.shape[1])
        values = np.where(marks == Mark.INVALID, np.nan, column(frame, "value"))
        rows = self._rows(frame, batch.origin)
        sources, targets, probabilities, warnings = predict(
            self.loss, self._horizons, self.settings.pattern, self.settings.threshold,
            models["series"], models["units"], models["history"],
            models["weights"], models["pending"], models["curves"], models["records"],
            rows, column(frame, "time"), values, _residuals(frame), column(frame, "score"), _fields(frame), hidden,
        )  # fmt: skip
        self.count("warnings", int(np.count_nonzero(warnings)))
        warned, until = np.zeros(frame.height, np.bool_), np.full(frame.height, MIN_TIME)
        warned[sources[warnings]] = True
        np.maximum.at(until, sources[warnings], targets[warnings])
        outliers = column(frame.select(pl.col("outlier").fill_null(False)), "outlier")
        trusted = self._outcomes.settle(rows, column(frame, "time"), warned, until, outliers)[
            "trusted"
        ].to_numpy()
        severities = np.where(trusted[sources], np.uint8(Severity.WARNING), np.uint8(Severity.INFO))
        return (
            frame.select("time", "sensor", "field", *frames.IDENTITY)[sources]
            .with_columns(target_time=targets, probability=probabilities, warning=warnings)
            .select(frames.SCHEMAS[Kind.PREDICTION].keys())
            .with_columns(severity=frames.named(severities * warnings, frames.SEVERITIES))
        )

    def _rows(self, frame: pl.DataFrame, detector: str) -> Array:
        keys = combine_ids(column(frame, "key"), np.full(frame.height, text_id(detector), np.uint64))
        field = pl.when(_WHOLE_SENSOR).then(pl.lit("*")).otherwise("field")
        return self._models.rows(
            frame.select("time", "sid", key=keys, detector=pl.lit(detector), field=field)
        )


class Logistic(Predictor):
    loss = learning.LOGISTIC


class Svm(Predictor):
    loss = learning.SVM


class Perceptron(Predictor):
    loss = learning.PERCEPTRON


def _residuals(frame: pl.DataFrame) -> Array:
    """How far each value is from the expected one, in half widths of the band; 0 where that is not known."""
    away = pl.col("value") - pl.col("expected")
    residual = (2 * away / (pl.col("upper") - pl.col("lower"))).fill_null(away.sign() * pl.col("score"))
    known = pl.when(residual.is_finite()).then(residual.clip(-1e6, 1e6)).otherwise(0.0)
    return column(frame.select(residual=known), "residual")


def _fields(frame: pl.DataFrame) -> Array:
    """An id that changes when a series' verdicts turn to another field."""
    joint = frame.select(_WHOLE_SENSOR).to_series().to_numpy()
    return text_ids(frame["field"]) * joint if joint.any() else np.zeros(frame.height, np.uint64)


def _share(hits: float, others: float) -> float | None:
    return round(float(hits / (hits + others)), 3) if hits + others else None
