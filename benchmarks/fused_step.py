"""Time of a fused step.

A whole step of `ProximalDistance` around a fused Adam, over a step of that Adam alone, with the Numba kernels off. The
model has 12 matrices of 1024 × 1024 in float32, and the method is `"latent"`. The times are means over a run of 300
steps, in which the two optimizers take turns. A short run before it compiles the passes.
"""

import torch

import torchprox as tp
from benchmarks._harness import duration, head, now, ratio, row

SPACES = {"10% kept": tp.sets.Sparse(density=0.1), "2:4": tp.sets.NM(), "4 bits": tp.sets.Quantized(4, 128)}


def seconds(space, fused, side, steps, device):
    """Of the mean step, with the constraint and without."""
    ours, theirs = ([(0.02 * torch.randn(side, side, device=device)).requires_grad_() for _ in range(12)] for _ in "ab")
    inner, alone = (torch.optim.Adam(weights, 1e-3, fused=True) for weights in (ours, theirs))
    optimizers = tp.optim.ProximalDistance(inner, [(ours, space)], steps, method="latent", fused=fused), alone
    totals = [0.0, 0.0]
    for _ in range(steps):
        for pair in zip(ours, theirs, strict=True):
            pair[0].grad = pair[1].grad = torch.randn_like(pair[0]) if pair[0].grad is None else pair[0].grad.neg_()
        for i, optimizer in enumerate(optimizers):
            began = now()
            optimizer.step()
            totals[i] += now() - began
    return [total / steps for total in totals]


def run(options):
    yield head("Budget", "Fused", "Over Adam", "Plain torch", "Over Adam")
    side = options.pick(1024, 128)
    for name, space in SPACES.items():
        cells = []
        for fused in True, False:
            with tp.use_kernels(False):
                seconds(space, fused, side, 60 if fused else 2, options.device)
                ours, adam = seconds(space, fused, side, options.pick(300, 30), options.device)
            cells += [duration(ours), ratio(ours / adam)]
        yield row(name, *cells)
