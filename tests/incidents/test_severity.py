import numpy as np
import polars as pl
import pytest

from oddflow.records.frames import MARKS, SEVERITIES, Batch
from oddflow.records.kinds import Kind
from tests.incidents.helpers import Runtime, at, calm, fleet, incidents, marked, predictions, verdicts
from tests.incidents.test_outliers import with_fault


def telling(frame, name, by_row, dtype=None):
    values = pl.Series(name, [by_row.get(row) for row in range(frame.height)], dtype)
    return frame.with_columns(values)


def summary(found):
    return found.select("time", "state", "severity").rows()


@pytest.mark.parametrize(
    ("fault", "severity"),
    [
        ([400], "info"),
        ([np.nan], "info"),
        ([31] * 4, "info"),
        ([40, *calm(5)] * 10, "info"),
        ([np.nan] * 5, "warning"),
        (calm(30) + 9, "warning"),
        (calm(4) + 20, "warning"),
        (calm(30) + 40, "critical"),
    ],
)
def test_severity_follows_size_and_duration_where_the_detector_tells_none(fault, severity):
    assert incidents(verdicts(with_fault(fault)))["severity"].to_list() == ["info", severity]


def test_silent_and_stuck_sensors_are_warnings():
    frame = marked(verdicts(with_fault([22.5] * 40)), "stuck", range(70, 100))
    found = incidents(pl.concat([frame[:150], frame[180:]]))
    assert set(found.select("kind", "severity").rows()) == {("stuck", "warning"), ("gap", "warning")}


TOLD = telling(
    verdicts(with_fault(calm(30) + 40)),
    "severity",
    {60: "info", 80: "warning", 81: "info", 85: "critical", 86: "warning"},
    SEVERITIES,
)


def test_an_escalation_has_the_id_of_its_incident_and_the_time_of_the_record_that_told_it():
    found = incidents(TOLD, escalate=True)
    assert summary(found) == [
        (at(60), "open", "info"),
        (at(80), "open", "warning"),
        (at(85), "open", "critical"),
        (at(113), "closed", "critical"),
    ]
    assert found.select("id", "start").n_unique() == 1


def test_without_escalate_there_are_two_records_and_one_incident_is_counted():
    assert summary(incidents(TOLD)) == [(at(60), "open", "info"), (at(113), "closed", "critical")]
    runtime = Runtime()
    assert runtime.step([TOLD], at(200))["withheld"].to_list() == [False, True, True, False]
    assert runtime.merger.counts == {"incidents": 1, "grave": 1}


def test_a_storm_is_as_grave_as_its_gravest_sensor():
    values = calm((100, 50))
    values[30:50] = 33
    found = incidents(fleet(values), escalate=True)
    assert summary(found) == [
        (at(30), "open", "info"),
        (at(35), "open", "warning"),
        (at(73), "closed", "warning"),
    ]


@pytest.mark.parametrize("kind", ["drift", "rule"])
def test_drifts_and_rules_have_lanes_of_their_own_and_close_at_once(kind):
    outliers = verdicts(with_fault(calm(30) + 9))
    own = marked(verdicts(calm()), kind, range(65, 70))
    own = telling(telling(own, "text", {65: "First.", 67: "Second."}), "since", {65: at(40)}, pl.Int64)
    found = incidents(outliers, own)
    assert found["id"].n_unique() == 2
    assert found.filter(kind=kind).select("time", "start", "severity", "text").rows() == [
        (at(65), at(40), "warning", "First."),
        (at(70), at(40), "warning", "Second. Over at 01:10, after 30 min."),
    ]


def test_two_rules_on_one_field_are_two_incidents():
    own = marked(verdicts(calm()), "rule", range(65, 70))
    assert incidents(own, own)["id"].n_unique() == 2


def test_rule_verdicts_count_as_signs_of_life():
    frame = verdicts(calm()).with_columns(kind=pl.when(pl.col("time") > at(50)).then(pl.lit("rule", MARKS)))
    assert Runtime().step([frame], at(199)).is_empty()


def test_a_predictor_can_hold_and_close_its_warning_in_its_own_words():
    frame = verdicts(with_fault(calm(30) + 9))
    made = predictions(frame, [65, 66]).frame.with_columns(closes=True)
    made = telling(telling(made, "text", {65: "Empty soon.", 69: "Refilled."}), "holds", {67: True, 68: True})
    found = incidents(frame, Batch(Kind.PREDICTION, "limit", made)).filter(kind="warning")
    assert found.select("time", "text").rows() == [(at(65), "Empty soon."), (at(69), "Refilled.")]
