import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from pydantic import ValidationError

from oddflow.node import harness
from oddflow.node.base import Clock
from oddflow.records import frames
from oddflow.records.frames import Batch
from oddflow.records.keys import text_id
from oddflow.records.kinds import Kind
from oddflow.records.times import HOUR, MIN_TIME, MINUTE
from oddflow.specs.autoencoder import AutoencoderSettings
from oddflow.specs.predict import LogisticSettings, PerceptronSettings, SvmSettings
from oddflow.specs.simulate import SimulateIn

COUNT = 6000
every_predictor = pytest.mark.parametrize("model", [LogisticSettings, SvmSettings, PerceptronSettings])


def verdicts_of(values, **series):
    """Those of a detector whose band is -10 to 10."""
    score = pl.col("value").abs() / 10
    return harness.series(values, **series).with_columns(
        expected=0.0,
        lower=-10.0,
        upper=10.0,
        score=score,
        outlier=score > 1,
        kind=pl.when(score > 1).then(pl.lit("spike")).cast(frames.MARKS),
    )


def announced(lead=3, seed=0):
    """Spikes at random times, each `lead` readings after a bump inside the band."""
    random = np.random.default_rng(seed)
    values, spikes = random.normal(size=COUNT), np.arange(50, COUNT - 50, 60)
    spikes += random.integers(30, size=len(spikes))
    values[spikes - lead], values[spikes] = 7, 20
    return values, spikes


def warned_of(predictions, verdicts):
    return verdicts["time"].search_sorted(predictions.filter("warning")["target_time"]).to_numpy()


@every_predictor
def test_it_learns_a_precursor_at_each_horizon_that_can_see_it(model):
    values, spikes = announced()
    verdicts = verdicts_of(values)
    predictions = harness.run(model(horizon=[1, 3, 4]), verdicts)
    ahead = (pl.col("target_time") - pl.col("time")) // MINUTE
    for horizon in (1, 3):
        targets = warned_of(predictions.filter(ahead == horizon), verdicts)
        assert np.isin(targets, spikes).mean() > 0.8
        assert np.isin(spikes[50:], targets).mean() > 0.8
        assert targets.min() > spikes[2], "skill must be shown first"
    assert not predictions.filter(ahead == 4)["warning"].any()


@every_predictor
@pytest.mark.parametrize("rate", [0.002, 0.05, 0.45, 1.0])
def test_random_outliers_give_their_rate_as_probability_and_no_warning(model, rate):
    random = np.random.default_rng(1)
    values = np.where(random.random(30_000) < rate, 20, random.normal(size=30_000))
    predictions = harness.run(model(horizon=[1, 3]), verdicts_of(values))
    assert not predictions["warning"].any()
    assert predictions["probability"][10_000:].mean() == pytest.approx(rate, rel=0.1, abs=0.002)


def test_warnings_stop_when_the_precursor_stops_meaning_anything():
    values, spikes = announced()
    values[spikes[40:]] = 0
    verdicts = verdicts_of(values)
    assert (
        spikes[35]
        < warned_of(harness.run(LogisticSettings(horizon=3), verdicts), verdicts).max()
        < spikes[60]
    )


def test_a_precursor_in_the_hidden_vector_is_used_and_padding_is_not():
    values, spikes = announced()
    values[spikes - 3] = 0
    hidden = np.random.default_rng(2).normal(0.5, 0.01, (COUNT, 1)).astype(np.float32)
    hidden[spikes - 3] = 0.9
    plain, settings = verdicts_of(values), LogisticSettings(horizon=3)
    narrow = harness.run(settings, plain.with_columns(hidden=hidden))
    assert not harness.run(settings, plain)["warning"].any()
    assert np.isin(spikes[60:], warned_of(narrow, plain)).mean() > 0.5
    node, padded = harness.make(settings), plain.with_columns(hidden=np.pad(hidden, ((0, 0), (0, 3))))
    parts = [
        plain.with_columns(hidden=hidden)[:900],
        padded[900:2000],
        plain.with_columns(hidden=hidden)[2000:],
    ]
    given = pl.concat(node.process([Batch(Kind.VERDICT, "d", part)], Clock(MIN_TIME)) for part in parts)
    assert_frame_equal(given, narrow, check_exact=True)


def test_detectors_are_learned_apart_and_inspected_apart():
    settings = LogisticSettings(horizon=3)
    telling, blind = verdicts_of(announced()[0]), verdicts_of(announced(lead=20)[0])
    node = harness.make(settings)
    given = node.process(
        [Batch(Kind.VERDICT, "a", telling), Batch(Kind.VERDICT, "b", blind)], Clock(MIN_TIME)
    )
    assert_frame_equal(
        given, pl.concat(harness.run(settings, one) for one in (telling, blind)), check_exact=True
    )
    first, second = node.inspect(text_id("s"))
    assert (first["detector"], first["warns"]) == ("a", "before an outlier")
    assert min(first["precision"], first["recall"]) > 0.8
    assert (second["detector"], second["warns"], second["recall"]) == ("b", "not yet", 0)
    assert node.counts["warnings"] == given["warning"].sum()


def test_late_and_duplicate_verdicts_are_passed_over():
    verdicts = verdicts_of(announced()[0])
    strays = verdicts[100:102].with_columns(
        kind=pl.Series(["late", "duplicate"], dtype=frames.MARKS), score=pl.lit(None, pl.Float64)
    )
    mixed = pl.concat([verdicts[:102], strays, verdicts[102:]])
    assert_frame_equal(harness.run(LogisticSettings(), mixed), harness.run(LogisticSettings(), verdicts))
    assert harness.run(LogisticSettings(), strays).is_empty()


def test_target_time_follows_the_rhythm_through_a_gap_and_a_new_pace():
    times = np.cumsum([MINUTE] * 10 + [HOUR] + [MINUTE] * 10 + [5 * MINUTE] * 10)
    predictions = harness.run(LogisticSettings(horizon=2), verdicts_of(np.zeros(len(times)), times=times))
    assert ((predictions["target_time"] - predictions["time"]) // MINUTE).to_list() == [2] * 21 + [10] * 9


def test_extreme_and_missing_numbers_leave_probabilities_finite():
    values = announced()[0]
    values[[0, 5, 700, 701]] = 1e150, -1e150, 1e-300, 1e150
    verdicts = verdicts_of(values).with_columns(pl.col("score").clip(0, 1e6), lower=0.0, upper=0.0)
    verdicts[900, "value"], verdicts[901, "expected"] = np.nan, None
    assert harness.run(LogisticSettings(), verdicts)["probability"].is_between(0, 1).all()


def test_simulated_surges_are_seen_coming_behind_the_autoencoder():
    fleet = SimulateIn(sensors=6, readings=8000, faults="surge", fault_rate=0.01)
    verdicts = harness.run(AutoencoderSettings(), pl.concat(harness.drain(harness.make(fleet))))
    early = (
        harness.run(LogisticSettings(), verdicts)
        .filter("warning")
        .join(verdicts.filter(outlier=False), on=["key", "time"], how="semi")
        .join(verdicts.select("key", "outlier", target_time="time"), on=["key", "target_time"])
    )
    assert early.height > 20 and early["outlier"].mean() > 0.5


@pytest.mark.parametrize("horizon", [0, 101, [], [1, 0]])
def test_a_horizon_out_of_range_is_refused(horizon):
    with pytest.raises(ValidationError):
        LogisticSettings(horizon=horizon)
