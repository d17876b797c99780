"""Step sizes that follow the data's units."""

import math

import torch
from torch import Tensor

from torchprox._operator import Operator
from torchprox.linalg._autograd import with_gradient
from torchprox.linalg._cg import norm
from torchprox.linalg._lbfgs import Oracle
from torchprox.solvers._loop import generator, normal


class Reach:
    """A length, held to 30 times the largest of the first ten. A point that runs off must not excuse its residual."""

    def __init__(self) -> None:
        self.early: list[float] = []

    def __call__(self, length: float) -> float:
        if len(self.early) < 10 and length > 0:
            self.early.append(length)
        return min(length, 30 * max(self.early, default=length))


def curvature(oracle: Oracle, x: Tensor, rounds: int = 1) -> float:
    """The change in the gradient per unit of a short move: typical after one round, and near the largest after more.

    Where the gradient does not change, this is the curvature that would make a gradient step as long as x.
    """
    value, grad = oracle(x)
    slope, direction = norm(grad), normal(x, generator(0))
    length = norm(x) or (abs(value) / slope if slope and value else 1.0)
    found, repeats = 0.0, torch.equal(grad, oracle(x)[1])
    share = torch.finfo(x.dtype).eps ** 0.25 if repeats else 0.3  # a short move would measure a random gradient's noise
    for _ in range(rounds):
        move = direction * (share * length / norm(direction))
        direction = oracle(x + move)[1] - grad
        if not 10 * torch.finfo(x.dtype).eps * slope < norm(direction) < math.inf:
            break
        found = max(found, norm(direction) / norm(move))
    return found or (slope / length if 0 < slope < math.inf else 1.0)


def natural_step(op: Operator, x: Tensor) -> float | None:
    """A step at which the prox moves a point by about as much as it leaves of it. None for a set."""
    if op._smooth:
        return 1 / curvature(with_gradient(op._finite_part), x)
    probe = normal(x, generator(0))
    probe *= (norm(x) or 1.0) / norm(probe)
    nearest = op.prox(probe, 1e-30)
    for power in range(-12, 13):
        if norm(op.prox(probe, 10.0**power) - nearest) > 0.1 * norm(probe):
            return 10.0**power
    return None
