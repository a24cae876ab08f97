"""`detect.dlstm` with one model per field for all sensors, learned from a history.

A job is named after its field and depends on the history alone, so every shard that asks gets the same model. A
sensor's readings wait until the models of their fields are there.
"""

from abc import abstractmethod
from collections.abc import Iterable

import numpy as np
import polars as pl

from oddflow.errors import InputError, RunError
from oddflow.methods.detector import Detector, Readings, Scores
from oddflow.methods.dlstm import model
from oddflow.node.base import Context, FitJob, FitResult
from oddflow.node.state import stack
from oddflow.records.keys import text_id, text_ids
from oddflow.specs.dlstm import DlstmSettings


class SharedDlstm(Detector[DlstmSettings]):
    def __init__(self, settings: DlstmSettings, context: Context) -> None:
        super().__init__(settings, context)
        model.declare(self.units, model.state_layout(settings))
        self.units.declare("model_key", np.uint64)
        self._models = self.table("models", shared=True)
        model.declare(self._models, model.model_layout(settings))
        self._asked: set[str] = set()
        # Not stored, so that the next run looks for these fields again.
        self._absent: list[str] = []

    @abstractmethod
    def history(self) -> Iterable[pl.DataFrame]:
        """The history's readings. Called only in a fit."""

    def judge(self, frame: pl.DataFrame) -> pl.DataFrame:
        if "mailbox" in self.frames:
            frame = stack([self.frames.pop("mailbox"), frame])
        if unanswered := self._unanswered(frame):
            waits = pl.col("field").is_in(unanswered).any().over("sid")
            frame, self.frames["mailbox"] = frame.filter(~waits), frame.filter(waits)
        known = self.units.size
        rows = self.units.rows(frame, "life")
        self.units["model_key"][known:] = text_ids(self.units.labels["field"][known:])
        return self.verdicts(frame, self.score(self.valid_readings(frame, rows)))

    def score(self, readings: Readings) -> Scores:
        """The history defines normal, so a change does not make it learn anew."""
        model_rows = self._models.find(self.units["model_key"][readings.rows])
        return model.score(self.settings, self.units, self._models, readings, model_rows)

    def life(self, row: int) -> str:
        needed = model.settling(self.settings) + self.settings.filter
        return "active" if self.units["progress"]["errors"][row] >= needed else "warming"

    def waiting(self) -> int:
        return self.frames["mailbox"].height if "mailbox" in self.frames else 0

    def held_since(self) -> int | None:
        return int(self.frames["mailbox"]["time"].to_numpy().min()) if self.waiting() else None

    def fit_jobs(self, limit: int) -> list[FitJob]:
        wanted = self._unanswered(self.frames["mailbox"]) if self.waiting() else []
        fields = [field for field in wanted if field not in self._asked][:limit]
        self._asked.update(fields)
        return [FitJob(self.context.node, field, {}) for field in fields]

    def fit(self, job: FitJob) -> FitResult:
        try:
            parts = [part.filter(field=job.id) for part in self.history()]
        except InputError as error:
            return FitResult(job.node, job.id, {"unreadable": np.array(True)}, str(error))
        # A validator of its own finds the history's invalid and repeated readings.
        validator = type(self)(self.settings, self.context).validator
        valid = validator.admit(pl.concat(parts), None).filter(mark=0).sort("sensor", maintain_order=True)
        series = [
            own["value"].to_numpy(writable=True)
            for own in valid.partition_by("sensor")
            if own.height >= self.settings.fewest_readings
        ]
        if not series:
            return FitResult(job.node, job.id)
        return FitResult(job.node, job.id, model.fit_model(series, self.settings, text_id(job.id)))

    def install(self, result: FitResult) -> None:
        if "unreadable" in result.arrays:
            raise InputError(f"history: {result.error}")
        if result.error:
            raise RunError(f"could not learn {result.id!r} from the history: {result.error}")
        if not result.arrays:
            self._absent.append(result.id)
            message = "field %r is not scored: no sensor in the history has %d valid readings of it"
            self.log.warning(message, result.id, self.settings.fewest_readings)
            return
        key = pl.Series([text_id(result.id)], dtype=pl.UInt64)
        row = self._models.rows(pl.DataFrame({"key": key, "sid": key, "time": [0]}))[0]
        for name, array in result.arrays.items():
            self._models[name][row] = array
        self.count("fits")

    def _unanswered(self, frame: pl.DataFrame) -> list[str]:
        fields = frame["field"].unique().sort()
        missing = fields.filter(self._models.find(text_ids(fields)) < 0) if len(fields) else fields
        return [field for field in missing if field not in self._absent]
