"""The kernels against numerical gradients and a plain transcription of the paper."""

import numpy as np
import pytest
from scipy.special import expit

from oddflow.methods.autoencoder.network import descend, initialise, reconstruct
from oddflow.node import harness
from oddflow.records.keys import text_id
from oddflow.specs.autoencoder import AutoencoderSettings


def forward(weights, x):
    hidden = expit(weights[1:, 1:] @ x + weights[1:, 0])
    return hidden, expit(weights[1:, 1:].T @ hidden + weights[0, 1:])


def cost_of(weights, x):
    return np.abs(x - forward(weights, x)[1]).sum()


def numerical_gradient(weights, x):
    nudges = 1e-7 * np.eye(weights.size).reshape(-1, *weights.shape)
    slopes = [(cost_of(weights + nudge, x) - cost_of(weights - nudge, x)) / 2e-7 for nudge in nudges]
    return np.reshape(slopes, weights.shape)


@pytest.mark.parametrize(("units", "width"), [(1, 2), (2, 4), (10, 5)])
def test_a_step_follows_the_numerical_gradient(units, width):
    random = np.random.default_rng(width)
    weights, x = random.normal(size=(1, units + 1, width + 1)).astype(np.float32), random.random(width)
    before, hidden, outputs = weights[0].astype(np.float64), np.empty(units), np.empty(width)
    assert reconstruct(weights, 0, units, width, x, hidden, outputs) == pytest.approx(cost_of(before, x))
    descend(weights, 0, units, width, x, hidden, outputs, 1.0)
    np.testing.assert_allclose(before - weights[0], numerical_gradient(before, x), atol=1e-6)


def papers_scores(values):
    start = np.zeros((1, 3, 4), np.float32)
    initialise(start, 0, 2, 3)
    weights, low, high = start[0].astype(np.float64), values[0], values[0]
    mean, variance, least, patience, scores = 0.0, 0.0, np.inf, 1, [np.nan]
    for value in values[1:]:
        if patience:
            low, high = np.minimum(low, value), np.maximum(high, value)
        x = (value - low) / (high - low)
        cost = cost_of(weights, x)
        scores.append(np.nan if patience else cost / (mean + 3 * variance**0.5))
        if patience:
            least, patience = (cost, int(10_000 * 0.01 / 3)) if least - cost > 0.01 else (least, patience - 1)
        elif scores[-1] <= 1:
            low, high = np.minimum(low, value), np.maximum(high, value)
        mean, variance = 0.9 * mean + 0.1 * cost, 0.9 * (variance + 0.1 * (cost - mean) ** 2)
        weights = weights - 0.1 * numerical_gradient(weights, x)
    return np.array(scores)


def test_the_papers_settings_give_the_papers_scores():
    random = np.random.default_rng(0)
    values = random.normal(size=(400, 3)) @ random.normal(size=(3, 3))
    values[300, 1] += 40
    paper = AutoencoderSettings(
        hidden=2, learning_rate=0.1, smoothing=0.1, deviations=3, warm_up=0, robust=False
    )
    scores = harness.run(paper, harness.series(values, fields=["a", "b", "c"]))["score"].to_numpy()
    # Inputs are in the order of their fields' ids.
    order = np.argsort([text_id(name) for name in "abc"])
    np.testing.assert_allclose(scores, papers_scores(values[:, order]), rtol=1e-3)
    assert scores[300] > 1
