"""The base of all detectors: readings in, verdicts out. A subclass supplies `score`."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import polars as pl

from oddflow.methods.validator import ReadingValidator
from oddflow.node.base import Clock, Context, Processor
from oddflow.records import frames
from oddflow.records.compiled import Array, column
from oddflow.records.frames import CAUSES, MARKS, SEVERITIES, Batch
from oddflow.records.kinds import Kind, Mark
from oddflow.specs.detector import DetectorSettings

D = TypeVar("D", bound=DetectorSettings)

INVALID_SCORE = 10.0
MAX_SCORE = 1e6


@dataclass(frozen=True)
class Readings:
    """Valid readings, units interleaved, each unit's in time order.

    Time steps back only after a single timestamp far in the future.
    """

    rows: Array  # int64: the unit's row in `Detector.units`
    times: Array  # int64
    values: Array  # float64, finite; for a joint detector a matrix, of which the first `widths` columns count
    widths: Array  # int64; it never changes for a row of `units`
    sensitivity: Array  # float64: multiply the score by it, and narrow the band to match
    restart: Array  # bool: "normal" has changed, so learn anew from this reading on

    def __len__(self) -> int:
        return len(self.rows)


@dataclass
class Scores:
    """One entry per reading. NaN is "not known", as while warming up. A score above 1 is an outlier."""

    score: Array
    expected: Array
    lower: Array
    upper: Array
    marks: Array  # uint8 `Mark`; kept for outliers only, where 0 becomes `spike`
    slots: Array | None = None  # joint: the column of the largest contributor, which the band speaks of
    hidden: Array | None = None  # float32 matrix of features for predictors; give it always or never
    causes: Array | None = None  # uint8 `Cause`; give it always or never
    # What `incidents` is told, as `frames` describes; give each always or never.
    severities: Array | None = None  # uint8 `Severity`
    accepted: Array | None = None
    holds: Array | None = None
    learn: Array | None = None  # fitted detectors: the values to train on, where not the readings themselves

    @classmethod
    def blank(cls, count: int) -> "Scores":
        score, expected, lower, upper = (np.full(count, np.nan) for _ in range(4))
        return cls(score, expected, lower, upper, np.zeros(count, np.uint8))


class Detector(Processor[D]):
    """Keeps one virtual actor per unit: a series, or a whole sensor if `joint`."""

    def __init__(self, settings: D, context: Context, joint: bool = False) -> None:
        super().__init__(settings, context)
        self.joint = joint
        self.validator = ReadingValidator(self, settings, joint)
        self.gate = self.validator  # its former name, which plugins may use
        self.units = self.table("units", labels=["field"])

    @abstractmethod
    def score(self, readings: Readings) -> Scores:
        """Judge each reading by what came before it, then learn from it. There may be none."""

    def process(self, batches: Sequence[Batch], clock: Clock) -> pl.DataFrame:
        readings, changes = frames.gather(batches, Kind.READING), frames.gather(batches, Kind.CHANGE)
        dropped = self.counts.total()
        admitted = self.validator.admit(readings, changes)
        dropped = self.counts.total() - dropped
        self.count("judged with other fields", readings.height - admitted.height - dropped)
        return self.judge(admitted)

    def judge(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Verdicts for rows that have passed the validator."""
        readings = self.valid_readings(frame, self.units.rows(frame, "life"))
        self.count("relearned", int(readings.restart.sum()))
        return self.verdicts(frame, self.score(readings))

    def valid_readings(self, frame: pl.DataFrame, rows: Array) -> Readings:
        valid = frame["mark"].to_numpy() == 0
        arrays = [
            rows,
            column(frame, "time"),
            column(frame, "values" if self.joint else "value"),
            column(frame, "width") if self.joint else np.ones(frame.height, np.int64),
            column(frame, "sensitivity"),
            column(frame, "restart"),
        ]
        return Readings(*(arrays if valid.all() else [array[valid] for array in arrays]))

    def verdicts(self, frame: pl.DataFrame, scores: Scores) -> pl.DataFrame:
        refused = frame["mark"].to_numpy()
        valid = refused == 0
        all_valid = bool(valid.all())

        def spread(array: Array, filler: float) -> Array:
            if all_valid:
                return array
            whole = np.full((frame.height, *array.shape[1:]), filler, array.dtype)
            whole[valid] = array
            return whole

        def numbers(array: Array) -> pl.Series:
            return pl.Series(array, dtype=pl.Float64, nan_to_null=True)

        score = np.minimum(spread(scores.score, np.nan), MAX_SCORE)
        score[refused == Mark.INVALID] = INVALID_SCORE
        outlier = score > 1
        marks = np.where(valid, np.maximum(spread(scores.marks, 0), np.uint8(Mark.SPIKE)) * outlier, refused)
        self._count(refused, score, outlier)
        if self.joint and scores.slots is not None:
            frame = self._name_contributors(frame, spread(scores.slots, 0), valid)
        result = frame.with_columns(
            expected=numbers(spread(scores.expected, np.nan)),
            lower=numbers(spread(scores.lower, np.nan)),
            upper=numbers(spread(scores.upper, np.nan)),
            score=numbers(score),
            outlier=pl.Series(outlier),
            kind=frames.named(marks, MARKS),
        ).select(frames.SCHEMAS[Kind.VERDICT].keys())
        if scores.hidden is not None:
            result = result.with_columns(hidden=pl.Series(spread(scores.hidden, 0)))
        if scores.causes is not None:
            result = result.with_columns(cause=frames.named(spread(scores.causes, 0) * outlier, CAUSES))
        if scores.severities is not None:
            severities = spread(scores.severities, 0) * outlier
            result = result.with_columns(severity=frames.named(severities, SEVERITIES))
        flags = {"accepted": scores.accepted, "holds": scores.holds}
        return result.hstack(
            [pl.Series(name, spread(flag, 0)) for name, flag in flags.items() if flag is not None]
        )

    def life(self, row: int) -> str:
        """What the actor in this row of `units` is doing: warming, active or retraining."""
        return "active"

    def inspect(self, sid: int) -> list[dict[str, Any]]:
        found = []
        for key in self.tables["order"]["key"][self.tables["order"].of_sensor(sid)]:
            count, pace, life = self.validator.readings_of(int(key)) or (0, 0, 0)
            row = int(self.units.find(np.array([life], np.uint64))[0])
            if row >= 0:
                found.append(
                    {
                        "field": "*" if self.joint else self.units.labels["field"][row],
                        "life": self.life(row),
                        "readings": count,
                        "last_reading": int(self.units["seen"][row]),
                        "usual_interval": pace,
                    }
                )
        return found

    def _name_contributors(self, frame: pl.DataFrame, slots: Array, valid: Array) -> pl.DataFrame:
        assert self.validator.pivot is not None
        chosen = np.flatnonzero(valid)
        if not len(chosen):
            return frame
        names = self.validator.pivot.names(frame["slots"].to_numpy()[chosen, slots[chosen]])
        values = column(frame, "value")
        values[chosen] = frame["values"].to_numpy()[chosen, slots[chosen]]
        if len(chosen) < frame.height:
            names = frame["field"].clone().scatter(chosen, names)
        return frame.with_columns(field=names, value=pl.Series(values))

    def _count(self, refused: Array, score: Array, outlier: Array) -> None:
        """Every reading falls under exactly one of these, apart from `outliers`."""
        marked = {
            mark: np.count_nonzero(refused == mark) for mark in (Mark.INVALID, Mark.LATE, Mark.DUPLICATE)
        }
        unscored = np.count_nonzero(np.isnan(score))
        self.count("scored", int(len(score) - unscored - marked[Mark.INVALID]))
        self.count("warming up", int(unscored - marked[Mark.LATE] - marked[Mark.DUPLICATE]))
        for mark, amount in marked.items():
            self.count(mark.name.lower(), int(amount))
        self.count("outliers", int(np.count_nonzero(outlier)))
