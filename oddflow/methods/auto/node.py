"""The `detect.auto` node."""

from typing import Any

import numpy as np
import polars as pl

from oddflow.methods.auto import migration, parameters
from oddflow.methods.auto.baseline import BASELINE, PHASE, find_learning
from oddflow.methods.auto.batches import Inputs, Outputs, blank_outputs, score_series
from oddflow.methods.auto.explanation import explain_series
from oddflow.methods.auto.joint import WIDTHS, judge_relations, worst_fields
from oddflow.methods.auto.relations import FIELD
from oddflow.methods.auto.signals import NAME_HINTS
from oddflow.methods.auto.state import BEYOND_LEAN, SERIES
from oddflow.methods.detector import Detector, Readings, Scores
from oddflow.node.base import Context
from oddflow.node.state import State
from oddflow.records.compiled import Array
from oddflow.records.keys import combine_ids, matches, text_id
from oddflow.records.times import MINUTE
from oddflow.specs.auto import SIGNALS, AutoSettings

_NOT_WANTED = np.zeros((0, 3))


class AutoDetector(Detector[AutoSettings]):
    """State has a row per series. With `joint`, a sensor has a further row for the relations of its fields."""

    views = parameters.VIEWS

    def __init__(self, settings: AutoSettings, context: Context) -> None:
        super().__init__(settings, context, settings.joint)
        self._series = self.table("members", labels=["field"]) if self.joint else self.units
        self._series.declare("series", SERIES)
        self._series.declare("costly", BEYOND_LEAN, 0 if settings.lean else 1)
        self._series.declare("baselines", BASELINE, 1 if settings.learn_for else 0)
        if settings.learn_for:
            self.units.declare("phase", PHASE)
        self._relations = {width: self.table(f"relations {width}") for width in WIDTHS if self.joint}
        for width, table in self._relations.items():
            table.declare("fields", FIELD, width)
            table.declare("covariance", np.float64, width, width)
            table.declare("precision", np.float64, width, width)
        self._admitted = pl.DataFrame()

    def judge(self, frame: pl.DataFrame) -> pl.DataFrame:
        self._admitted = frame
        try:
            return super().judge(frame)
        finally:
            self._admitted = pl.DataFrame()

    def score(self, readings: Readings) -> Scores:
        if not len(readings):
            return _scores(blank_outputs(0))
        learning, local = self._learning(readings), self._local(readings.times)
        if self.joint:
            return self._score_sensors(readings, learning, local)
        set_signal = self._set_signals(
            self._valid("sensor", "field") if self._overrides_signal() else None, len(readings)
        )
        given = (readings.times, local, readings.values, readings.sensitivity, readings.restart)
        return _scores(self._score_series(Inputs(readings.rows, *given, learning, set_signal), _NOT_WANTED))

    def restore(self, state: State) -> None:
        if migrates := migration.is_version_1(state):
            state = migration.upgraded(state, self.joint, self.views)
        if self.settings.lean:
            state.tables["members" if self.joint else "units"].arrays.pop("costly", None)
        super().restore(state)
        if migrates:
            self._take_hints(self._series.size)

    def life(self, row: int) -> str:
        learning = self.settings.learn_for and not self.units["phase"]["over"][row]
        if self.joint:
            row = self._series.find(combine_ids(self.units["key"][[row]], np.zeros(1, np.uint64)))[0]
        young = row < 0 or self._series["series"][row]["scale"]["count"] <= parameters.WARM_UP
        return "warming" if learning or young else "active"

    def explain(self, sensor: str) -> list[dict[str, Any]]:
        table, rows = self._series, self._series.of_sensor(text_id(sensor))
        fields = table.labels["field"].gather(rows)
        set_signal = self._set_signals(
            pl.DataFrame({"field": fields}).with_columns(sensor=pl.lit(sensor)), len(rows)
        )
        latest = {field: (row, kind) for field, row, kind in zip(fields, rows, set_signal, strict=True)}
        return [
            {"field": field, **explain_series(table["series"][row : row + 1], table["costly"][row], kind)}
            for field, (row, kind) in latest.items()
        ]

    def _score_series(self, inputs: Inputs, scaled: Array) -> Outputs:
        table, outputs = self._series, blank_outputs(len(inputs.rows))
        self._take_hints(table.created)
        score_series(
            table["series"], table["costly"], table["baselines"], self.views, inputs, outputs, scaled
        )
        return outputs

    def _score_sensors(self, readings: Readings, learning: Array, local: Array) -> Scores:
        """Judge each field as a series of its own, then the fields together."""
        assert self.validator.pivot is not None
        widths, frame = readings.widths, self._valid("sensor", "sid", "life", "time", "slots")
        starts = np.cumsum(widths) - widths
        reading = np.repeat(np.arange(len(widths)), widths)
        slots = np.arange(len(reading)) - starts[reading]
        members = frame.select("sid", "time")[reading].with_columns(
            key=pl.Series(combine_ids(frame["life"].to_numpy()[reading], slots.astype(np.uint64))),
            field=self.validator.pivot.names(frame["slots"].to_numpy()[reading, slots]),
        )
        named = members.with_columns(frame["sensor"].gather(reading)) if self._overrides_signal() else None
        values, scaled = readings.values[reading, slots], np.full((len(reading), 3), np.nan)
        inputs = Inputs(
            self._series.rows(members), readings.times[reading], local[reading], values,
            readings.sensitivity[reading], readings.restart[reading], learning[reading],
            self._set_signals(named, len(reading)),
        )  # fmt: skip
        outputs = self._score_series(inputs, scaled)
        worst = worst_fields(starts, widths, outputs.score)
        sizes = np.searchsorted(WIDTHS, widths)
        for size in np.unique(sizes[widths > 1]):
            table, chosen = self._relations[WIDTHS[size]], np.flatnonzero((sizes == size) & (widths > 1))
            rows = table.rows(frame.select("sid", "life", "time")[chosen], "life")
            judge_relations(
                table["fields"], table["covariance"], table["precision"], rows, chosen, starts, widths,
                readings.sensitivity, readings.restart, learning, bool(self.settings.learn_for),
                self.views, values, scaled, outputs, worst,
            )  # fmt: skip
        scores = _scores(Outputs(*(array[worst] for array in outputs)))
        scores.slots = worst - starts
        return scores

    def _take_hints(self, count: int) -> None:
        """Note what the names of the last `count` series say of their kind."""
        if count:
            field, hint = pl.col("field").str.to_lowercase(), pl.lit(0)
            for kind, pattern in NAME_HINTS.items():
                hint = pl.when(field.str.contains(pattern)).then(kind).otherwise(hint)
            hints = self._series.labels.tail(count).select(hint).to_series()
            self._series["series"]["signal"]["hint"][-count:] = hints.to_numpy()

    def _valid(self, *columns: str) -> pl.DataFrame:
        return self._admitted.select(columns).filter(self._admitted["mark"] == 0)

    def _overrides_signal(self) -> bool:
        return any(override.signal for override in self.settings.overrides)

    def _set_signals(self, names: pl.DataFrame | None, count: int) -> Array:
        """The kind of signal that the settings give each of these series, or 0."""
        codes = {None: 0} | {name: code for code, name in enumerate(SIGNALS, 1)}
        if names is None or not self._overrides_signal():
            return np.full(count, codes[self.settings.signal], np.uint8)
        set_signal = pl.lit(codes[self.settings.signal])
        for override in self.settings.overrides:
            if override.signal:
                chosen = matches(pl.col("sensor"), override.sensors) & matches(
                    pl.col("field"), override.fields
                )
                set_signal = pl.when(chosen).then(codes[override.signal]).otherwise(set_signal)
        return names.with_columns(set_signal=set_signal.cast(pl.UInt8))["set_signal"].to_numpy(writable=True)

    def _learning(self, readings: Readings) -> Array:
        """Which readings belong to a known good start."""
        extent = self.settings.learn_for
        if extent is None:
            return np.zeros(len(readings), np.bool_)
        phases = self.units["phase"]
        return find_learning(
            phases, readings.rows, readings.times, readings.restart, extent.readings, extent.nanoseconds
        )

    def _local(self, times: Array) -> Array:
        """Times as the clock on the wall shows them."""
        if self.context.timezone == "UTC":
            return times
        # Offsets change on whole minutes, and a batch holds far fewer minutes than readings.
        minutes = times // MINUTE
        starts = np.flatnonzero(np.diff(minutes, prepend=minutes[0] - 1))
        instants = pl.Series(minutes[starts] * MINUTE).cast(pl.Datetime("ns", "UTC"))
        clock = instants.dt.convert_time_zone(self.context.timezone).dt.replace_time_zone(None)
        offsets = clock.cast(pl.Int64).to_numpy() - minutes[starts] * MINUTE
        return times + np.repeat(offsets, np.diff(starts, append=len(times)))


def _scores(outputs: Outputs) -> Scores:
    return Scores(**outputs._asdict())
