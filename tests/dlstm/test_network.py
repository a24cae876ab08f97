import numpy as np
import polars as pl
import pytest

from oddflow.methods.dlstm import model
from oddflow.methods.dlstm.network import follow, weight_count
from oddflow.specs.dlstm import DlstmSettings
from tests.needs import missing


@pytest.fixture
def training():
    if need := DlstmSettings().unmet_need():
        missing(need)
    from oddflow.methods.dlstm import training

    return training


@pytest.mark.parametrize(("window", "length", "relative"), [(12, 7, False), (25, 10, True), (6, 1, False)])
def test_the_kernel_matches_pytorch_and_a_rolling_median(training, window, length, relative):
    random = np.random.default_rng(0)
    network = training.Network(window, random)
    network.branch(3, 0.5)
    for weight in network.parameters():
        weight.data += training.torch.tensor(random.normal(0, 0.1, weight.shape)).float()
    weights = network.flat()
    assert len(weights) == weight_count(window, 3)
    values = random.normal(5, 2, 8 * window).round(1)
    layout = model.state_layout(DlstmSettings(window=window, predictors=3, filter=length))
    state = [np.zeros((1, *shape), dtype) for dtype, shape in layout.values()]
    rows = np.zeros(len(values), np.int64)
    expected, medians = follow(weights[None], np.array([[5.0, 2.0]]), relative, 0, *state, rows, rows, values)

    windows = values.reshape(-1, 1, window)
    origin = windows[:-1].mean(axis=-1, keepdims=True) if relative else np.full((7, 1, 1), 5.0)
    candidates = network(training.torch.tensor((windows[:-1] - origin) / 2).float())[0].detach().numpy()
    candidates = (origin[..., None] + 2 * candidates).reshape(-1, 3)
    nearest = candidates[
        np.arange(len(candidates)), np.abs(candidates - values[window:, None]).argmin(axis=1)
    ]
    np.testing.assert_allclose(expected[window:], nearest, atol=1e-4)
    errors = pl.Series(((values[window:] - nearest) / 2) ** 2)
    np.testing.assert_allclose(medians[window:], errors.rolling_median(length).to_numpy(), atol=1e-4)


def test_only_the_nearest_candidate_learns_and_wild_errors_teach_nothing(training):
    candidates = training.torch.tensor([[0.1, 5.0]] * 20 + [[-4.0, 0.2]] * 20, requires_grad=True)
    measured = training.torch.zeros(40)
    measured[0] = 1000
    training.trimmed_loss(candidates, measured).backward()
    assert (candidates.grad != 0).tolist() == [[False, False]] + [[True, False]] * 19 + [[False, True]] * 20


def test_every_predictor_wins_its_share_and_together_they_beat_one(training):
    random = np.random.default_rng(0)
    values = np.sin(np.arange(6000) / 3) + random.choice([-0.15, 0.15], 6000)
    windows = training.torch.tensor(values.reshape(-1, 1, 12)).float()
    errors = {}
    for count in (1, 3):
        network = training.train([values], 12, count, 120, False, seed=0)
        errors[count] = (network(windows[:-1])[0] - windows[1:, ..., None]).abs().reshape(-1, count).min(1)
    assert errors[3].indices.bincount().min() > 0.03 * len(values)
    assert errors[3].values.mean() < 0.8 * errors[1].values.mean()
