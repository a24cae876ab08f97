"""`detect.rule`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from oddflow.methods.prepare.screen import Screen
from oddflow.methods.rules.values import LatestFields, evaluate
from oddflow.node.base import Clock, Context, Processor
from oddflow.node.expressions import Expression
from oddflow.records import frames
from oddflow.records.compiled import Array, column, kernel
from oddflow.records.frames import MARKS, SEVERITIES, Batch
from oddflow.records.keys import matches, text_id
from oddflow.records.kinds import Kind, Mark, Severity
from oddflow.records.times import rough_duration
from oddflow.specs.rules import EVALUATED, Rule, rule_condition

# A series' phase, and in a verdict also the reading at which the rule comes to be broken.
KEPT, WAITING, BROKEN, BREAKS = range(4)
_SCORES = np.array([0.0, 1.0, 2.0, 2.0])
_UNKNOWN = 2
_SERIES = np.dtype([("since", np.int64), ("phase", np.uint8)], align=True)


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
        self._screen = Screen(self, settings.sentinels)
        self._latest = LatestFields(self, settings, self._fields)
        self._series = self.table("series", labels=["field"])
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
        rows, lasting = self._series.rows(readings), np.array([case.lasting for case in self._cases])[chosen]
        phases, since = _follow(
            self._series["series"], rows, column(readings, "time"), holds, clears, lasting
        )
        broken = phases >= BROKEN
        self.count("outliers", int(np.count_nonzero(broken)))
        severities = np.array([case.severity for case in self._cases], np.uint8)[chosen]
        verdicts = readings.with_columns(
            *(pl.lit(None, pl.Float64).alias(name) for name in ("expected", "lower", "upper")),
            score=pl.Series(_SCORES[phases]),
            outlier=pl.Series(broken),
            kind=frames.named(broken * np.uint8(Mark.RULE), MARKS),
            severity=frames.named(broken * severities, SEVERITIES),
            since=pl.Series(since),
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
            return self._screen.admit(readings).with_columns(value=pl.when("valid").then("value")), {}
        moments, values, _ = self._latest.take(self._screen.admit(self._latest.named(readings)))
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
        value = pl.col("value").round_sig_figs(6).cast(pl.String).str.strip_suffix(".0").fill_null("unknown")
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
    all_series: Array, rows: Array, times: Array, holds: Array, clears: Array, lasting: Array
) -> tuple[Array, Array]:
    """A reading for which the rule cannot be worked out changes nothing."""
    phases, since = np.empty(len(rows), np.uint8), np.empty(len(rows), np.int64)
    for i in range(len(rows)):
        series, breaks = all_series[rows[i]], False
        if series.phase == BROKEN:
            if clears[i] and holds[i] != 1:
                series.phase = KEPT
        elif holds[i] == 1:
            series.since = times[i] if series.phase == KEPT else min(series.since, times[i])
            breaks = times[i] - series.since >= lasting[i]
            series.phase = BROKEN if breaks else WAITING
        elif holds[i] == 0:
            series.phase = KEPT
        phases[i], since[i] = BREAKS if breaks else series.phase, series.since
    return phases, since
