"""The networks and optimizers of the training benchmarks, on Fashion-MNIST.

A method is a generator function of the model, the optimizer, the number of steps and `run(optimizer, steps)`.
"""

import math

import torch
from _common import accuracy, matrices, mlp, training_steps
from torch import nn

import torchprox as tp

HELD_OUT, TUNING_SEED = 10_000, 100


def conv_net():
    first = nn.Conv2d(1, 16, 5, 2, 2), nn.BatchNorm2d(16), nn.ReLU()
    second = nn.Conv2d(16, 32, 3, 2, 1), nn.BatchNorm2d(32), nn.ReLU()
    return nn.Sequential(*first, *second, nn.Flatten(), nn.Linear(1568, 64), nn.ReLU(), nn.Linear(64, 10))


def deep_mlp():
    hidden = [part for size in (784, 128, 128) for part in (nn.Linear(size, 128), nn.ReLU())]
    return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(128, 10))


class Transformer(nn.Module):
    """Two blocks on seven tokens, each a strip of four rows of the image."""

    def __init__(self, width=48):
        super().__init__()
        self.embed, self.positions = nn.Linear(112, width), nn.Parameter(0.02 * torch.randn(7 * width))
        options = {"dropout": 0.0, "batch_first": True, "norm_first": True}
        self.blocks = nn.Sequential(*(nn.TransformerEncoderLayer(width, 2, 2 * width, **options) for _ in range(2)))
        self.norm, self.head = nn.LayerNorm(width), nn.Linear(width, 10)

    def forward(self, images):
        tokens = self.embed(images.reshape(-1, 7, 112)) + self.positions.view(7, -1)
        return self.head(self.norm(self.blocks(tokens)).mean(1))


# The model, the batch size and the epochs.
NETWORKS = {
    "MLP": (mlp, 256, 10),
    "Deep MLP": (deep_mlp, 256, 10),
    "Conv": (conv_net, 128, 3),
    "Transformer": (Transformer, 128, 3),
}
OPTIMIZERS = {
    "Adam": lambda parameters, factor: torch.optim.Adam(parameters, 6e-3 * factor),
    "SGD": lambda parameters, factor: torch.optim.SGD(parameters, 0.1 * factor, momentum=0.9, weight_decay=5e-4),
}


def dense(model, optimizer, steps, run):
    yield from run(optimizer)


def ours(space, select=matrices, **keywords):
    def method(model, optimizer, steps, run):
        yield from run(tp.optim.ProximalDistance(optimizer, [(select(model), space)], steps, **keywords))

    return method


def start(network, inner, method, train, seed, options, factor=1, state=None):
    """The model, and a generator that trains it step by step. With a `state`, it is fine-tuned for 3/10 as long."""
    build, batch, epochs = NETWORKS[network]
    torch.manual_seed(seed)
    model, steps = build().to(options.device), options.pick(epochs * math.ceil(60_000 / batch), 60)
    if state is not None:
        model.load_state_dict(state)
        steps = steps * 3 // 10

    def run(optimizer, count=steps):
        return training_steps(model, optimizer, train, count, batch, seed)

    return model, method(model, OPTIMIZERS[inner](model.parameters(), factor), steps, run)


def trained(*arguments, **keywords):
    model, steps = start(*arguments, **keywords)
    for _ in steps:
        pass
    return model


def held_out_accuracy(network, inner, method, train, options, factor=1, seed=TUNING_SEED):
    """On the last images of the training set, after a run without them and with a seed that no table reports."""
    rest, held_out = [part[:-HELD_OUT] for part in train], [part[-HELD_OUT:] for part in train]
    return accuracy(trained(network, inner, method, rest, seed, options, factor), held_out)
