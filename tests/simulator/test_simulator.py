import time
from itertools import pairwise

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from pydantic import ValidationError

from oddflow.connectors.simulator import signal
from oddflow.connectors.simulator.source import labels
from oddflow.errors import InputError
from oddflow.node import harness
from oddflow.records import frames
from oddflow.records.times import MINUTE, NEVER
from oddflow.specs.simulate import FAULTS, SimulateIn


def simulate(settings, **context):
    return pl.concat(harness.drain(harness.make(settings, **context)))


def deviations(settings):
    """The clean readings, with what the faults made of them as `faulty` and the difference as `off`."""
    clean = simulate(settings.model_copy(update={"fault_rate": 0}))
    faulty = simulate(settings).select("time", "key", faulty="value")
    both = clean.join(faulty, on=["time", "key"], how="left", maintain_order="left")
    return both.with_columns(off=pl.col("faulty") - pl.col("value"))


def test_the_kernels_codes_follow_the_settings():
    assert [getattr(signal, name.upper()) for name in FAULTS] == list(range(len(FAULTS)))


@pytest.mark.parametrize("churn", [None, 150])
def test_any_batch_size_gives_the_same_readings(churn):
    settings = SimulateIn(
        sensors=13, readings=400, fields=["a", "b"], churn=churn, fault_rate=0.01, faults_after=0
    )
    whole = simulate(settings)
    assert_frame_equal(simulate(settings, batch_size=17), whole, check_exact=True)
    assert_frame_equal(frames.readings(whole.drop("sid", "key")), whole)


def test_a_sensors_values_depend_on_the_seed_but_not_on_the_fleets_size():
    def values(**settings):
        return simulate(SimulateIn(readings=50, **settings)).filter(sensor="sensor-0001")["value"].to_list()

    assert values(sensors=2) == values(sensors=9) != values(sensors=2, seed=1)


def test_slices_stay_small_and_the_watermark_never_runs_ahead():
    source = harness.make(SimulateIn(sensors=250, readings=3, fields=["a", "b"]), batch_size=100)
    chunks = [source.read() for _ in range(15)]
    assert [chunk.readings.height for chunk in chunks] == [100] * 15
    assert [chunk.clock.final for chunk in chunks] == [False] * 14 + [True]
    for chunk, following in pairwise(chunks):
        assert chunk.clock.watermark < following.readings["time"].min()
    assert chunks[4].clock.watermark == chunks[4].readings["time"].max()


def test_a_restored_source_goes_on_where_it_was():
    settings = SimulateIn(sensors=7, readings=None, start="-1d")
    first, second = harness.make(settings, batch_size=10), harness.make(settings, batch_size=10)
    first.read()
    second.restore(first.snapshot())
    assert_frame_equal(second.read().readings, first.read().readings)


def test_the_simulation_ends_with_the_range_of_time():
    times = simulate(SimulateIn(sensors=1, readings=None, interval="3650d"))["time"]
    assert times.is_sorted() and len(times) == 10 and times.max() < NEVER


def test_live_readings_wait_for_their_time():
    source, count = (
        harness.make(SimulateIn(sensors=2, readings=None, interval="1h", start="-150m", live=True)),
        0,
    )
    for _ in range(2):
        chunk = source.read()
        count += chunk.readings.height
    assert count == 6
    assert not chunk.clock.final
    assert chunk.clock.watermark <= time.time_ns()


def test_fields_are_correlated():
    frame = simulate(SimulateIn(sensors=1, fields=["temperature", "humidity"], fault_rate=0))
    assert (
        frame.pivot("field", index="time", values="value").select(pl.corr("temperature", "humidity")).item()
        < -0.9
    )


def test_churn_keeps_the_fleets_size_and_replaces_its_names():
    frame = simulate(SimulateIn(sensors=20, readings=100, churn=10))
    assert set(frame.group_by("time").len()["len"]) == {20}
    assert frame.group_by("sensor").len()["len"].max() == 10


@pytest.mark.parametrize("churn", [None, 700])
@pytest.mark.parametrize("fault", [fault for fault in FAULTS if fault not in ("surge", "change")])
def test_labels_mark_exactly_the_readings_that_faults_touch(fault, churn):
    settings = SimulateIn(
        sensors=10, readings=1500, fields=["a", "b"], faults=fault, fault_rate=0.003, churn=churn
    )
    faults = labels(settings).with_row_index("fault")
    touched = deviations(settings).filter(pl.col("off").ne_missing(0))
    in_fault = pl.col("time").is_between("start", "end") & (
        pl.col("field_right").fill_null(pl.col("field")) == pl.col("field")
    )
    explained = touched.join(faults, on="sensor").filter(in_fault)
    assert explained.height == touched.height
    assert explained["fault"].n_unique() == faults.height > 10


def test_a_change_lasts():
    settings = SimulateIn(sensors=1, readings=1300, faults="change")
    (start,) = labels(settings)["start"]
    frame = deviations(settings)
    assert (frame.filter(pl.col("time") < start)["off"] == 0).all()
    assert (frame.filter(pl.col("time") >= start)["off"].abs() > 1).all()


def test_a_surge_builds_up_inside_the_band_and_some_build_ups_lead_to_nothing():
    settings = SimulateIn(sensors=20, readings=3000, fields="value", faults="surge", fault_rate=0.005)
    frame, surges = deviations(settings), labels(settings)

    def off_at(readings):
        moved = surges.select("sensor", time=pl.col("start") + readings * 5 * MINUTE)
        return frame.join(moved, on=["sensor", "time"])["off"]

    assert off_at(-6).abs().max() == 0
    assert 0 < off_at(-4).mean() < off_at(-1).mean() < 3
    assert off_at(0).min() > 8
    untouched_before = pl.col("off").abs().rolling_max(6).shift() == 0
    build_ups = frame.select(((pl.col("off") != 0) & untouched_before).over("sensor").sum()).item()
    assert 0.7 < surges.height / build_ups < 0.9


def test_the_default_fleet_has_every_fault_and_a_clean_one_has_none():
    found = labels(SimulateIn(sensors=200, readings=2000))
    assert set(found["kind"]) == set(FAULTS)
    assert set(found["cause"]) == {"sensor", "process"}
    assert labels(SimulateIn(fault_rate=0)).is_empty()


def test_an_endless_fleet_has_no_labels():
    with pytest.raises(InputError, match="readings"):
        labels(SimulateIn(readings=None))


@pytest.mark.parametrize(
    "settings", [{"interval": 0}, {"fields": ["a", "a"]}, {"faults": []}, {"sensors": 0}]
)
def test_unusable_settings_are_refused(settings):
    with pytest.raises(ValidationError):
        SimulateIn(**settings)
