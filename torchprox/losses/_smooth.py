"""A prox for any smooth function, by an inner solve."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.iterate import ConvergenceWarning, check_deadline, default_tol, outside_graphs
from torchprox._core.operator import Operator
from torchprox._core.points import TINY, Dim, Points, check_dim, split
from torchprox._core.precision import exact_products
from torchprox.linalg._autograd import second_order, slope_of, with_gradient
from torchprox.linalg._implicit import implicit, unrolls
from torchprox.linalg._iterative.cg import conjugate_gradient
from torchprox.linalg._iterative.lbfgs import lbfgs
from torchprox.linalg._reductions import dot, norm


class _ImplicitProx(torch.autograd.Function):
    """One point, under `torch.func`. Differentiating u + step ∇f(u) = x gives a solve with I + step ∇²f."""

    @staticmethod
    def forward(x: Tensor, step: Tensor, op: "Smooth") -> Tensor:
        return op._solve(x.detach(), float(step))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.save_for_backward(output, inputs[1])
        ctx.op = inputs[2]

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> Any:
        u, step = ctx.saved_tensors
        _, slope, hessian = second_order(ctx.op.f, u)
        solved = conjugate_gradient(lambda v: v + step * hessian(v), grad, tol=default_tol(u.dtype))[0] + 0 * u
        return solved, -(solved * slope).sum(), None

    @staticmethod
    def vmap(info: Any, in_dims: Any, x: Tensor, step: Tensor, op: "Smooth") -> Any:
        xs, steps = (
            [t] * info.batch_size if d is None else t.unbind(d) for t, d in zip((x, step), in_dims, strict=False)
        )
        return torch.stack([_ImplicitProx.apply(*pair, op) for pair in zip(xs, steps, strict=True)]), 0


class Smooth(Operator):
    """Any differentiable function of one point. Its prox is an L-BFGS solve, which warns if it misses `tol`.

    If f is not convex, say so with `convex=False`: the prox is then a local minimizer. Gradients reach x, the step,
    and the tensors that f closes over.

    Args:
        f: A function of one point that returns one number.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.
        convex: Whether it is convex.
        tol: The relative error to reach. The default follows the dtype.
        max_iter: The most iterations, after which it warns.

    Examples:
        >>> g, x = tp.losses.Smooth(lambda u: u.square().sum() / 2), torch.tensor([3.0, 4.0])
        >>> g(x), g.prox(x)
        (tensor(12.5000), tensor([1.5000, 2.0000]))
    """

    is_smooth = solves_for_prox = True

    def __init__(
        self,
        f: Callable[[Tensor], Tensor],
        dim: Dim = None,
        *,
        convex: bool = True,
        tol: float | None = None,
        max_iter: int = 2000,
    ) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function of a tensor, got {f!r}")
        self.f, self.dim, self.convex = f, check_dim(dim), convex
        self._tol, self._max_iter = tol and checks.number(tol, "tol"), checks.integer(max_iter, "max_iter", 1)

    def _each(self, points: Points) -> list[Tensor]:
        return [
            row.reshape([points.x.shape[d] for d in points.dims]) for row in split(points.rows, 1)[: len(points.rows)]
        ]

    def __call__(self, x: Tensor) -> Tensor:
        points = Points(x, self.dim)
        values = [self.f(point).reshape(()) for point in self._each(points)]
        return points.values(torch.stack(values) if values else points.rows.sum(-1))

    @exact_products()
    def _solve(self, x: Tensor, step: float) -> Tensor:
        f, tol = with_gradient(self.f), self._tol or default_tol(x.dtype)
        first, slope = f(x)
        unit = step * norm(slope)  # the move is found in units of the gradient step
        if not 0 < unit < math.inf or not math.isfinite(first + norm(x)):
            return x.clone() if unit == 0 and x.isfinite().all() else x * math.nan
        error, u = math.inf, x

        def oracle(move: Tensor) -> tuple[float, Tensor]:
            value, grad = f(x + unit * move)
            return step * value / unit**2 + dot(move, move) / 2, step / unit * grad + move

        for _, (move, _, _, _, _, steepness) in zip(
            range(self._max_iter), lbfgs(oracle, torch.zeros_like(x)), strict=False
        ):
            u = x + unit * move
            error = unit * steepness / max(norm(u) + norm(x), TINY)
            if error <= tol or steepness <= 10 * torch.finfo(x.dtype).eps:
                return u
            check_deadline()
        if error > 10 * tol:
            message = f"the prox of Smooth stopped at a relative error of {error:.1e}, above tol={tol:g}"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return u

    @outside_graphs
    def prox(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        points = Points(x, self.dim)
        if points.rows.numel() == 0:
            return points.unchanged()
        pairs = zip(self._each(points), points.column(step, "step")[:, 0], strict=True)
        return points.restore(torch.stack([self._prox(point, s) for point, s in pairs]))

    def _prox(self, x: Tensor, step: Tensor) -> Tensor:
        if unrolls(x):
            return _ImplicitProx.apply(x, step, self)

        def equations(rows: Tensor) -> Tensor:
            return (rows.view(x.shape) + step * slope_of(self.f, rows.view(x.shape)) - x).reshape(1, -1)

        with torch.no_grad():
            u = self._solve(x.detach(), float(step))
        return implicit(equations, u.reshape(1, -1), "the prox of Smooth").view(x.shape)
