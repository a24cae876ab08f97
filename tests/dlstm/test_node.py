import importlib.util

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from pydantic import ValidationError

from oddflow.errors import InputError, RunError
from oddflow.methods.dlstm.model import fit_model
from oddflow.node import harness
from oddflow.node.base import EXITING
from oddflow.specs.dlstm import DlstmSettings
from tests.contract import inputs
from tests.contract.test_processors import LENGTH, Shards, between
from tests.needs import missing

SMALL = {"window": 12, "filter": 40, "predictors": 3, "steps": 80, "k": 10}


@pytest.fixture
def deep():
    if need := DlstmSettings().unmet_need():
        missing(need)


def wave(count, period=16, seed=0):
    return (
        20
        + np.sin(2 * np.pi * np.arange(count) / period)
        + np.random.default_rng(seed).normal(0, 0.05, count)
    )


def with_history(tmp_path, values, field="value", **settings):
    path = tmp_path / "normal.csv"
    times = pl.datetime_range(pl.datetime(2024, 1, 1), pl.datetime(2024, 2, 1), "1m", eager=True)
    pl.DataFrame({"time": times[: len(values)], field: values}).write_csv(path)
    return DlstmSettings(**(SMALL | settings), history={"path": path})


def test_another_period_is_flagged_and_spikes_neither_flag_nor_blind(deep):
    values = np.concatenate([wave(3000), wave(400, period=9)])
    values[[300, *range(700, 710), *range(1800, 1805)]] = 65535  # trained on, and held out
    values[2100:2900:61] = 65535  # at every place in a window
    verdicts = harness.run(DlstmSettings(**SMALL, train_size=2000), harness.series(values))
    assert verdicts["score"].is_null().sum() == 2016
    assert not verdicts["outlier"][:3000].any()
    assert (verdicts["kind"][3060:] == "pattern").sum() > 0.8 * 340


@pytest.mark.parametrize("level", [0.0, 21.5, 1e140])
def test_a_constant_series_is_quiet(deep, level):
    verdicts = harness.run(DlstmSettings(**DlstmSettings.example), harness.series(np.full(400, level)))
    assert verdicts["score"][216:].null_count() == 0 and not verdicts["outlier"].any()


def test_a_history_serves_all_sensors_from_their_first_readings(deep, tmp_path):
    history = wave(2000)
    history[[100, 1900]] = -9999
    readings = [harness.series(wave(200, period, seed=1), sensor=str(period)) for period in (16, 9)]
    verdicts = harness.run(with_history(tmp_path, history), pl.concat(readings))
    assert verdicts.filter(sensor="9")["outlier"][87:].all()
    assert verdicts.filter(sensor="9")["score"][:87].is_null().all(), "four windows to settle, and a filter"
    assert not verdicts.filter(sensor="16")["outlier"].any()


def test_a_shared_model_does_not_depend_on_shards_restarts_or_lost_fits(deep, tmp_path, caplog):
    settings = with_history(tmp_path, wave(400), "temperature", steps=5)
    whole = inputs.canonical(harness.run(settings, *inputs.for_node(DlstmSettings)))
    assert set(whole.drop_nulls("score")["field"]) == {"temperature"}
    assert "'humidity' is not scored" in caplog.text
    shards, first = Shards(settings, 2), 0
    for end, count, answer_fits in [(3, 3, False), (100, 1, True), (433, 3, False)]:
        shards.step(*between(settings, first, end), answer_fits=answer_fits)
        shards, first = shards.restarted(count), end
    shards.step(*between(settings, first, LENGTH))
    assert_frame_equal(shards.records(), whole, check_exact=True)


def test_an_exit_cuts_a_fit_short(deep, monkeypatch):
    monkeypatch.setattr(EXITING, "is_set", lambda: True)
    with pytest.raises(RunError, match="exiting"):
        fit_model([wave(400)], DlstmSettings(**SMALL | {"steps": 5000}), 0)


def test_a_missing_history_stops_the_flow(tmp_path):
    with pytest.raises(InputError, match=r"history: .*gone\.csv"):
        harness.run(DlstmSettings(history={"path": tmp_path / "gone.csv"}), harness.series(wave(5)))


def test_too_few_training_readings_are_refused():
    with pytest.raises(ValidationError, match="train_size must be at least 8000"):
        DlstmSettings(filter=1000)


def test_without_pytorch_it_says_what_to_install(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert 'pip install ".[deep]"' in DlstmSettings().unmet_need()
