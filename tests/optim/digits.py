"""scikit-learn's digits, a three-layer network for them, and small language models."""

import copy
from functools import cache

import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn

import torchprox as tp


@cache
def _data():
    x, y = map(torch.tensor, load_digits(return_X_y=True))
    held = torch.arange(len(x)) % 5 == 0
    return x[~held].float() / 16, y[~held], x[held].float() / 16, y[held]


def steps(optimizer, loss, count):
    for _ in range(count):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()


def methods(optimizer):
    return {row["method"] for row in optimizer.report(quick=True)}


class Digits:
    def __init__(self, seed=0):
        self.x, self.y, *self.test = _data()
        torch.manual_seed(seed)
        self.model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))

    def loss(self):
        rows = torch.randint(len(self.x), (64,))
        return nn.functional.cross_entropy(self.model(self.x[rows].to(self.model[0].bias)).float(), self.y[rows])

    def train(self, count, lr, space=None, shape=None, **keywords):
        """The accuracy after a run, by default with cosine decay. The rate is set by hand."""
        self.optimizer = torch.optim.Adam(self.model.parameters(), lr)
        if space is not None:
            self.optimizer = tp.optim.ProximalDistance(self.optimizer, [(self.model, space)], count, **keywords)
        for step in range(count):
            decay = 0.5 + 0.5 * torch.tensor(torch.pi * step / count).cos().item()
            self.optimizer.param_groups[0]["lr"] = lr * decay * (shape(step) if shape else 1)
            steps(self.optimizer, self.loss, 1)
        return self.accuracy()

    def accuracy(self):
        return float((self.model(self.test[0].to(self.model[0].bias)).argmax(1) == self.test[1]).float().mean())


@cache
def _trained(seed):
    task = Digits(seed)
    task.train(400, 1e-2)
    return task.model


def trained(seed=0):
    model, task = copy.deepcopy(_trained(seed)), Digits(seed)
    task.model = model
    return task


def language_model(family="Llama", **changes):
    transformers = pytest.importorskip("transformers")
    sizes = {"vocab_size": 50, "hidden_size": 16, "intermediate_size": 24, "num_hidden_layers": 1}
    sizes |= {"num_attention_heads": 2, "num_key_value_heads": 2}
    return getattr(transformers, f"{family}ForCausalLM")(getattr(transformers, f"{family}Config")(**sizes | changes))
