"""`detect.rule`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from oddflow.methods.prepare.order_filter import OrderFilter
from oddflow.methods.rules.values import LatestFields, evaluate
from oddflow.node.base import Clock, Context, Processor
from oddflow.node.expressions import Expression
from oddflow.records import frames
from oddflow.records.compiled import Array, column, kernel, record
from oddflow.records.frames import MARKS, SEVERITIES, Batch
from oddflow.records.keys import matches, text_id
from oddflow.records.kinds import Kind, Mark, Severity
from oddflow.records.times import NEVER, rough_duration
from oddflow.specs.rules import EVALUATED, Rule, rule_condition

# A series' phase, and in a verdict also the reading at which the rule comes to be broken.
KEPT, WAITING, BROKEN, BREAKS = range(4)
_SCORES = np.array([0.0, 1.0, 2.0, 2.0])
_UNKNOWN = 2
_SERIES = record(since=np.int64, time=np.int64, value=np.float64, case=np.uint8, phase=np.uint8)


class _Case(NamedTuple):
    """The rule as it is for some sensors."""

    sensors: Sequence[str]
    source: str
    when: Expression
    clear: Expression | None
    lasting: int
    severity: int


def _case(rule: Rule, own: Any) -> _Case:
    source, lasting = own.when or rule.when, getattr(own, "for")
    clear = own.clear if own.when else own.clear or rule.clear
    return _Case(
        getattr(own, "sensors", ["*"]),
        " ".join(source.split()),
        rule_condition(source),
        rule_condition(clear) if clear else None,
        getattr(rule, "for") if lasting is None else lasting,
        Severity[(own.severity or rule.severity).upper()],
    )


class RuleDetector(Processor[Rule]):
    """A rule that names fields gives its verdicts on the first of them."""

    def __init__(self, settings: Rule, context: Context) -> None:
        super().__init__(settings, context)
        self._cases = [_case(settings, own) for own in (settings, *settings.overrides)]
        conditions = [part for case in self._cases for part in (case.when, case.clear) if part]
        self._fields = list(dict.fromkeys(field for part in conditions for field in part.fields))
        self._in_order = OrderFilter(self, settings.sentinels)
        self._latest = LatestFields(self, settings, self._fields)
        self._series = self.table("series", labels=["sensor", "field", "tag_names"])
        self._series.declare("series", _SERIES)

    def process(self, batches: Sequence[Batch], clock: Clock) -> pl.DataFrame:
        readings, values = self._readings(frames.gather(batches, Kind.READING))
        chosen = np.zeros(readings.height, np.int64)
        for number, case in enumerate(self._cases[1:], 1):
            chosen[readings.select(matches(pl.col("sensor"), case.sensors)).to_series().to_numpy()] = number
        holds, clears = np.zeros((2, readings.height), np.uint8)
        for number in np.flatnonzero(np.bincount(chosen)).tolist():
            case, own = self._cases[number], chosen == number
            np.copyto(holds, self._truth(case.when, readings, values), where=own)
            np.copyto(
                clears,
                self._truth(case.clear, readings, values) == 1 if case.clear else holds == 0,
                where=own,
            )
        self.count(EVALUATED, int(np.count_nonzero(holds != _UNKNOWN)))
        rows, times = self._series.rows(readings), column(readings, "time")
        given = np.zeros((2, readings.height), _SERIES)
        lasting = np.array([case.lasting for case in self._cases])
        _follow(
            self._series["series"],
            rows,
            times,
            column(readings, "value"),
            holds,
            clears,
            chosen,
            lasting,
            given,
        )
        verdicts = self._verdicts(readings, given[0])
        overdue = np.flatnonzero(given[1]["phase"])
        unprompted = [self._verdicts(readings[overdue], given[1][overdue])] if len(overdue) else []
        unprompted += self._overdue_by(clock.watermark, lasting)
        return (
            pl.concat([*unprompted, verdicts]).sort("time", maintain_order=True) if unprompted else verdicts
        )

    def _overdue_by(self, watermark: int, lasting: Array) -> list[pl.DataFrame]:
        table, series = self._series, self._series["series"]
        waiting = np.flatnonzero(series["phase"] == WAITING)
        due = series["time"][waiting] + lasting[np.minimum(series["case"][waiting], len(lasting) - 1)]
        rows = waiting[due <= watermark]
        if not len(rows) or watermark >= NEVER:
            return []
        series["time"][rows], series["phase"][rows] = due[due <= watermark], BROKEN
        states = series[rows]
        states["phase"], states["case"] = BREAKS, np.minimum(states["case"], len(lasting) - 1)
        return [
            self._verdicts(
                table.labels[rows].with_columns(sid=table["sid"][rows], key=table["key"][rows]), states
            )
        ]

    def _verdicts(self, names: pl.DataFrame, states: Array) -> pl.DataFrame:
        phases, chosen = states["phase"].copy(), states["case"]
        broken = phases >= BROKEN
        self.count("outliers", int(np.count_nonzero(broken)))
        severities = np.array([case.severity for case in self._cases], np.uint8)[chosen]
        verdicts = names.with_columns(
            *(pl.lit(None, pl.Float64).alias(name) for name in ("expected", "lower", "upper")),
            *(pl.Series(name, states[name].copy()) for name in ("time", "value", "since")),
            score=pl.Series(_SCORES[phases]),
            outlier=pl.Series(broken),
            kind=frames.named(broken * np.uint8(Mark.RULE), MARKS),
            severity=frames.named(broken * severities, SEVERITIES),
        ).select(*frames.SCHEMAS[Kind.VERDICT], "severity", since=pl.when("outlier").then("since"))
        return verdicts.with_columns(text=self._texts(verdicts, np.flatnonzero(phases == BREAKS), chosen))

    def explain(self, sensor: str) -> list[dict[str, Any]]:
        return self.inspect(text_id(sensor))

    def inspect(self, sid: int) -> list[dict[str, Any]]:
        return [
            {
                "field": self._series.labels["field"][int(row)],
                "rule": ("kept", "waiting", "broken")[series["phase"]],
            }
            | ({"since": int(series["since"])} if series["phase"] else {})
            for row in self._series.of_sensor(sid)
            for series in [self._series["series"][row]]
        ]

    def _readings(self, readings: pl.DataFrame) -> tuple[pl.DataFrame, dict[str, pl.Series]]:
        if not self._fields:
            return self._in_order.admit(readings).with_columns(value=pl.when("valid").then("value")), {}
        moments, values, _ = self._latest.take(self._in_order.admit(self._latest.named(readings)))
        return frames.as_field(moments, self._fields[0]).with_columns(value=values[self._fields[0]]), values

    def _truth(self, condition: Expression, readings: pl.DataFrame, values: dict[str, pl.Series]) -> Array:
        truth = evaluate(condition, readings, self.context.timezone, values)
        return truth.cast(pl.UInt8).fill_null(_UNKNOWN).to_numpy()

    def _texts(self, verdicts: pl.DataFrame, rows: Array, chosen: Array) -> pl.Series:
        texts = pl.Series(dtype=pl.String).clear(verdicts.height)
        if not len(rows):
            return texts
        rules = [
            case.source + (f" for {rough_duration(case.lasting)}" * bool(case.lasting))
            for case in self._cases
        ]
        since = pl.col("since").cast(pl.Datetime("ns", "UTC")).dt.convert_time_zone(self.context.timezone)
        value = (
            pl.col("value")
            .fill_nan(None)
            .round_sig_figs(6)
            .cast(pl.String)
            .str.strip_suffix(".0")
            .fill_null("unknown")
        )
        sentence = pl.format(
            "{} is {}, and has broken its rule since {} ({}).",
            "field",
            value,
            since.dt.to_string("%Y-%m-%d %H:%M"),
            pl.Series(rules).gather(chosen[rows]),
        )
        return texts.scatter(rows, verdicts[rows].select(sentence).to_series())


@kernel
def _follow(
    all_series: Array, rows: Array, times: Array, values: Array,
    holds: Array, clears: Array, cases: Array, lasting: Array, given: Array,
) -> None:  # fmt: skip
    """Write each series as it is after the reading, and in `given[1]` as it was if it broke the rule meanwhile.

    A sensor that reports only on change does so when it has been quiet for as long as the rule must hold.
    A reading for which the rule cannot be worked out leaves the phase as it is.
    """
    for i in range(len(rows)):
        series, breaks, needed = all_series[rows[i]], False, lasting[cases[i]]
        series.case = cases[i]
        if series.phase == WAITING and times[i] - series.time > needed:
            series.time, series.phase = series.time + needed, BROKEN
            given[1, i] = series
            given[1, i].phase = BREAKS
        if series.phase == BROKEN:
            if clears[i] and holds[i] != 1:
                series.phase = KEPT
        elif holds[i] == 1:
            series.since = times[i] if series.phase == KEPT else min(series.since, times[i])
            breaks = times[i] - series.since >= needed
            series.phase = BROKEN if breaks else WAITING
        elif holds[i] == 0:
            series.phase = KEPT
        series.time, series.value = times[i], values[i]
        given[0, i] = series
        if breaks:
            given[0, i].phase = BREAKS
