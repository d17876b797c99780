"""The dual bound of a problem f₁ + f₂, where f₁ is a norm under a rank limit and f₂ is convex."""

import math

import torch
from torch import Tensor

from torchprox._core.loop import Iterate
from torchprox._core.operator import Operator
from torchprox._core.points import ROUNDING
from torchprox.linalg._reductions import dot
from torchprox.penalties._spectral import RankNorm
from torchprox.solvers._run.variables import OnVector


class RankBound:
    """The best of −f₂*(−D) − k⁺(N°(D)) over the D that a run meets (Grussler and Giselsson)."""

    def __init__(self, norm: RankNorm, shape: tuple[int, ...], other: Operator, tol: float) -> None:
        self.norm, self.shape, self.other, self.tol, self.best = norm, shape, other, tol, -math.inf

    @classmethod
    def of(cls, first: OnVector, second: Operator | None, tol: float) -> "RankBound | None":
        """The bound, if the two terms have that form."""
        op, parts = first.ops[0], first._parts
        if not isinstance(op, RankNorm) or len(parts) > 1 or second is None or not second.convex:
            return None
        if op._points(parts[0]).batch_shape or isinstance(op.weight, Tensor) or op.weight == 0:
            return None
        return cls(op, parts[0].shape, second, tol)

    def update(self, point: Iterate, y: Tensor, slope: Tensor) -> None:
        """Put the bound in `point`. `slope` is a subgradient of f₂ at y, which gives f₂* there exactly."""
        weight, size = float(self.norm.weight), float(self.norm.dual(slope.view(self.shape)))
        height, rounding = float(self.other.finite_total(y)), ROUNDING * torch.finfo(y.dtype).eps
        value = height - dot(slope, y) - rounding * (abs(height) + dot(slope.abs(), y.abs()))
        size *= 1 + rounding
        if self.norm.squared:
            value -= size**2 / (2 * weight)
        elif size > weight:  # mixing the tangent with the floor 0 ≤ f₂ brings its slope within the norm's reach
            value = value * weight / size if self.other.never_negative else -math.inf
        self.best = max(self.best, value)
        point.bound = self.best if self.best > -math.inf else None
        gap = abs(point.objective - self.best)
        point.extras["certified"] = bool(max(gap / (abs(point.objective) or 1.0), point.infeasibility) <= 10 * self.tol)
