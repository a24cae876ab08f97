"""The part of `predict.failure` that runs once: it keeps samples, asks for fits, and gives the predictions.

Event time is cut into periods of one horizon. A period's model is fitted on the outcomes known when it begins, and
its readings wait for that fit, so results do not depend on how long fits take.
"""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from oddflow.methods.predict.outcomes import Outcomes
from oddflow.methods.wear import failure_fit
from oddflow.methods.wear.smoothing import GROUP
from oddflow.node.base import Clock, Context, FitJob, FitResult, Processor
from oddflow.records import frames
from oddflow.records.compiled import Array, column
from oddflow.records.frames import SEVERITIES, Batch
from oddflow.records.keys import text_id
from oddflow.records.times import MIN_TIME, NEVER, rough_duration
from oddflow.specs.predict import FailureSettings

SAMPLES_A_HORIZON, MOST_SAMPLES, MOST_EVENTS, MOST_FIELDS = 15, 200_000, 100_000, 64
# A new fit waits for this many times the events of the last.
GROWTH = 1.1
_FEATURES = pl.selectors.starts_with("level ", "moved ")
_SID = pl.lit(GROUP, pl.UInt64).alias("sid")


class FleetModel(Processor[FailureSettings]):
    """In its state `sid` is the group's id, so that all of it stays in one actor."""

    def __init__(self, settings: FailureSettings, context: Context) -> None:
        super().__init__(settings, context)
        self._members = self.table("members")
        self._members.declare("warning", np.bool_)
        self._outcomes = Outcomes(self, self._members)
        self._job: FitJob | None = None
        self._handed_out = False

    @property
    def _model(self) -> dict[str, Any]:
        stored = self.frames.get("model", pl.DataFrame())
        return (
            json.loads(stored["json"][0])
            if stored.height
            else {"period": MIN_TIME, "events": 0, "fitted_at": 0}
        )

    def _update_model(self, **changes: Any) -> None:
        self.frames["model"] = pl.select(_SID, json=pl.lit(json.dumps(self._model | changes)))

    def process(self, batches: Sequence[Batch], clock: Clock) -> pl.DataFrame:
        arrived = [batch.frame.rename({"group": "sid"}) for batch in batches if batch.frame.height]
        self._append("held", *arrived)
        given, horizon = [], self.settings.horizon
        until = NEVER if clock.final else clock.watermark
        while not self._job and (first := self.held_since()) is not None and first <= until:
            if first // horizon > self._model["period"]:
                self._begin_period(first // horizon)
                continue
            due = pl.col("time") <= min(until, (self._model["period"] + 1) * horizon - 1)
            given.append(self._predict(self._side_by_side(self.frames["held"].filter(due))))
            self.frames["held"] = self.frames["held"].filter(~due)
        return pl.concat(given) if given else pl.DataFrame(schema=frames.FURTHER_SCHEMA)

    def held_since(self) -> int | None:
        held = self.frames.get("held", pl.DataFrame())
        return int(held["time"].to_numpy().min()) if held.height else None

    def waiting(self) -> int:
        return self.frames["held"].height if self._job else 0

    def fit_jobs(self, limit: int) -> list[FitJob]:
        if not self._job or self._handed_out or limit < 1:
            return []
        self._handed_out = True
        return [self._job]

    def fit(self, job: FitJob) -> FitResult:
        return FitResult(job.node, job.id, failure_fit.fit(**job.arrays))

    def install(self, result: FitResult) -> None:
        if not self._job or result.id != self._job.id:
            return
        fitted = {name: array.tolist() for name, array in result.arrays.items()} | {
            "names": self._feature_names()
        }
        self._update_model(
            period=int(result.id), fitted_at=self._model["events"], **({} if result.error else fitted)
        )
        self.count("failed fits" if result.error else "fits")
        self._job, self._handed_out = None, False

    def explain(self, sensor: str) -> list[dict[str, Any]]:
        (row,), model = self._members.find(np.array([text_id(sensor)], np.uint64)), self._model
        if row < 0:
            return []
        weights = np.abs([model.get("weights", [])])
        finding = (
            "too few events so far" if "f1" not in model else "nothing in the fields foretells the event"
        )
        finding = f"{_weightiest(model, weights[0])} weigh most" if weights.any() else finding
        return [{"events": model["events"], "finding": finding} | self._outcomes.of(row)]

    def _append(self, name: str, *parts: pl.DataFrame) -> None:
        if parts:
            earlier = [self.frames[name]] if name in self.frames else []
            self.frames[name] = pl.concat([*earlier, *parts], how="diagonal")

    def _feature_names(self) -> list[str]:
        return sorted(self.frames["samples"].select(_FEATURES).columns)

    def _begin_period(self, period: int) -> None:
        model, horizon = self._model, self.settings.horizon
        if model["events"] < max(failure_fit.FEWEST_EVENTS, GROWTH * model["fitted_at"]):
            self._update_model(period=period)
            return
        samples = self.frames["samples"] = self.frames["samples"].tail(MOST_SAMPLES)
        events = self.frames["events"].select("member", next="time").sort("next")
        seen = self.frames["latest"].select("member", seen="time")
        labelled = (
            samples.sort("time", "member")
            .join_asof(
                events,
                left_on="time",
                right_on="next",
                by="member",
                strategy="forward",
                check_sortedness=False,
            )
            .join(seen, on="member", maintain_order="left")
            .filter(pl.col("next").is_not_null() | (pl.col("seen") >= pl.col("time") + horizon))
        )
        arrays = {
            "features": labelled.select(self._feature_names()).to_numpy(),
            "labels": (labelled["next"] - labelled["time"] <= horizon).fill_null(False).to_numpy(),
            "groups": labelled["member"].to_numpy()
            ^ labelled["next"].fill_null(0).to_numpy().view(np.uint64),
        }
        self._job = FitJob(self.context.node, str(period), arrays)

    def _side_by_side(self, rows: pl.DataFrame) -> pl.DataFrame:
        """A row per sensor and time, with the latest of each field, and `before`, the time of its last row."""
        known = self._model.get("fields", [])
        fresh = rows.sort("time", "field")["field"].unique(maintain_order=True)
        fields = [*known, *(field for field in fresh if field not in known)][:MOST_FIELDS]
        self._update_model(fields=fields)
        wide = rows.group_by("time", "member").agg(
            pl.first("sid", "sensor", "tag_names", "event"),
            *(
                pl.col(name).filter(pl.col("field") == field).first().alias(f"{name} {field}")
                for field in fields
                for name in ("level", "moved")
            ),
        )
        earlier = self.frames.get("latest", wide.clear())
        joined = pl.concat([earlier, wide.sort("time", "member")], how="diagonal")
        joined = joined.with_columns(_FEATURES.forward_fill().over("member"))
        self.frames["latest"] = joined.unique("member", keep="last", maintain_order=True)
        shifted = pl.col("time", "event").shift().over("member").name.suffix("_before")
        return joined.with_columns(shifted)[earlier.height :]

    def _learn_from(self, wide: pl.DataFrame) -> None:
        every = max(self.settings.horizon // SAMPLES_A_HORIZON, 1)
        is_sample = (pl.col("time") // every).ne_missing(pl.col("time_before") // every) & ~pl.col("event")
        self._append("samples", wide.filter(is_sample).select("sid", "member", "time", _FEATURES))
        events = wide.filter("event", pl.col("event_before").ne_missing(True)).select("sid", "member", "time")
        self._append("events", events)
        self._update_model(events=self._model["events"] + events.height)
        for name, most in (("samples", MOST_SAMPLES), ("events", MOST_EVENTS)):
            kept = self.frames[name].tail(most)
            self.frames[name] = kept.rechunk() if kept.n_chunks() > 64 else kept

    def _predict(self, wide: pl.DataFrame) -> pl.DataFrame:
        self._learn_from(wide)
        model, times = self._model, column(wide, "time")
        probability, shares = np.full(wide.height, np.nan), np.zeros((wide.height, 0))
        if "weights" in model:
            features = np.ascontiguousarray(wide.select(model["names"]).to_numpy())
            shares = failure_fit.standardised(features, model["centre"], model["scale"]) * model["weights"]
            probability = 0.5 + 0.5 * np.tanh((shares.sum(axis=1) + model["bias"][0]) / 2)
        warnings = (probability >= self.settings.threshold) & any(model.get("weights", ()))
        rows = self._members.rows(wide, "member")
        marked = pl.DataFrame({"row": rows, "warning": warnings, "stored": self._members["warning"][rows]})
        starts = marked.select(
            pl.col("warning") & ~pl.col("warning").shift().over("row").fill_null(pl.col("stored"))
        )
        self._members["warning"][rows] = warnings
        starting, within = starts.to_series().arg_true(), rough_duration(self.settings.horizon)
        texts = [
            f"{self.settings.event} is likely ({probability[row]:.0%}) within {within};"
            f" {_weightiest(model, shares[row])} weigh most."
            for row in starting
        ]
        self.count("warnings", len(texts))
        until = times + self.settings.horizon
        given = wide.with_columns(
            *self._outcomes.settle(rows, times, warnings, until, column(wide, "event")),
            field=pl.lit("*"),
            sid="member",
            key="member",
            target_time=until,
            probability=pl.Series(probability, nan_to_null=True),
            warning=warnings,
        ).match_to_schema(frames.FURTHER_SCHEMA, missing_columns="insert", extra_columns="ignore")
        text = (
            pl.Series(dtype=pl.String).clear(wide.height).scatter(starting, pl.Series(texts, dtype=pl.String))
        )
        return given.with_columns(severity=pl.lit(self.settings.severity, SEVERITIES), text=text)


def _weightiest(model: dict[str, Any], shares: Array) -> str:
    """The three fields whose features add most."""
    totals: dict[str, float] = {}
    for name, share in zip(model["names"], shares, strict=True):
        field = name.partition(" ")[2]
        totals[field] = totals.get(field, 0.0) + share
    return ", ".join(sorted(totals, key=lambda field: -totals[field])[:3])
