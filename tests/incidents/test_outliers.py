import numpy as np
import polars as pl
import pytest
from pydantic import ValidationError

from benchmarks.incidents import answers, dead_sensor_incidents
from oddflow.records.frames import CAUSES, MARKS, SCHEMAS
from oddflow.records.kinds import Kind
from oddflow.records.times import DAY, HOUR
from oddflow.specs.incidents import IncidentSettings
from oddflow.specs.simulate import SimulateIn
from tests.incidents.helpers import Runtime, at, calm, changes, incidents, marked, predictions, verdicts


def with_fault(fault, start=60, count=200):
    values = calm(count)
    values[start : start + len(fault)] = fault
    return values


def test_normal_readings_give_an_empty_frame_of_incidents():
    found = incidents(verdicts(calm()))
    assert found.is_empty()
    assert dict(found.schema) == SCHEMAS[Kind.INCIDENT]


def test_an_event_is_one_open_and_one_closed_record():
    opened, closed = incidents(
        verdicts(with_fault([31, 33, 37, 33, 31, 25, 25, 30])), close_after=10
    ).to_dicts()
    assert opened["id"] == closed["id"]
    assert (opened["state"], opened["time"], opened["start"], opened["end"]) == ("open", at(60), at(60), None)
    assert (closed["state"], closed["time"], closed["start"], closed["end"]) == (
        "closed",
        at(77),
        at(60),
        at(67),
    )
    assert (opened["peak_score"], closed["peak_score"]) == (1.5, 3.0)
    assert opened["text"] == "temperature rose to 31 at 01:00, expected 21-29."
    assert (
        closed["text"] == "temperature spiked to 37 from 01:00 to 01:07, expected 21-29. Likely the process."
    )


@pytest.mark.parametrize(
    ("length", "text"),
    [
        (140, "at 01:00 and stayed, reaching 33, expected 21-29. Likely the process. Now taken as normal."),
        (20, "from 01:00 to 01:09, reaching 33, expected 21-29. Likely the process."),
    ],
)
def test_a_shift_that_the_detector_gets_used_to_is_not_said_to_have_ended(length, text):
    frame = verdicts(with_fault([33] * 10 + [32.5] * (length - 10)))
    assert (
        incidents(frame.with_columns(outlier=pl.col("value") == 33))["text"][1]
        == f"temperature shifted {text}"
    )


def test_close_after_can_be_a_duration():
    assert incidents(verdicts(with_fault([40])), close_after="1h")["time"].to_list() == [at(60), at(120)]


def test_separate_events_have_separate_ids():
    assert incidents(verdicts(with_fault([40, *calm(50), 40])))["id"].n_unique() == 2


@pytest.mark.parametrize(
    ("fault", "kind", "cause"),
    [
        ([40], "spike", "sensor"),
        ([40, *calm(9), 10], "spike", "sensor"),
        ([33, 38, 36, 31], "spike", "process"),
        (calm(30) + 9, "shift", "process"),
        (calm(30) + 400, "shift", "sensor"),
        (np.linspace(26, 400, 30), "shift", "process"),
        (np.random.default_rng(1).normal(25, 9, 30), "noise", "sensor"),
        (25 + 9 * np.sin(np.arange(40) / 2), "pattern", "process"),
        ([np.nan] * 5, "invalid", "sensor"),
        ([-145.12] * 30, "stuck", "sensor"),
    ],
)
def test_the_closed_record_tells_kind_and_cause(fault, kind, cause):
    found = incidents(verdicts(with_fault(fault)))
    assert found["state"].to_list() == ["open", "closed"]
    assert found.select("kind", "cause").row(1) == (kind, cause)


def test_a_switch_that_jumps_is_no_broken_sensor():
    found = incidents(verdicts([25.0] * 60 + [1000.0] * 40 + [25.0] * 60))
    assert found["cause"].to_list() == ["process", "process"]


def test_a_wide_band_does_not_make_a_dead_value_plausible():
    frame = verdicts(with_fault([-145.12] * 140)).with_columns(lower=0.0, upper=50.0)
    assert incidents(frame)["cause"].to_list() == ["sensor"]


def test_a_large_step_across_a_pause_is_plausible():
    frame = verdicts(with_fault(calm(140) + 400))
    assert incidents(pl.concat([frame[:52], frame[60:]]))["cause"].to_list() == ["process"]


def test_the_detectors_own_cause_wins():
    frame = verdicts(with_fault([40])).with_columns(cause=pl.when("outlier").then(pl.lit("process", CAUSES)))
    assert incidents(frame)["cause"].to_list() == ["process", "process"]


def test_stuck_starts_where_the_value_froze_and_speaks_local_time():
    frame = marked(verdicts(with_fault([22.5] * 40)), "stuck", range(70, 100))
    opened = incidents(frame, timezone="Europe/Sofia").row(0, named=True)
    assert (opened["time"], opened["start"], opened["cause"]) == (at(70), at(60), "sensor")
    assert opened["text"] == "temperature stuck at 22.5 since 04:00. Check the sensor."


def test_a_dead_value_stays_open_when_the_detector_gets_used_to_it():
    frame = verdicts(with_fault([-145.12] * 140)).with_columns(outlier=pl.col("time") == at(60))
    (record,) = incidents(frame).to_dicts()
    assert record["text"] == "temperature jumped to -145.12 at 01:00, expected 21-29. Check the sensor."


