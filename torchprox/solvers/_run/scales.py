"""Step sizes that follow the data's units."""

import math

import torch
from torch import Tensor

from torchprox._core.loop import generator, normal
from torchprox._core.operator import Operator
from torchprox._core.points import TINY
from torchprox.linalg._autograd import with_gradient
from torchprox.linalg._iterative.lbfgs import Oracle
from torchprox.linalg._reductions import norm

ZERO_SIZE = 1e-6  # this share of the first iterate's length stands for the size of an answer that is zero
UNBOUNDED = 1e20  # a point this many times longer than that size is on a ray
EARLY, REACH = 10, 30  # a length is held to 30 times the largest of the first ten
PROBE_POWER = 0.25  # eps^¼ of the point: short enough to be local, and long enough to keep digits of the change
NOISY_PROBE = 0.3  # a short move would measure a random gradient's noise
MOVED = 0.1  # the share of a point by which a prox has to move it for its step to count as natural


class HeldLength:
    """A length, held to a multiple of the early ones. A point that runs off must not excuse its residual."""

    def __init__(self) -> None:
        self.early: list[float] = []

    def __call__(self, length: float) -> float:
        if len(self.early) < EARLY and length > 0:
            self.early.append(length)
        return min(length, REACH * max(self.early, default=length))


def curvature(oracle: Oracle, x: Tensor, rounds: int = 1) -> float:
    """The change in the gradient per unit of a short move: typical after one round, and near the largest after more.

    Where the gradient does not change, this is the curvature that would make a gradient step as long as x.
    """
    value, grad = oracle(x)
    slope, direction = norm(grad), normal(x, generator(0))
    length = norm(x) or (abs(float(value)) / slope if slope and value else 1.0)
    found, repeats = 0.0, torch.equal(grad, oracle(x)[1])
    share = torch.finfo(x.dtype).eps ** PROBE_POWER if repeats else NOISY_PROBE
    for _ in range(rounds):
        move = direction * (share * length / norm(direction))
        direction = oracle(x + move)[1] - grad
        if not 10 * torch.finfo(x.dtype).eps * slope < norm(direction) < math.inf:
            break
        found = max(found, norm(direction) / norm(move))
    return found or (slope / length if 0 < slope < math.inf else 1.0)


def natural_step(op: Operator, x: Tensor) -> float | None:
    """A step at which the prox moves a point by about as much as it leaves of it. None for a set."""
    if op.is_smooth:
        return 1 / curvature(with_gradient(op.finite_total), x)
    probe = normal(x, generator(0))
    probe *= (norm(x) or 1.0) / norm(probe)
    nearest = op.prox(probe, TINY)
    for power in range(-12, 13):
        if norm(op.prox(probe, 10**power) - nearest) > MOVED * norm(probe):
            return float(10**power)
    return None
