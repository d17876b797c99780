"""One way to build and step each optimizer, for the tests that all of them must pass."""

import torch
from torch import nn

from torchprox import optim, penalties, sets


def budgets(model):
    return [([model[0].weight, model[2].weight], sets.Sparse(density=0.4)), (model[4].weight, sets.Rank(2))]


OPTIMIZERS = {
    "NIPS": lambda m: optim.NIPS(m.parameters(), 0.05, penalties.L1(0.01)),
    "NIPS-cycle": lambda m: optim.NIPS(m.parameters(), 0.02, penalties.L1(0.01) + sets.Box(-1, 1), cycle=4),
    "ProxAdam": lambda m: optim.ProxAdam(m.parameters(), 0.02, penalties.L1(0.01)),
    "ProxAdam-sparse": lambda m: optim.ProxAdam(m.parameters(), 0.02, sets.Sparse(density=0.5)),
    "ProximalDistance": lambda m: optim.ProximalDistance(torch.optim.AdamW(m.parameters(), 0.02), budgets(m), 10),
    "ProximalDistance-sgd": lambda m: optim.ProximalDistance(
        torch.optim.SGD(m.parameters(), 0.05, momentum=0.9), budgets(m), 10, refresh=2
    ),
    "IALM": lambda m: optim.IALM(torch.optim.Adam(m.parameters(), 0.02), period=2),
    "IALM-nested": lambda m: optim.IALM(optim.ProximalDistance(optim.ProxAdam(m.parameters()), budgets(m), 10)),
}


def long_run(constraints):
    return lambda m: optim.ProximalDistance(torch.optim.Adam(m.parameters(), 0.05), constraints(m), 120)


# Long enough for a dense copy. They need a network of width 8.
LONG_RUNS = {
    "dense copy": long_run(budgets),
    "2:4 and a ball": long_run(lambda m: [(m[2], sets.NM(2, 4)), ([m[0], m[4]], sets.L2Ball(1.0))]),
    "rank budget": long_run(lambda m: [(m, sets.RankBudget(80))]),
}

# A run of each method, for the tests that every optimizer must pass. They need a network of width 8.
PAIRS = {
    "Sparse": lambda m: [(m, sets.Sparse(density=0.3))],
    "NM": lambda m: [(m[2], sets.NM(2, 4))],
    "GroupSparse": lambda m: [(m, sets.GroupSparse(10))],
    "Rank": lambda m: [(m, sets.Rank(2))],
    "RankBudget": lambda m: [(m, sets.RankBudget(80))],
    "Quantized": lambda m: [(m, sets.Quantized(3))],
    "Signs": lambda m: [(m, sets.Signs())],
    "Grid": lambda m: [(m, sets.Grid([-0.4, -0.1, 0.0, 0.2, 0.5]))],
    "FloatGrid": lambda m: [(m, sets.FloatGrid("nvfp4"))],
    "sparse Ternary": lambda m: [(m[2], [sets.NM(2, 4), sets.Ternary()])],
}
GRIDS = "Quantized", "Signs", "Grid", "FloatGrid", "sparse Ternary"


def forced(method, name):
    """Every refit run has one at step 3, so that a checkpoint from there misses no input."""
    options = {"method": method, "land": 0.25 if method == "curvature" and name in GRIDS else None}
    return lambda m: optim.ProximalDistance(torch.optim.Adam(m.parameters(), 0.01), PAIRS[name](m), 12, **options)


METHOD_RUNS = {f"curvature {name}": forced("curvature", name) for name in PAIRS}
METHOD_RUNS |= {f"latent {name}": forced("latent", name) for name in PAIRS if "Rank" not in name}


def network(dtype=torch.float32, width=7):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, width), nn.Tanh(), nn.Linear(width, 5), nn.Tanh(), nn.Linear(5, 4)).to(dtype)


def batch(step, like):
    return torch.randn(8, 6, generator=torch.Generator().manual_seed(step), device="cpu").to(like.device, like.dtype)


def objective(model, optimizer, x):
    out = model(x).float()
    loss = (out - x[:, :4]).square().mean()
    if isinstance(optimizer, optim.IALM):
        return optimizer.lagrangian(loss, eq=out.mean() - 0.3, ineq=out.mean(0) - 0.1)
    return loss


def train(model, optimizer, steps, scheduler=None):
    for step in steps:
        optimizer.zero_grad()
        objective(model, optimizer, batch(step, next(model.parameters()))).backward()
        optimizer.step()
        if scheduler is not None:
            scheduler.step()
