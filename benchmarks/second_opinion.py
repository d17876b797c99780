"""The cost of the second opinion.

A million variables in float32, with the defaults and with `check=False`. The smooth term is a weighted sum of squares
plus the squared differences of neighbours, written as a plain function. Memory is how far the process grows during a
solve.
"""

import torch

import torchprox as tp
from benchmarks._harness import alone, duration, head, ratio, row, with_growth

TERMS = {
    "ℓ1": tp.penalties.L1(0.1),
    "Box": tp.sets.Box(0, 1),
    "Nonnegative": tp.sets.Nonnegative(),
    "Ball": tp.sets.L2Ball(100.0),
}


def measured(name, check, size, device):
    torch.manual_seed(0)

    def solve(size):
        target, weights = torch.randn(size, device=device), 0.2 + torch.rand(size, device=device)

        def f(x):
            return (weights * (x - target).square()).sum() / 2 + x.diff().square().sum()

        found.append(tp.solvers.forward_backward(f, TERMS[name], torch.zeros_like(target), check=check))

    found = []
    solve(size // 10)  # loads what the first call needs
    seconds, growth = with_growth(lambda: solve(size))
    return seconds, growth, str(found[-1].status)


def run(options):
    yield head("g", "Time", "Without the check", "Ratio", "Memory", "Without the check", "Status")
    for name in TERMS:
        runs = (alone(measured, name, check, options.pick(10**6, 10**3), options.device)[0] for check in (True, False))
        (checked, memory, status), (plain, least, _) = runs
        yield row(name, duration(checked), duration(plain), ratio(checked / plain), memory, least, status)
