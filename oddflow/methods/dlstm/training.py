"""Trains the network with PyTorch. Imported only by a fit."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.optim.adamw import adamw

from oddflow.methods.dlstm.network import sizes
from oddflow.records.compiled import Array

# Gradients reach back this many windows.
TRUNCATION = 15
# Stretches read side by side. With the truncation, a minibatch has about the paper's 200 windows.
STREAMS = 14
LEARNING_RATE = 5e-3
DECAY = 0.05
# One predictor is trained for this share of the steps, and then branches. Predictors that compete from the start
# divide the whole range of values among them, and then one of them is near any reading, however odd.
TOGETHER = 0.8
# How far apart the branches start, in errors of the one predictor, and their share of the learning rate.
SPREAD, BRANCH_RATE = 0.25, 0.1


class Network(nn.Module):
    def __init__(self, window: int, random: np.random.Generator) -> None:
        super().__init__()
        a, b, c, d = sizes(window)
        self.first = nn.Sequential(nn.Linear(window, a), nn.Linear(a, b), nn.ReLU())
        self.first_lstm = nn.LSTM(b, b)
        self.second = nn.Sequential(nn.Linear(b, c), nn.ReLU())
        self.second_lstm = nn.LSTM(c, c)
        self.third = nn.Sequential(nn.Linear(c, d), nn.Linear(d, c), nn.Linear(c, b), nn.ReLU())
        self.heads = nn.ModuleList([nn.Sequential(nn.Linear(b, a), nn.ReLU(), nn.Linear(a, window))])
        # PyTorch's own generator is global, and fits may run in several threads.
        for weight in self.parameters():
            reach = math.sqrt(3 / weight.shape[1]) if weight.ndim == 2 else 0.0
            weight.data.copy_(torch.from_numpy(random.uniform(-reach, reach, weight.shape)))

    def branch(self, predictors: int, spread: float) -> None:
        """Replace the one predictor by copies, set apart so that each wins some readings and can learn."""
        self.heads = nn.ModuleList(copy.deepcopy(self.heads[0]) for _ in range(predictors))
        for rank, head in enumerate(self.heads):
            head[-1].bias.data += spread * ((2 * rank + 1) / predictors - 1)

    def forward(self, windows: Any, memory: Sequence[Any] = (None, None)) -> tuple[Any, list[Any]]:
        """From (step, stream, reading) to candidates (step, stream, reading, predictor) for the next windows."""
        x, first = self.first_lstm(self.first(windows), memory[0])
        x, second = self.second_lstm(self.second(x), memory[1])
        x = self.third(x)
        return torch.stack([head(x) for head in self.heads]).permute(1, 2, 3, 0), [first, second]

    def flat(self) -> Array:
        """The weights as `network.propose` reads them."""
        parts = []
        for layer in self.modules():
            if isinstance(layer, nn.Linear):
                parts += [layer.weight.T, layer.bias]
            elif isinstance(layer, nn.LSTM):
                parts += [layer.weight_ih_l0.T, layer.weight_hh_l0.T, layer.bias_ih_l0 + layer.bias_hh_l0]
        return np.concatenate([part.detach().numpy().ravel() for part in parts])


class Optimiser:
    """AdamW through PyTorch's function. Its class imports PyTorch's compiler, which takes longer than a fit."""

    def __init__(self, network: Network) -> None:
        self._weights: list[Any] = list(network.parameters())
        self._means, self._squares = ([torch.zeros_like(each) for each in self._weights] for _ in range(2))
        self._steps = [torch.zeros(()) for _ in self._weights]

    def descend(self, loss: Any, rate: float) -> None:
        for weight in self._weights:
            weight.grad = None
        loss.backward()
        nn.utils.clip_grad_norm_(self._weights, 1.0, foreach=True)
        gradients = [weight.grad for weight in self._weights]
        with torch.no_grad():
            adamw(
                self._weights, gradients, self._means, self._squares, [], self._steps, fused=True,
                amsgrad=False, beta1=0.9, beta2=0.999, lr=rate, weight_decay=DECAY, eps=1e-8, maximize=False,
            )  # fmt: skip


def trimmed_loss(candidates: Any, measured: Any) -> Any:
    """The mean squared error of the nearest candidates, without errors beyond three deviations."""
    nearest = (candidates.detach() - measured[..., None]).abs().min(-1, keepdim=True).indices
    errors = candidates.gather(-1, nearest)[..., 0] - measured
    plain = errors.detach()
    kept = (plain - plain.mean()).abs() <= 3 * plain.std()
    return (errors.square() * kept).sum() / kept.sum().clamp(min=1)


def train(
    stretches: Sequence[Array], window: int, predictors: int, steps: int, relative: bool, seed: int,
    abandoned: Callable[[], bool] = lambda: False,
) -> Network:  # fmt: skip
    """`stretches` are scaled series of at least two windows each."""
    torch.set_num_threads(1)  # more would change the rounding
    random = np.random.default_rng(seed)
    network = Network(window, random)
    values, lengths = np.concatenate(stretches), np.array([len(stretch) for stretch in stretches])
    # A short history still needs many different starts.
    depth = int(np.clip(lengths.min() // window // 2, 1, TRUNCATION))
    span = (depth + 1) * window
    at, ends = np.zeros(STREAMS, np.int64), np.zeros(STREAMS, np.int64)
    memory: list[Any] = [None, None]
    branching, error = int(steps * TOGETHER), 1.0
    for step in range(steps):
        if abandoned():
            break
        if step == branching:
            network.branch(predictors, SPREAD * error)
        if step in (0, branching):
            optimiser = Optimiser(network)
        spent = at + span > ends
        chosen = random.choice(len(lengths), spent.sum(), p=lengths / lengths.sum())
        ends[spent] = lengths.cumsum()[chosen]
        at[spent] = ends[spent] - random.integers(span, lengths[chosen], endpoint=True)
        if step:
            going_on = torch.from_numpy(~spent)[:, None]
            memory = [tuple(part.detach() * going_on for part in layer) for layer in memory]
        windows = values[at[:, None] + np.arange(span)].reshape(STREAMS, depth + 1, window).swapaxes(0, 1)
        origin = windows[:-1].mean(-1, keepdims=True) if relative else 0.0
        inputs, measured = (torch.tensor(part - origin).float() for part in (windows[:-1], windows[1:]))
        candidates, memory = network(inputs, memory)
        loss = trimmed_loss(candidates, measured)
        error = math.sqrt(loss.item())
        share = min(1.0, 2 * (1 - step / steps)) * (BRANCH_RATE if step >= branching else 1)
        optimiser.descend(loss, LEARNING_RATE * share)
        at += depth * window
    return network
