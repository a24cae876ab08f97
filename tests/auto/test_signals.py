"""Everyday signals and their faults give the incidents that an owner wants."""

import numpy as np
import polars as pl
import pytest

from benchmarks import signals
from benchmarks.signals import CASES, FAULT_HOUR, START, Signal, incidents_of, what_is_wrong
from oddflow.node import harness
from oddflow.node.base import Clock
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.records.times import HOUR
from oddflow.specs.auto import AutoSettings
from oddflow.specs.detector import Override


@pytest.mark.parametrize("name", sorted(CASES.keys() - {"room", "energy total"}))
def test_each_known_signal_gives_its_right_result(data_dir, name):
    table = pl.read_csv(
        data_dir.parent / f"cases/signals/{name.replace(' ', '-')}.csv.gz", try_parse_dates=True
    )
    hours = (table["time"].dt.epoch("ns").to_numpy() - START) / HOUR
    records = incidents_of(Signal(hours, table[:, 1].to_numpy().astype(float), table.columns[1]))
    fault = START + FAULT_HOUR * HOUR + (name == "pump runs on") * int(26.5 * HOUR)
    assert what_is_wrong(records, CASES[name][1], fault) is None


@pytest.mark.parametrize("lean", [False, True])
def test_nine_in_ten_variations_give_their_right_result(lean):
    wrong = [
        (name, seed, why)
        for name, (make, wanted) in CASES.items()
        for seed in range(2000, 2003)
        if (why := what_is_wrong(incidents_of(make(np.random.default_rng(seed)), lean=lean), wanted))
    ]
    assert len(wrong) <= 0.1 * 3 * len(CASES), wrong


def explained(signal, /, **settings):
    node = harness.make(AutoSettings(**settings))
    readings = harness.series(signal.values, signal.times, fields=[signal.field])
    harness.step(node, [Batch(Kind.READING, "in", readings)], Clock(0))
    return node.explain("s")[0]


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("room", "gauge"),
        ("water meter", "counter"),
        ("daily total", "counter"),
        ("wind direction", "angle"),
        ("rain", "events"),
        ("compressor", "cycle"),
        ("leak contact", "state"),
    ],
)
def test_the_kind_is_learnt_from_the_values_alone(name, kind):
    signal = CASES[name][0](np.random.default_rng(4))
    assert explained(Signal(signal.hours, signal.values))["signal"] == kind


def test_signal_overrides_what_is_learnt():
    meter = signals.water_meter(np.random.default_rng(0))
    assert explained(meter, signal="gauge")["signal"] == "gauge"
    overrides = [{"fields": "val*", "signal": "counter"}, Override(sensitivity=2)]
    assert explained(meter, signal="gauge", overrides=overrides)["signal"] == "counter"


def test_the_explanation_names_the_view_and_the_settled_range():
    found = explained(signals.leak_contact(np.random.default_rng(1)))
    assert (found["fired"], found["fired_time"]) == ("forecast", START + FAULT_HOUR * HOUR)
    assert found["settled"][0] == found["settled"][1]


def shifted(days, back):
    hours = np.arange(0, 24 * days, 1 / 6)
    away = (hours >= 24 * 5) & (hours < 24 * back)
    return incidents_of(Signal(hours, np.random.default_rng(0).normal(20, 0.2, len(hours)) + 10 * away))


def test_a_closed_record_says_whether_the_signal_came_back():
    came_back, accepted = (shifted(14, back).filter(state="closed", severity="critical") for back in (7, 99))
    assert "taken as normal" not in came_back["text"].item()
    assert "Now taken as normal" in accepted["text"].item()
    assert accepted["time"].item() == pytest.approx(START + 10 * 24 * HOUR, abs=12 * HOUR)


def test_a_probe_that_keeps_falling_to_an_error_code_is_one_incident():
    room = signals.room(np.random.default_rng(0))
    room.values[np.searchsorted(room.hours, FAULT_HOUR + np.array([0, 5, 14, 14.5, 30]))] = -127
    records = incidents_of(room).filter(pl.col("time") >= START + FAULT_HOUR * HOUR)
    assert records["id"].n_unique() == 1
    assert records.select("cause", "severity").row(-1) == ("sensor", "warning")


def test_a_young_series_is_quiet_unless_the_fault_is_gross():
    hours = np.arange(0, 8, 1 / 60)
    for size, severities in ((3, {"info"}), (100, {"info", "warning", "critical"})):
        values = np.random.default_rng(0).normal(20, 0.2, len(hours)) + size * (hours > 6)
        assert set(incidents_of(Signal(hours, values))["severity"]) == severities
