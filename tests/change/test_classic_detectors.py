import numpy as np
import polars as pl
import pytest
from scipy.spatial.distance import cdist
from sklearn.svm import OneClassSVM

from oddflow.methods.fitted import Window
from oddflow.methods.ocsvm import MARGIN
from oddflow.methods.pca import fit_ellipsoid
from oddflow.node import harness
from oddflow.records.frames import Batch
from oddflow.records.kinds import Kind
from oddflow.specs.change import DlisSettings
from oddflow.specs.classic import OcsvmSettings, PcaSettings

both = pytest.mark.parametrize("detector", [PcaSettings, OcsvmSettings])
# The first reading that is scored, at the defaults.
FIRST = 516


def related(count, width=3, seed=0):
    random = np.random.default_rng(seed)
    return random.normal(size=(count, 1)) + 0.2 * random.normal(size=(count, width))


def verdicts(settings, values):
    return harness.run(settings, harness.series(values))


def flagged(settings, values):
    return list(np.flatnonzero(verdicts(settings, values)["outlier"]))


def test_pca_scores_are_mahalanobis_distances():
    values = related(900) * [1, 50, 0.01] + [0, 1e5, 3]
    scores = verdicts(PcaSettings(), values)["score"].to_numpy()
    inverse = np.linalg.inv(np.cov(values[:500].T))
    distances = cdist(values[FIRST:], [values[:500].mean(axis=0)], "mahalanobis", VI=inverse)[:, 0]
    assert np.isnan(scores[:FIRST]).all()
    assert scores[FIRST:] * fit_ellipsoid(values[:500]).limit == pytest.approx(distances, rel=1e-3)


def test_ocsvm_scores_follow_scikit_learns_decision_function():
    values = related(900, width=2)
    ellipsoid = fit_ellipsoid(values[:500])
    svm = OneClassSVM(nu=0.05, gamma=0.5).fit(ellipsoid.points)
    sums = svm.score_samples((values[FIRST:] - ellipsoid.centre) @ ellipsoid.whitening.T)
    depths = np.sqrt(-np.log(sums / svm.dual_coef_.sum()))
    least, boundary = np.sqrt(
        -np.log(np.array([svm.score_samples(ellipsoid.points).max(), *svm.offset_]) / 25)
    )
    expected = np.maximum(depths - least, 0) / (boundary + MARGIN / 2**0.5 - least)
    assert verdicts(OcsvmSettings(), values)["score"][FIRST:].to_numpy() == pytest.approx(expected, abs=1e-3)


@both
def test_names_the_field_that_stops_agreeing_and_its_expected_value(detector):
    values = related(700)
    values[600] = [1, 1, -1.5]
    given = verdicts(detector(), values)
    (outlier,) = given.filter("outlier").to_dicts()
    assert (outlier["field"], outlier["value"], outlier["kind"]) == ("f2", -1.5, "pattern")
    assert outlier["expected"] == pytest.approx(1, abs=0.1)


@both
@pytest.mark.parametrize("sensitivity", [1, 2])
def test_a_value_is_outside_its_band_exactly_when_it_is_an_outlier(detector, sensitivity):
    values = related(2000)
    values[FIRST:] *= 2
    given = verdicts(detector(sensitivity=sensitivity), values).drop_nulls("score")
    outside = given.select(~pl.col("value").is_between("lower", "upper")).to_series()
    assert 20 < outside.sum() < given.height
    assert outside.to_list() == given["outlier"].to_list()


@both
@pytest.mark.parametrize("width", [1, 2, 8, 30])
def test_flags_a_spike_and_next_to_nothing_else(detector, width):
    values = related(5000, width)
    values[3000, 0] += 9
    outliers = flagged(detector(), values)
    assert 3000 in outliers and len(outliers) <= 3


@both
def test_constant_copied_and_coarse_fields(detector):
    values = np.column_stack(
        [related(900, 1), related(900, 1), np.full(900, 20.1), np.zeros(900), np.zeros(900)]
    )
    values[[100, 300, 650], 4] = 1
    values[700, 2], values[750, 3] = 25, 1
    values[800, 1] += 1
    assert flagged(detector(), values) == [700, 750, 800]
    assert flagged(detector(), np.where(np.arange(900) == 700, 8.0, 7.0)) == [700]


@both
def test_a_fault_in_the_training_window_does_not_hide_later_ones(detector):
    values = related(900, 1)
    values[200:235] += 300
    values[700] += 10
    assert flagged(detector(), values) == [700]


@both
def test_extreme_values_and_more_fields_than_readings_give_finite_scores(detector):
    values = related(60, 20) * 1e-6
    values[50, 3] = 1e149
    given = verdicts(detector(train_size=10, swap_after=0), values)
    assert given["score"][10:].is_finite().fill_null(False).all() and given["outlier"][50]


def test_ocsvm_sees_a_reading_between_two_operating_points():
    values = 0.3 * related(900, 1) + 10 * np.random.default_rng(1).integers(0, 2, (900, 1))
    values[700] = 5
    assert flagged(OcsvmSettings(gamma=30), values) == [700]
    assert flagged(PcaSettings(), values) == []


@pytest.mark.parametrize("settings", [{"gamma": 200}, {"nu": 0.5}, {"nu": 0.001, "gamma": 50}])
def test_support_vectors_are_bounded(settings):
    node = harness.make(OcsvmSettings(support_vectors=8, **settings))
    model = node.fit_window(Window(related(500), None, 0))
    assert 0 < len(model["weights"]) <= 8 and model["weights"].sum() == pytest.approx(1)


@both
def test_follows_a_wandering_field_unless_told_not_to(detector):
    values = related(4000, 2)
    values[:, 0] += np.arange(4000) / 40
    values[3000, 1] += 12
    assert flagged(detector(), values) == [3000]
    assert len(flagged(detector(allow_wander=False), values)) > 3000


@both
def test_retraining_on_a_change_ends_the_flood(detector):
    values = related(3000)
    values[1200:] += [10, 0, 0]
    readings = harness.series(values)
    changes = Batch(Kind.CHANGE, "drift", harness.run(DlisSettings(), readings))
    assert harness.run(detector(), readings)["outlier"][2100:].all()
    assert not harness.run(detector(), readings, changes)["outlier"][2100:].any()
