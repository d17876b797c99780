"""Coordinate steps for Y ≈ XA with X, A ≥ 0. Both factors are held with the rank as their first dim."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchprox import _kernels
from torchprox._core.iterate import relative
from torchprox._core.loop import Iterate, Loop
from torchprox._core.points import TINY
from torchprox.linalg._iterative.momentum import Momentum
from torchprox.linalg._maps import LinearMap, total_square
from torchprox.linalg._reductions import dot, norm

STEPS = 5  # between two measurements, each of which costs about a step
SLACK = 10  # makes the two kinds of stationarity alike on data that the rank explains to within a third
EXACT, EXACT_ULPS = 1e-12, 10  # an objective under this share of ‖Y‖², or this many eps of it, counts as zero
# Ang and Gillis, "Accelerating nonnegative matrix factorization algorithms using extrapolation": a failed extrapolation
# cuts its weight and caps it there, and each success raises both.
WEIGHT_CUT, WEIGHT_RISE, CEILING_RISE = 1.5, 1.05, 1.01


def _sweeps(gram: Tensor, right: Tensor, x: Tensor, sweeps: int) -> Tensor:
    x, inverse = x.clone(), 1 / gram.diagonal().clamp(min=TINY)
    for k in list(range(len(x))) * sweeps:
        x[k] = (x[k] + (right[k] - gram[k] @ x) * inverse[k]).clamp(min=0)
    return x


def coordinate_sweeps(gram: Tensor, right: Tensor, x: Tensor, sweeps: int) -> Tensor:
    """Proximal steps, one row of x at a time, on min xᵀ gram x / 2 − rightᵀx over x ≥ 0 for each column."""
    return _kernels.dispatch("factors.coordinate_sweeps", _sweeps, gram, right, x, sweeps)


def accelerated_sweeps(gram: Tensor, right: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Sweeps with a momentum for each column. A step that raises a column's objective is taken again without it."""
    a = ahead = torch.zeros_like(right)
    value, momentum = torch.zeros_like(right[0]), Momentum(torch.zeros_like(right[0]))
    while True:
        new = coordinate_sweeps(gram, right, ahead, STEPS)
        yield new, relative((new - ahead).norm(), new.norm())
        new_value = (new * (gram @ new / 2 - right)).sum(0)
        worse = (new_value >= value) & (momentum.count > 1)
        new, value = a.where(worse, new), value.where(worse, new_value)
        a, ahead = new, momentum.extrapolate(new, a, worse)


class Factorization:
    """‖Y − XᵀA‖² / 2 + l1_x ΣX + l1_a ΣA."""

    def __init__(self, y: LinearMap, l1_x: float, l1_a: float) -> None:
        self.y, self.adjoint, self.l1_x, self.l1_a, self.total = y, y.T, l1_x, l1_a, total_square(y)

    def value(self, x: Tensor, a: Tensor, ay: Tensor, aa: Tensor) -> float:
        """The objective, given AYᵀ and AAᵀ."""
        fit = self.total - 2 * dot(x.double(), ay.double()) + dot((x @ x.T).double(), aa.double())
        return max(fit, 0.0) / 2 + self.l1_x * float(x.sum()) + self.l1_a * float(a.sum())

    def report(self, x: Tensor, a: Tensor) -> Iterate:
        """The stationarity is the largest of the two projected gradients, each over the size of its data term, and of
        what they would move in the model, over the residual. A few large entries of Y can hide the first kind alone."""
        ay, aa, errors = self.y.rows(a), a @ a.T, []
        value = self.value(x, a, ay, aa)
        exact = value <= max(EXACT, EXACT_ULPS * torch.finfo(x.dtype).eps) * self.total
        for own, gram, right, l1 in ((x, aa, ay, self.l1_x), (a, x @ x.T, self.adjoint.rows(x), self.l1_a)):
            grad = (gram @ own).sub_(right).add_(l1)
            bend = gram.diagonal()[:, None]
            grad = torch.minimum(grad, bend * own)
            errors.append(norm(grad) / (norm(right) or 1.0))
            errors.append(0.0 if exact else norm(grad / bend.clamp(min=TINY).sqrt()) / (SLACK * math.sqrt(2 * value)))
        return Iterate((x.T, a), value, 0.0, max(errors), merit=value)

    def _rescaled(self, x: Tensor, a: Tensor) -> Tensor:
        """For each component, the factor on x, and its inverse on a, that makes the penalties least."""
        if not (self.l1_x and self.l1_a):
            return torch.ones_like(x[:, :1])
        ratio = self.l1_a * a.sum(1, keepdim=True) / (self.l1_x * x.sum(1, keepdim=True))
        return ratio.sqrt().nan_to_num(1.0, 1.0).where(a.any(1, keepdim=True), 1.0)

    def blocks(self, x: Tensor, loop: Loop, a: Tensor | None = None) -> Iterator[Iterate]:
        """Coordinate sweeps on each factor in turn, with Ang and Gillis's extrapolation."""
        sweeps = 3 if self.y.dense is not None else 1
        if a is None:
            a = coordinate_sweeps(x @ x.T, self.adjoint.rows(x) - self.l1_a, x.new_zeros(len(x), self.y.shape[1]), 1)
        ahead, weight, ceiling, value = x, 0.5, 1.0, math.inf
        while True:
            yield self.report(x, a)
            factors = self._rescaled(x, a)
            x, ahead, a = x * factors, ahead * factors, a / factors
            for _ in range(STEPS):
                new_a = coordinate_sweeps(ahead @ ahead.T, self.adjoint.rows(ahead).sub_(self.l1_a), a, sweeps)
                ay, aa = self.y.rows(new_a), new_a @ new_a.T
                new_x = coordinate_sweeps(aa, ay - self.l1_x, ahead, sweeps)
                new_value = self.value(new_x, new_a, ay, aa)
                if new_value > value and ahead is not x:
                    ahead, ceiling, weight, value = x, weight, weight / WEIGHT_CUT, math.inf
                    continue
                ahead = torch.lerp(x, new_x, 1 + weight).clamp_(min=0)
                x, a, value = new_x, new_a, new_value
                weight, ceiling = min(ceiling, WEIGHT_RISE * weight), min(1.0, CEILING_RISE * ceiling)
                if loop.expired():
                    break
