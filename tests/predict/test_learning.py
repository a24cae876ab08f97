"""The learning rules against SciPy and scikit-learn."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from oddflow.methods.predict import learning
from oddflow.methods.predict.features import BIAS, SUMMARIES


@pytest.mark.parametrize("odds", [-30.0, -6.0, 0.0, 4.0])
@pytest.mark.parametrize("doubt", [0.01, 1.0, 200.0])
@pytest.mark.parametrize("label", [False, True])
def test_a_logistic_step_ends_where_prior_and_loss_balance(odds, doubt, label):
    best = brentq(lambda slope: label - expit(odds + doubt * slope) - slope, -1, 1)
    assert doubt * learning.logistic_step(odds, doubt, label)[0] == pytest.approx(doubt * best, abs=0.02)


def trained(loss, separable=False):
    random = np.random.default_rng(0)
    inputs = random.normal(size=(20_000, 3))
    odds = inputs @ [1.5, -1.0, 0.0] - 4.5
    labels = odds > 0 if separable else random.random(len(inputs)) < expit(odds)
    features = np.zeros((len(inputs), SUMMARIES + 3), np.float32)
    features[:, BIAS], features[:, SUMMARIES:] = 1, inputs
    weights = np.zeros(SUMMARIES + 3, learning.WEIGHT)
    for row, label in zip(features, labels.tolist(), strict=True):
        learning.learn(loss, weights, row, label)
    return weights["value"], LogisticRegression().fit(inputs, labels)


def test_one_pass_finds_the_weights_of_a_batch_fit_on_rare_labels():
    weights, batch = trained(learning.LOGISTIC)
    np.testing.assert_allclose(weights[SUMMARIES:], batch.coef_[0], atol=0.15)
    assert weights[BIAS] + learning.RARE == pytest.approx(batch.intercept_[0], abs=0.25)


# A perceptron settles only where a plane separates the labels.
@pytest.mark.parametrize(("loss", "separable"), [(learning.SVM, False), (learning.PERCEPTRON, True)])
def test_the_variants_find_its_direction(loss, separable):
    weights, batch = trained(loss, separable)
    ours, theirs = weights[SUMMARIES:], batch.coef_[0]
    assert ours @ theirs / np.linalg.norm(ours) / np.linalg.norm(theirs) > 0.95


def test_calibration_recovers_probabilities_from_distorted_margins():
    random, curve = np.random.default_rng(0), np.zeros(learning.KNOTS, learning.WEIGHT)
    for margin in random.uniform(-6, 4, 20_000).tolist():
        learning.calibrate(curve, margin, bool(random.random() < expit(margin / 2 - 1)))
    for margin in (-5.0, -1.0, 3.0):
        assert expit(learning.log_odds(curve, margin)) == pytest.approx(expit(margin / 2 - 1), abs=0.08)
