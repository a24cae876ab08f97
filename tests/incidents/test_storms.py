import numpy as np
import polars as pl
import pytest

from oddflow.methods.incidents import merger
from oddflow.records.times import MINUTE
from tests.incidents.helpers import Runtime, at, calm, changes, fleet, incidents, verdicts


def quiet_fleet(sensors, minutes=100):
    return calm((minutes, sensors))


@pytest.mark.parametrize("in_step", [True, False])
@pytest.mark.parametrize(
    ("failure", "kind", "cause"),
    [(np.inf, "gap", "sensor"), (np.nan, "invalid", "sensor"), (35, "spike", "process")],
)
def test_five_thousand_sensors_failing_together_make_a_handful(failure, kind, cause, in_step):
    values = quiet_fleet(5000, 80)
    values[25:45] = failure
    found = incidents(fleet(values, 0 if in_step else np.random.default_rng(0).integers(MINUTE, size=5000)))
    assert found["id"].n_unique() <= (1 if in_step else 4)
    assert found.filter(sensor="*").select("state", "kind", "cause").rows() == [
        ("open", kind, cause),
        ("closed", kind, cause),
    ]


def test_sensors_that_fail_over_several_readings_join_the_storm():
    values = quiet_fleet(2000)
    values[np.arange(100)[:, None] >= np.random.default_rng(0).integers(30, 50, 2000)] = np.nan
    assert incidents(fleet(values)).height == 1


def test_a_large_fleets_background_is_no_storm_but_one_percent_at_once_is():
    rng, sensors, runtime = np.random.default_rng(0), 100_000, Runtime()
    one_minute, found = fleet(quiet_fleet(sensors, 1)), []
    for minute in range(20):
        odd = pl.Series(rng.random(sensors) < (0.012 if minute == 19 else 0.001))
        frame = one_minute.with_columns(time=pl.lit(at(minute), pl.Int64), outlier=odd)
        found.append(runtime.step([frame], at(minute)))
    background = pl.concat(found[:19])
    assert background.height > 1500
    assert pl.concat(found).filter(sensor="*")["time"].to_list() == [at(19)]


def test_a_lone_incident_is_not_held_back():
    values = quiet_fleet(1000, 50)
    values[-1, 7] = 40
    assert Runtime().step([fleet(values)], at(49))["sensor"].to_list() == ["s7"]


def test_a_sensor_that_stays_silent_after_the_storm_gets_its_own_incident():
    values = quiet_fleet(100, 200)
    values[30:60], values[60:, 7] = np.inf, np.inf
    found = incidents(fleet(values))
    assert found.select("sensor", "state").rows() == [("*", "open"), ("*", "closed"), ("s7", "open")]
    assert found["start"][2] == at(29)


def test_a_broken_sensor_does_not_hide_in_a_storm_of_the_process():
    values = quiet_fleet(100)
    values[30:40], values[31:, 7] = 35, np.nan
    assert ("s7", "invalid") in incidents(fleet(values)).select("sensor", "kind").rows()


def test_a_fleet_that_changes_together_is_one_incident():
    frame = fleet(quiet_fleet(100))
    found = incidents(frame, changes(frame, range(5000, 5100)))
    assert found.select("sensor", "kind", "state").rows() == [
        ("*", "change", "open"),
        ("*", "change", "closed"),
    ]


@pytest.mark.parametrize(("sensors", "fewest"), [(4, 5), (50, None)])
def test_no_storm_below_storm_sensors(sensors, fewest):
    values = quiet_fleet(sensors)
    values[30] = 40
    assert incidents(fleet(values), storm_sensors=fewest)["id"].n_unique() == sensors


def test_the_merger_does_not_hold_events_without_limit(monkeypatch):
    monkeypatch.setattr(merger, "MAX_HELD", 20)
    values = calm(3000)
    values[::50] = 40
    runtime, frame = Runtime(), verdicts(values)
    given = [runtime.step([part]) for part in frame.iter_slices(200)]
    assert runtime.merger.snapshot().frames["held"].height <= 20
    assert pl.concat([*given, runtime.step(final=True)]).equals(incidents(frame))