@pytest.mark.parametrize("failure", [np.nan, -145.12])
def test_a_sensor_that_breaks_does_not_hide_in_a_lesser_incident(failure):
    found = incidents(verdicts(with_fault([31, *calm(9), *[failure] * 130])))
    assert found.select("state", "time").rows() == [("open", at(60)), ("closed", at(70)), ("open", at(70))]
    assert found["cause"][2] == "sensor"


def test_late_readings_neither_open_nor_close():
    frame = verdicts(with_fault([40], count=62))
    late = frame[:40].with_columns(kind=pl.lit("late", MARKS), score=pl.lit(None, pl.Float64))
    assert incidents(pl.concat([frame, late]))["state"].to_list() == ["open"]


def test_an_outlier_far_in_the_future_does_not_swallow_later_ones():
    times = at(0) + np.arange(200) * 60 * 10**9
    times[50] += 3650 * DAY
    found = incidents(verdicts(with_fault([40, *calm(9), 40], start=50), times), silent_after=None)
    assert found.select("state", "time").rows()[:2] == [("open", at(60)), ("closed", at(84))]


def test_two_detectors_and_several_fields_make_one_incident():
    values = np.column_stack([with_fault(calm(20) + 9), with_fault(calm(20) + 9, start=62)])
    both = verdicts(values, fields=["temperature", "humidity"])
    joint = both.filter((pl.col("field") == "humidity") == (pl.col("time") % 7 < 3)).with_columns(key="sid")
    opened, closed = incidents(both, both, joint).to_dicts()
    assert (opened["field"], closed["end"], closed["cause"]) == ("temperature", at(81), "process")
    assert "also humidity" in closed["text"]


def test_a_dead_field_does_not_hide_another_fields_incident():
    values = np.column_stack([with_fault([np.nan] * 180, start=20), with_fault([40], start=100)])
    found = incidents(verdicts(values, fields=["temperature", "humidity"]))
    assert found.select("field", "state").rows() == [
        ("temperature", "open"),
        ("humidity", "open"),
        ("humidity", "closed"),
    ]


def test_a_change_is_one_incident_however_many_nodes_find_it():
    change = changes(verdicts(calm()), [50])
    found = incidents(change, type(change)(change.kind, "other", change.frame))
    assert found.select("state", "kind", "time").rows() == [
        ("open", "change", at(50)),
        ("closed", "change", at(50)),
    ]


def test_a_run_of_warnings_is_one_incident():
    frame = verdicts(calm())
    found = incidents(frame, predictions(frame, [50, 51, 52, 60]))
    assert found.select("state", "kind").rows() == [("open", "warning"), ("closed", "warning")]
    assert found["text"][0] == (
        "temperature is likely (80%) to leave its band by 00:53. Only a hint: too few such warnings have come true."
    )


def test_no_warning_opens_during_the_outliers_it_warns_of():
    frame = verdicts(with_fault(calm(20) + 9))
    assert "warning" not in incidents(frame, predictions(frame, range(61, 70)))["kind"]


@pytest.mark.parametrize(
    ("rule", "opened"),
    [
        ({"sensors": "s"}, []),
        ({"sensors": "t*"}, [at(60)]),
        ({"fields": "temp*"}, []),
        ({"fields": "humidity"}, [at(60)]),
        ({"start": "2024-10-04T01:30:00Z"}, [at(60)]),
        ({"start": "2024-10-04 03:30", "stop": "2024-10-04 04:10"}, [at(70)]),
    ],
)
def test_mute(rule, opened):
    found = incidents(verdicts(with_fault(calm(20) + 9)), mute=[rule], timezone="Europe/Sofia")
    assert found.filter(state="open")["time"].to_list() == opened


@pytest.mark.parametrize(
    "settings",
    [
        {"close_after": 0},
        {"silent_after": "0s"},
        {"mute": [{"stop": "+2h"}]},
        {"mute": [{"start": "2025-01-02", "stop": "2025-01-01"}]},
    ],
)
def test_unusable_settings_are_refused(settings):
    with pytest.raises(ValidationError):
        IncidentSettings(**settings)


def test_inspect_shows_silence_and_open_incidents():
    runtime, frame = Runtime(), verdicts(with_fault([40], count=62))
    runtime.step([frame], at(61) + HOUR)
    assert runtime.shards[0].inspect(frame["sid"][0]) == [
        {"field": "*", "silent": True, "last_reading": at(61)},
        {"field": "temperature", "incident": "spike", "start": at(60), "peak_score": 3.75},
    ]


def test_the_cause_of_simulated_faults_is_right_nine_times_in_ten():
    found = answers(SimulateIn(sensors=60, readings=3000, seed=7)).drop_nulls("count")
    assert found.height > 100
    assert (found["cause"] == found["cause_found"]).mean() >= 0.9


@pytest.mark.usefixtures("data_dir")
def test_sofias_dead_sensor_makes_at_most_two_incidents():
    found = dead_sensor_incidents()
    assert 1 <= found.height <= 2
    assert set(found.select("field", "cause").rows()) == {("temperature", "sensor")}
