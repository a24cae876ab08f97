"""Test cases for a flow: readings in, expected records out."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Self
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
from pydantic import BeforeValidator, StrictBool, model_validator

from oddflow.errors import suggestion
from oddflow.evaluation.in_memory import Given, kinds_at, run_in_memory
from oddflow.flows.document import Document, Where, read_document
from oddflow.flows.model import Flow
from oddflow.flows.validation import validated
from oddflow.node import harness
from oddflow.node.settings import Duration, Field, FlowPath, Moment, Section
from oddflow.records import frames
from oddflow.records.keys import join_text
from oddflow.records.kinds import COLUMNS, TIME_COLUMNS, Kind
from oddflow.records.times import MIN_TIME, NEVER, parse_moment
from oddflow.specs.files import FileIn

MAX_READINGS = 10_000_000
SHOWN_RECORDS = 3
_WORDS = {
    "kind": [*frames.MARKS.categories[1:], "change", "warning"],
    "cause": list(frames.CAUSES.categories),
    "state": ["open", "closed"],
    "severity": list(frames.SEVERITIES.categories[1:]),
}


def _without_dot(value: Any) -> Any:
    """YAML spells them `.nan` and `.inf`."""
    return re.sub(r"\.(?=nan|inf)", "", value.lower()) if isinstance(value, str) else value


# Null is a reading that does not come.
Value = Annotated[float, Field(allow_inf_nan=True), BeforeValidator(_without_dot)] | None


class Stretch(Section):
    value: Value
    count: int = Field(ge=1, le=MAX_READINGS)
    noise: float = Field(0, ge=0)


class Series(Section):
    source: str | None = None
    file: FlowPath | None = None
    sensor: str | dict[str, str] = "sensor"
    field: str = "value"
    start: Moment = "2025-01-06T00:00:00Z"
    every: Duration = Field("1m", gt=0)
    values: list[Value | Stretch] = []

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        if bool(self.file) == bool(self.values):
            raise ValueError("give either `values` or `file`")
        if not self.sensor:
            raise ValueError("`sensor` must be a name or a mapping of tags, and not empty")
        if self.length > MAX_READINGS:
            raise ValueError(f"has more than {MAX_READINGS:,} values")
        return self

    @property
    def length(self) -> int:
        return sum(item.count if isinstance(item, Stretch) else 1 for item in self.values)


class Condition(Section):
    above: str | None = None
    below: str | None = None
    contains: str | None = None


class Expectation(Section):
    node: str = Field(description="The node whose records are looked at.")
    where: dict[str, StrictBool | str | Condition | None] = {}
    count: int | None = Field(None, ge=0)
    at_least: int | None = Field(None, ge=0)
    at_most: int | None = Field(None, ge=0)

    def unmet(self, found: int) -> str | None:
        unbounded = self.count is None and self.at_most is None
        at_least = 1 if self.at_least is None and unbounded else self.at_least
        if self.count is not None and found != self.count:
            return str(self.count)
        if at_least is not None and found < at_least:
            return f"at least {at_least}"
        return f"at most {self.at_most}" if self.at_most is not None and found > self.at_most else None


class Case(Section):
    name: str = Field(description="What the case shows.")
    readings: list[Series] = Field(min_length=1, description="The series that the sources give.")
    until: Moment | None = None
    expect: list[Expectation] = Field(
        min_length=1, description="The records that must, or must not, come out."
    )


class CaseFile(Section):
    cases: list[Case] = Field(min_length=1, description="The list of cases.")


class Suite:
    def __init__(self, flow: Flow, path: Path) -> None:
        self._flow = flow
        self._zone = ZoneInfo(flow.timezone)
        self._sources = [name for name, node in flow.nodes.items() if node.settings.role == "source"]
        self._document: Document = read_document(path)
        checked = validated(CaseFile, self._document.data, self._document, (), path.absolute().parent)
        self.cases = checked.cases if checked else []
        for i, case in enumerate(self.cases):
            self._check(case, ("cases", i))
        self._document.raise_problems()

    def failures(self, number: int) -> Iterator[str]:
        case = self.cases[number]
        given = {
            source: Given(
                readings=self._readings(case, source),
                until=self._time(case.until) if case.until else MIN_TIME,
            )
            for source in self._sources
        }
        records = run_in_memory(self._flow, given, {expectation.node for expectation in case.expect})
        for i, expectation in enumerate(case.expect):
            everything = records[expectation.node]
            tests = [
                self._test(name, wanted, everything.schema[name])
                for name, wanted in expectation.where.items()
            ]
            found = everything.filter(*tests) if tests else everything
            if bound := expectation.unmet(found.height):
                line = self._document.line(("cases", number, "expect", i))
                yield (
                    f"{self._document.path}:{line}: expected {bound} such records of '{expectation.node}',"
                    f" found {found.height} among {everything.height}"
                )
                shown = frames.as_text_times((found if found.height else everything).tail(SHOWN_RECORDS))
                yield from (f"  {record}" for record in shown.write_ndjson().splitlines())

    def _check(self, case: Case, where: Where) -> None:
        complain = self._document.complain
        for i, series in enumerate(case.readings):
            if series.source not in self._sources and (series.source or len(self._sources) > 1):
                complain((*where, "readings", i, "source"), f"must be one of {', '.join(self._sources)}")
            if self._time(series.start) + series.every * series.length >= NEVER:
                complain((*where, "readings", i), "its times run past the year 2115")
        for i, expectation in enumerate(case.expect):
            if expectation.node not in self._flow.nodes:
                hint = suggestion(expectation.node, self._flow.nodes)
                complain((*where, "expect", i, "node"), f"there is no node '{expectation.node}'.{hint}")
                continue
            kinds = kinds_at(self._flow, expectation.node)
            columns = {name: frames.SCHEMAS[kind][name] for kind in kinds for name in COLUMNS[kind]}
            for name, wanted in expectation.where.items():
                place = (*where, "expect", i, "where", name)
                if name not in columns:
                    complain(
                        place, f"no such column.{suggestion(name, columns)} Allowed: {', '.join(columns)}"
                    )
                    continue
                # Misspelt, it would match nothing, and `count: 0` could not fail.
                if name in _WORDS and isinstance(wanted, str) and wanted not in _WORDS[name]:
                    hint = suggestion(wanted, _WORDS[name])
                    complain(place, f"there is no such {name}.{hint} Allowed: {', '.join(_WORDS[name])}")
                try:
                    self._test(name, wanted, columns[name])
                except ValueError as error:
                    complain(place, f"cannot be compared with this column: {error}")

    def _test(self, name: str, wanted: bool | str | Condition | None, dtype: pl.DataType) -> pl.Expr:
        def typed(text: bool | str) -> float | str | bool:
            if name in TIME_COLUMNS:
                return self._time(str(text))
            if dtype == pl.Boolean:
                if not isinstance(text, bool):
                    raise ValueError("must be true or false")
                return text
            return float(text) if dtype == pl.Float64 else str(text)

        column = pl.col(name)
        if wanted is None:
            return column.is_null()
        if not isinstance(wanted, Condition):
            return column == typed(wanted)
        return pl.all_horizontal(
            True,
            *([] if wanted.above is None else [column > typed(wanted.above)]),
            *([] if wanted.below is None else [column < typed(wanted.below)]),
            *(
                []
                if wanted.contains is None
                else [column.cast(str).str.contains(wanted.contains, literal=True)]
            ),
        )

    def _time(self, text: str) -> int:
        return parse_moment(text, parse_moment(Series.model_fields["start"].default, 0), self._zone)

    def _readings(self, case: Case, source: str) -> pl.DataFrame:
        parts = [frames.empty(Kind.READING)]
        for seed, series in enumerate(case.readings):
            if (series.source or source) != source:
                continue
            if series.file:
                own = self._flow.nodes[source].settings
                reader = own if isinstance(own, FileIn) else FileIn.model_validate(FileIn.example)
                reader = reader.model_copy(update={"path": [series.file]})
                parts += harness.drain(harness.make(reader, timezone=self._flow.timezone))
            else:
                parts.append(self._written_out(series, seed))
        return pl.concat(parts).sort("time", maintain_order=True)

    def _written_out(self, series: Series, seed: int) -> pl.DataFrame:
        random, parts = np.random.default_rng(seed), []
        for item in series.values:
            stretch = item if isinstance(item, Stretch) else Stretch(value=item, count=1)
            noise = pl.Series(random.normal(0, stretch.noise, stretch.count))
            parts.append(noise.clear(stretch.count) if stretch.value is None else noise + stretch.value)
        values = pl.concat(parts)
        tags = series.sensor if isinstance(series.sensor, dict) else {"sensor": series.sensor}
        frame = pl.DataFrame(
            {"time": self._time(series.start) + series.every * np.arange(len(values)), "value": values}
        )
        return frames.readings(
            frame.drop_nulls().with_columns(
                sensor=pl.lit(join_text(list(tags.values()))),
                tag_names=pl.lit(join_text(list(tags))),
                field=pl.lit(series.field),
            )
        )
