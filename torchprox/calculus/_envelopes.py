"""Operators whose values are themselves optima: Moreau's envelope and the conjugate."""

import math
from typing import Any

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.iterate import read_max
from torchprox._core.operator import Operator, add_values, check_operator
from torchprox._core.points import as_tensor, promote, row_norms, squares, widen
from torchprox._core.set import Set
from torchprox.calculus._transforms import Transform

CONJUGATE_TOL = 1e-9  # the relative change of y within which a value is exact; iterative proxes give no more


class MoreauEnvelope(Transform):
    """min over u of g(u) + ‖u − x‖² / (2 smoothing): a smooth function below g with the same minimizers.

    Args:
        op: The operator g.
        smoothing: A positive number. The larger it is, the smoother the function.

    Examples:
        >>> g = tp.calculus.MoreauEnvelope(tp.penalties.L1())
        >>> g.prox(torch.tensor([3.0, -1.0, 0.5]))
        tensor([ 2.0000, -0.5000,  0.2500])
    """

    def __init__(self, op: Operator, smoothing: Scalar = 1.0) -> None:
        super().__init__(op)
        self.smoothing, self.is_smooth = checks.parameter(smoothing, "smoothing", strict=True), True

    def _value(self, x: Tensor, inner: Any) -> Tensor:
        x, smoothing = promote(x), self._factor(self.smoothing, "smoothing", promote(x))
        u = self.op.prox(x.detach(), smoothing)  # u is a minimizer, so its own change does not count in the gradient
        entries = squares(x - u)
        if x.requires_grad and torch.is_grad_enabled():  # it does in the Hessian, which this term of zero supplies
            entries = entries - ((x - x.detach()).conj() * (self.op.prox(x, smoothing) - u)).real
        return add_values([self.op.finite_values(u), self._total(entries / (2 * smoothing))])

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        smoothing = self._factor(self.smoothing, "smoothing", x)
        return (smoothing * x + step * self.op.prox(x, step + smoothing)) / (step + smoothing)


class SquaredDistance(MoreauEnvelope):
    """weight × dist(x, set)² / 2.

    Args:
        constraint: The set.
        weight: A positive number.

    Examples:
        >>> g = tp.calculus.SquaredDistance(tp.sets.Nonnegative())
        >>> g.prox(torch.tensor([3.0, -1.0, 0.5]))
        tensor([ 3.0000, -0.5000,  0.5000])
    """

    def __init__(self, constraint: Set, weight: Scalar = 1.0) -> None:
        super().__init__(
            check_operator(constraint, "constraint", Set), 1 / checks.parameter(weight, "weight", strict=True)
        )


class Conjugate(Transform):
    """g*(y) = sup ⟨x, y⟩ − g(x), for convex g. The prox is Moreau's identity, and needs a positive step.

    The value comes from proximal point steps of growing length: it is exact at a point within 10⁻⁹ ‖y‖ of y.

    Args:
        op: The operator g.

    Examples:
        >>> g = tp.calculus.Conjugate(tp.penalties.L1())
        >>> g.prox(torch.tensor([3.0, -1.0, 0.5]))
        tensor([ 1.0000, -1.0000,  0.5000])
    """

    def __init__(self, op: Operator) -> None:
        super().__init__(op)
        self.is_smooth = False
        if not op.convex:
            raise ValueError(f"op must be convex for Moreau's identity to give its conjugate's prox, got {op!r}")

    def _value(self, x: Tensor, inner: Any) -> Tensor:
        y = widen(x)
        points = self._points(y)
        size = row_norms(points.rows.detach())
        size, tol = torch.where(size > 0, size, 1.0), max(CONJUGATE_TOL, 8 * torch.finfo(x.dtype).eps)
        best, found = torch.zeros_like(points.rows), size.isnan()
        for power in range(-6, 22):
            step = (10.0**power / size).reshape(points.kept_shape)
            new = points.to_rows(self.op.prox(points.from_rows(best) + step * y.detach(), step))
            settled = row_norms(new - best) <= tol * 10.0**power
            best, found = torch.where(found, best, new), found | settled
            if read_max((~found).float()) == 0:
                break
        u = points.from_rows(best)
        value = self._total((u.conj() * y).real) - self.op.finite_values(u)
        return torch.where(found.reshape(points.batch_shape), value, math.inf)

    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        checks.scalar(step, "step", strict=True)
        wide = widen(x)
        step = as_tensor(step, wide)
        return wide - step * self.op.prox(wide / step, 1 / step)
