"""Temporary memory of a step.

The peak of the tensors that a step makes and frees again, in bytes for each weight, for one budget over 64 matrices of
256 × 256 in float32. It is the worst of steps 2 to 100 of a run, on the code that a GPU runs, and it includes the
temporaries of the largest tensor. The inner optimizer is a fused Adam, which has none. Operations are those of the mean
step, without views.
"""

import statistics

import torch

import torchprox as tp
from benchmarks._counting import Counts, as_on_a_device
from benchmarks._harness import head, row

STEPS = 100


def distance(lr):
    return lambda w, op, steps: tp.optim.ProximalDistance(torch.optim.Adam(w, lr, fused=True), [(w, op)], steps)


def run(options):
    yield head("Optimizer", "Operator", "Bytes a weight", "Operations a tensor", "Reads in the run")
    sparse, ball = tp.sets.Sparse(density=0.1), tp.sets.L1Ball(1000.0)
    plain = {
        "`NIPS`": lambda w, op, _: tp.optim.NIPS(w, 1e-3, op),
        "`ProxAdam`": lambda w, op, _: tp.optim.ProxAdam(w, 1e-3, op),
    }
    runs = [(name, make, op) for name, make in plain.items() for op in (sparse, ball, tp.penalties.L1(0.1))]
    runs += [("`ProximalDistance`, by a mask", distance(1e-3), sparse), ("`ProximalDistance`", distance(1e-3), ball)]
    runs += [("`ProximalDistance`, by latent weights", distance(0.3), sparse)]
    for name, make, op in runs:
        side = options.pick(256, 32)
        weights = [torch.randn(side, side, device=options.device, requires_grad=True) for _ in range(64)]
        optimizer, counted = make(weights, op, STEPS), []
        for w in weights:
            w.grad = torch.randn_like(w)
        for _ in range(STEPS if "Distance" in name else 3):
            with as_on_a_device(), Counts() as counts:
                optimizer.step()
            counted.append((counts.peak - counts.live, counts.operations, counts.reads))
        peaks, operations, reads = zip(*counted[1:], strict=True)
        figures = max(peaks) / (64 * side**2), statistics.mean(operations) / 64
        yield row(name, f"`{type(op).__name__}`", *(f"{figure:.1f}" for figure in figures), sum(reads))
