"""The runs whose state is stored in `format_2_runs.pt` and `format_3.pt`. They must not change."""

import torch
from torch import nn

import torchprox as tp
from torchprox import sets

# The set on the whole model, and the rate.
RELEASED_RUNS = {
    "dense copy": (sets.Sparse(density=0.3), 0.05),
    "2:4": (sets.NM(2, 4), 0.05),
    "mask": (sets.Sparse(density=0.3), 1e-4),
    "rank": (sets.Rank(2), 0.01),
    "rank budget": (sets.RankBudget(60), 0.01),
    "grid": (tp.compress.Quantized(3), 0.01),
    "sparse grid": ([sets.NM(2, 4), tp.compress.Quantized(4)], 0.01),
    "recurrent": (sets.Sparse(density=0.3), 0.05),
}


def build(name):
    torch.manual_seed(0)
    last = nn.RNNCell(8, 4) if name == "recurrent" else nn.Linear(8, 4)
    model, (space, rate) = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), last).double(), RELEASED_RUNS[name]
    return model, tp.optim.ProximalDistance(torch.optim.Adam(model.parameters(), rate), [(model, space)], 100)


def train(model, optimizer, steps):
    for step in steps:
        x = torch.randn(8, 4, generator=torch.Generator().manual_seed(step)).double()
        optimizer.zero_grad()
        (model(x) - x.flip(1)).square().mean().backward()
        optimizer.step()
