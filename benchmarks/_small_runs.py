"""Many short runs of small networks, on Fashion-MNIST at 14 × 14 pixels."""

import copy
import math

import torch
from _common import accuracy, fashion
from torch import nn

import torchprox as tp

BATCH, TUNING_SEED = 64, 100


def small_mlp():
    return nn.Sequential(nn.Flatten(), nn.Linear(196, 128), nn.ReLU(), nn.Linear(128, 64), nn.ReLU(), nn.Linear(64, 10))


class SmallTransformer(nn.Module):
    """Two blocks on four tokens, each a quarter of the image."""

    def __init__(self, width=32):
        super().__init__()
        self.embed, self.positions = nn.Linear(49, width), nn.Parameter(0.02 * torch.randn(4 * width))
        options = {"dropout": 0.0, "batch_first": True, "norm_first": True}
        self.blocks = nn.Sequential(*(nn.TransformerEncoderLayer(width, 2, 2 * width, **options) for _ in range(2)))
        self.norm, self.head = nn.LayerNorm(width), nn.Linear(width, 10)

    def forward(self, images):
        quarters = nn.functional.unfold(images, 7, stride=7).mT
        return self.head(self.norm(self.blocks(self.embed(quarters) + self.positions.view(4, -1))).mean(1))


def cosine(step, steps):
    return 0.5 + 0.5 * math.cos(math.pi * step / steps)


def warm_up(step, steps):
    return min(10 * (step + 1) / steps, 1) * cosine(step, steps)


def ours(space, select=lambda model: model, **keywords):
    """A method takes the model, its optimizer and the number of steps, and gives the optimizer to step."""
    return lambda model, inner, steps: tp.optim.ProximalDistance(inner, [(select(model), space)], steps, **keywords)


class Runs:
    """Trains one kind of network with Adam. The rate is written into the optimizer's groups by hand."""

    def __init__(self, options, build=small_mlp, held_out=False):
        train, test = ([nn.functional.avg_pool2d(x, 2), y] for x, y in fashion(options.fashion, options.device))
        self.train = [part[:50_000] for part in train]
        self.test = [part[50_000:] for part in train] if held_out else test
        self.build, self.device, self.starts = build, options.device, {}
        self.pretraining = options.pick(3000, 30)

    def start(self, trained, seed):
        """A new network, or one that has been trained without a constraint."""
        if (trained, seed) not in self.starts:
            torch.manual_seed(seed)
            model = self.build().to(self.device)
            if trained:
                self.fit(model, None, self.pretraining, 3e-3, cosine, seed + 1000)
            self.starts[trained, seed] = model
        return copy.deepcopy(self.starts[trained, seed])

    def fit(self, model, method, steps, rate, shape, seed):
        """Returns the optimizer."""
        inner = torch.optim.Adam(model.parameters(), rate, fused=True)
        optimizer = inner if method is None else method(model, inner, steps)
        dtype, (images, labels) = next(model.parameters()).dtype, self.train
        order = torch.randint(len(images), (steps, BATCH), generator=torch.Generator().manual_seed(seed))
        for step, rows in enumerate(order):
            for group in inner.param_groups:
                group["lr"] = rate * shape(step, steps)
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(images[rows].to(dtype)).float(), labels[rows]).backward()
            optimizer.step()
        return optimizer

    def score(self, method, trained, steps, rate, shape=cosine, seeds=(0,), dtype=torch.float32):
        """The mean accuracy in percent. The last run's optimizer is left in `self.optimizer`."""
        found = []
        for seed in seeds:
            model = self.start(trained, seed).to(dtype)
            self.optimizer = self.fit(model, method, steps, rate, shape, seed)
            found.append(accuracy(model.float(), self.test))
        return sum(found) / len(found)
