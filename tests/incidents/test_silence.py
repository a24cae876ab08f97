import numpy as np
import polars as pl
import pytest

from benchmarks.synthetic import CLEAN
from oddflow.records.times import DAY, HOUR, MINUTE, SECOND
from oddflow.specs.incidents import IncidentSettings
from tests.incidents.helpers import START, Runtime, at, calm, fleet, incidents, verdicts


def heard_at(minutes):
    minutes = np.asarray(minutes)
    return verdicts(calm(len(minutes)), START + (minutes * MINUTE).astype(np.int64))


PAUSED = heard_at([*range(100), *range(160, 200)])


def test_the_next_reading_shows_a_silence():
    opened, closed = incidents(PAUSED).to_dicts()
    assert (opened["time"], opened["start"], opened["kind"], opened["cause"]) == (
        at(109.5),
        at(99),
        "gap",
        "sensor",
    )
    assert (closed["time"], closed["end"]) == (at(160), at(160))
    assert opened["text"].startswith("no reading since 01:39, usually one every 60 s.")


def test_the_watermark_alone_gives_the_same_records():
    runtime = Runtime()
    assert runtime.step([PAUSED[:100]], at(109)).is_empty()
    opened = runtime.step([], at(110))
    assert opened.height == 1
    assert pl.concat([opened, runtime.step([PAUSED[100:]], at(199))]).equals(incidents(PAUSED))


def test_the_end_of_the_input_is_no_silence():
    assert incidents(heard_at(range(100))).is_empty()


def test_a_pause_ended_by_the_very_last_reading_is_found_without_a_watermark():
    assert Runtime().step([PAUSED[:101]], final=True)["state"].to_list() == ["open", "closed"]


@pytest.mark.parametrize("kind", ["uneven", "report on change", "daily cycle, hourly"])
def test_no_false_silence_on_awkward_sampling(kind):
    for seed in range(20):
        times, _ = CLEAN[kind](np.random.default_rng(seed), 3000)
        assert incidents(verdicts(calm(len(times)), times)).is_empty()


def test_no_false_silence_on_sparse_or_lossy_sampling():
    rng = np.random.default_rng(0)
    assert incidents(heard_at(np.cumsum(rng.exponential(3 * 24 * 60, 2000)))).is_empty()
    assert incidents(heard_at(np.flatnonzero(rng.random(50_000) < 0.7))).is_empty()


def test_an_uneven_sensor_can_still_go_silent():
    minutes = np.cumsum(np.random.default_rng(0).exponential(1, 600))
    assert incidents(heard_at([*minutes, minutes[-1] + 180])).height == 2


def test_a_nightly_pause_becomes_a_habit():
    working = [day * 1440 + minute for day in range(30) for minute in range(0, 600, 5)]
    assert incidents(heard_at(working)).filter(state="open").height == 2


@pytest.mark.parametrize("place", [0, 5, 12, 100])
def test_one_timestamp_far_in_the_future_neither_makes_nor_hides_a_silence(place):
    frame = heard_at([*range(place), 5e6, *range(place, 200)])
    assert Runtime().step([frame], at(300), final=True)["time"].to_list() == [at(209.5)]


def test_a_sensor_whose_clock_is_behind_does_not_flap():
    runtime, frame = Runtime(), heard_at(range(60))
    assert all(runtime.step([frame[tick]], at(tick) + HOUR).is_empty() for tick in range(60))


@pytest.mark.parametrize(("limit", "opened"), [(None, []), ("30m", [at(129)]), (3, [at(102.5)]), ("2h", [])])
def test_silent_after(limit, opened):
    assert incidents(PAUSED, silent_after=limit).filter(state="open")["time"].to_list() == opened


@pytest.mark.parametrize(("stop", "times"), [("02:00", [at(120), at(160)]), ("03:00", []), (None, [])])
def test_a_silence_that_outlasts_its_muting_opens_then(stop, times):
    rule = {"start": "2024-10-04 01:00", "stop": stop and f"2024-10-04 {stop}"}
    assert incidents(PAUSED, mute=[rule])["time"].to_list() == times


def test_eviction_closes_what_is_open():
    runtime, values = Runtime(evict_after=DAY), calm(100)
    values[-1] = 40
    found = runtime.step([verdicts(values)], at(0) + 3650 * DAY)
    assert found.select("state", "kind", "time").rows() == [
        ("open", "spike", at(99)),
        ("open", "gap", at(109.5)),
        ("closed", "spike", at(99) + DAY),
        ("closed", "gap", at(99) + DAY),
    ]


def test_state_stays_bounded_while_sensors_come_and_go():
    runtime, sizes = Runtime(IncidentSettings(storm_sensors=None), evict_after=20 * MINUTE), []
    frame = fleet(np.full((30, 50), 40.0))
    for round_ in range(20):
        later = frame.with_columns(
            pl.col("time") + round_ * 30 * MINUTE, pl.col("sid", "key") + round_ * 2**30
        )
        runtime.step([later], later["time"].max() + SECOND)
        shard, merger = runtime.shards[0], runtime.merger.snapshot()
        del merger.frames["recent"]  # It has a limit of its own.
        sizes.append(
            sum(table.size for table in shard.tables.values()) + sum(map(len, merger.frames.values()))
        )
    assert sizes[-1] == sizes[2]


def silences(minutes):
    return incidents(heard_at(minutes)).filter(state="open", kind="gap").height


def test_a_flaky_links_outages_do_not_become_its_habit():
    rng = np.random.default_rng(0)
    steps = np.ones(30_000, np.int64)
    steps[np.arange(1, 21) * 1400 + rng.integers(0, 700, 20)] = rng.integers(30, 400, 20)
    assert silences(steps.cumsum()) >= 18


def test_a_sensor_that_starts_to_report_more_slowly_is_silent_once():
    assert silences(np.append(np.full(500, 2), np.full(200, 30)).cumsum()) == 1
