import contextlib

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from oddflow.errors import InputError
from oddflow.flows.loader import load_flow
from oddflow.node import harness
from oddflow.node.base import Clock
from oddflow.node.expressions import parse
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.records.times import MINUTE
from oddflow.specs.incidents import IncidentSettings
from oddflow.specs.rules import Derive, Filter, Rule
from tests.influxdb.helpers import records
from tests.launch import write_flow


@pytest.mark.parametrize(
    ("source", "complaint"),
    [
        ("a >\n  * 2", "line 2, column 3 .*a value is missing"),
        ("a b", "column 3 .*an operator is missing"),
        ("a > (SELECT 1)", "column 13"),
        ("a IN (SELECT * FROM read_csv('/etc/passwd'))", "no function 'read_csv'"),
        ("avg(a) > 1", "no function 'avg'"),
        ("a ^ 2 > 1", r"pow\(a, b\)"),
        ("(a > 1", "column 1 .*not closed"),
        ("a > 1; b", "';' cannot be used"),
        ("sensor > 3", "cannot be worked out"),
        ("a + 1", "is no condition"),
        ("(" * 900 + "a" + ")" * 900, "nested more than"),
    ],
)
def test_a_bad_expression_is_refused_with_its_place(source, complaint):
    with pytest.raises(ValueError, match=complaint):
        parse(source, ["sensor"], condition=True)


WORDS = [
    "a",
    "1",
    "'x'",
    "sensor",
    "(",
    ")",
    ",",
    "-",
    "*",
    ">",
    "and",
    "not",
    "in",
    "is",
    "null",
    "round(",
    "like",
]


@given(st.lists(st.sampled_from(WORDS), max_size=8))
def test_any_words_are_an_expression_or_a_clear_error(words):
    with contextlib.suppress(ValueError):
        assert set(parse(" ".join(words), ["sensor"], condition=False).names) <= {"a", "tags.a", "sensor"}


def test_derive_uses_the_latest_of_fields_that_come_apart():
    volts = harness.series([10, 20, np.nan, 40], [0, 10, 20, 99 * MINUTE], fields=["volts"])
    amps = harness.series([2, 3], [5, 10], fields=["amp s"])
    fields = {"watts": 'volts * "amp s"', "kw": "watts / 1000"}
    given = harness.run(Derive(fields=fields, max_age="1h"), pl.concat([volts, amps]).sort("time"))
    assert given["time"].is_sorted() and given.filter(field="volts").height == 4
    assert given.filter(field="kw").select("time", pl.col("value").fill_nan(-1)).rows() == [
        (5, 0.02),
        (10, 0.06),
        (20, -1),
    ]


def test_a_derived_field_replaces_its_namesake():
    given = harness.run(Derive(fields={"value": "value * 9 / 5 + 32"}), harness.series([0, 100]))
    assert given["value"].to_list() == pytest.approx([32, 212])


@pytest.mark.parametrize("name", ["temperature", "value"])
def test_a_rule_waits_then_holds_until_it_clears(name):
    values = [-10, -10, -20, -10, -10, np.nan, -10, -16, -9999, -18, -16]
    rule = Rule(**{"when": f"{name} > -15", "for": "2m", "clear": f"{name} < -17", "severity": "critical"})
    verdicts = harness.run(rule, harness.series(values, fields=["temperature"]))
    assert verdicts["outlier"].arg_true().to_list() == [6, 7, 8]
    opening, closing = harness.run(IncidentSettings(), verdicts).to_dicts()
    assert (opening["kind"], opening["severity"], opening["start"]) == (
        "rule",
        "critical",
        verdicts["time"][3],
    )
    assert opening["text"].startswith("temperature is -10, and") and closing["time"] == verdicts["time"][9]


def test_overrides_change_a_rule_for_some_sensors():
    readings = pl.concat(harness.series([5.0], sensor=name) for name in ("freezer", "fridge-1", "fridge-2"))
    overrides = [{"sensors": "fridge-*", "when": "value > 8"}, {"sensors": "*-2", "severity": "info"}]
    verdicts = harness.run(Rule(when="value > -15", overrides=overrides), readings)
    assert verdicts["severity"].to_list() == ["warning", None, "info"]


def test_a_filter_passes_whole_incidents_and_those_of_the_fleet():
    node = harness.make(Filter(where="site = 'north' AND kind = 'spike'").fed_with(Kind.INCIDENT))

    def passed(**columns):
        batch = records(
            Kind.INCIDENT, "incidents", id=["n", "s", "all"], sensor=["north/1", "south/1", "*"], **columns
        )
        frame = batch.frame.with_columns(tag_names=pl.Series(["site/id", "site/id", "sensor"]))
        return node.process([Batch(batch.kind, batch.origin, frame)], Clock(0))["id"].to_list()

    assert passed(state="open", kind="spike") == passed(state="closed", kind="shift") == ["n", "all"]
    assert passed(state="closed", kind="shift") == []


@pytest.mark.parametrize(
    ("where", "complaint"),
    [("severty = 'info'", "Did you mean 'severity'"), ("score > 1", "it gets readings: .*no column 'score'")],
)
def test_check_knows_the_columns_that_a_filter_gets(tmp_path, where, complaint):
    nodes = {"in": {"type": "simulate.in", "wires": ["some"]}, "some": {"type": "filter", "where": where}}
    with pytest.raises(InputError, match=rf"test.yaml:\d+: node 'some'.*{complaint}"):
        load_flow(write_flow(tmp_path, nodes))


def test_a_sensor_that_reports_on_change_breaks_a_rule_by_staying_quiet():
    rule = Rule(**{"when": "open = 1", "for": "10m"})
    door = harness.series([1, 0, 1, 0], MINUTE * np.array([0, 5, 20, 90]), fields=["open"])
    node = harness.make(rule)
    early = node.process([Batch(Kind.READING, "in", door[:3])], Clock(40 * MINUTE))
    assert early.filter("outlier")["time"].to_list() == [30 * MINUTE]
    later = node.process([Batch(Kind.READING, "in", door[3:])], Clock(90 * MINUTE))
    assert pl.concat([early, later]).equals(harness.run(rule, door))
