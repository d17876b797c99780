"""Gradients of a solution from the equations that it solves, with none of the iterations that found it.

If F(z, θ) = 0 and K is the Jacobian in z there, the step z − K⁻¹F(z, θ) with K held fixed has the solution's first
derivatives in θ, and a second such step has its second derivatives too. θ is whatever F closes over.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchprox._core.iterate import ConvergenceWarning, default_tol, has_values, iterate
from torchprox._core.points import row_norms
from torchprox._core.private import transformed
from torchprox.linalg._autograd import gradient_of, traced
from torchprox.linalg._iterative.gmres import gmres
from torchprox.linalg._reductions import Map

ADJOINT_TOL = 1e-12, 1e-6  # for float64 and float32, some roundings of a product with the Jacobian
UNRELIABLE = 1e-5, 1e-2  # the residuals from which a gradient has visibly lost digits
MOST_PRODUCTS = 20_000

Solve = Callable[[Tensor, bool], Tensor]
"""Rows, and whether to transpose ↦ their products with K⁻¹ or with its transpose."""


@dataclass
class _Inverse:
    solve: Solve
    second_order: bool = False  # a backward pass has been recorded
    noise: Tensor | float = 0.0  # the most that the last step's solve leaves over, which is not solved for again


class _InverseProduct(torch.autograd.Function):
    """K⁻¹ or its transpose, of which each is the other's derivative."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, solve: Solve, transposed: bool) -> Tensor:
        ctx.solve, ctx.transposed = solve, transposed
        return solve(rows.detach(), transposed)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        return _InverseProduct.apply(grad, ctx.solve, not ctx.transposed), None, None


class _ThirdOrder(torch.autograd.Function):
    """Zero. As a factor beside another zero, it gets a gradient only in a third derivative."""

    @staticmethod
    def forward(ctx: Any, change: Tensor) -> Tensor:
        return torch.zeros_like(change)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> None:
        if has_values(grad) and grad.nan_to_num(0.0).any():
            raise RuntimeError("a solution has first and second derivatives, and no higher ones")


class _Correction(torch.autograd.Function):
    """z − K⁻¹F, where F is taken to be zero. Only second derivatives pass through the first of the two steps."""

    @staticmethod
    def forward(ctx: Any, z: Tensor, residual: Tensor, inverse: _Inverse, last: bool) -> Tensor:
        ctx.inverse, ctx.last = inverse, last
        ctx.save_for_backward(z)
        return z.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        inverse = ctx.inverse
        inverse.second_order |= torch.is_grad_enabled()
        if not (ctx.last or inverse.second_order):
            return grad, None, None, None
        if not inverse.second_order:
            return grad, inverse.solve(-grad, True), None, None
        if ctx.last and torch.is_grad_enabled():
            (z,) = ctx.saved_tensors
            weights = torch.arange(z.shape[1], device=z.device).to(z).cos()  # under which no symmetry cancels
            change = ((z - z.detach()) * weights).sum(1, keepdim=True)
            grad = grad + grad * change * _ThirdOrder.apply(change)
        sizes = row_norms(grad.detach())
        noise, inverse.noise = inverse.noise, default_tol(grad.dtype, *UNRELIABLE) * sizes if ctx.last else 0.0
        kept = grad if ctx.last else grad - grad.detach().where(sizes <= noise, 0.0)
        return grad, _InverseProduct.apply(-kept, inverse.solve, True), None, None


def unrolls(x: Tensor) -> bool:
    """Whether an iterative map has to record its steps: `torch.func` cannot follow a closure into a backward pass."""
    return transformed() or not has_values(x)


def _krylov(equations: Map, z: Tensor, name: str, tol: float) -> Solve:
    leaf, image = traced(equations, z)

    def pull(rows: Tensor, **options: bool) -> Tensor:
        return gradient_of(image, leaf, rows, retain_graph=True, **options)

    def solve(rows: Tensor, transposed: bool) -> Tensor:
        apply: Map = pull
        if not transposed:  # the pull is linear, so its own gradient is the push
            weights, pulled = traced(lambda weights: pull(weights, create_graph=True), torch.zeros_like(z))

            def apply(rows: Tensor) -> Tensor:
                return gradient_of(pulled, weights, rows, retain_graph=True)

        found, errors = gmres(apply, rows, max(tol, default_tol(z.dtype, *ADJOINT_TOL)), MOST_PRODUCTS)
        if (worst := float(errors.max())) > max(default_tol(z.dtype, *UNRELIABLE), tol**0.5):
            message = f"the gradient of {name} is unreliable: its equations keep a relative residual of {worst:.1e}"
            warnings.warn(f"{message}, as they do where the solution is not unique", ConvergenceWarning, stacklevel=2)
        return found

    return solve


def implicit(equations: Map, z: Tensor, name: str, tol: float = 0.0, solve: Solve | None = None) -> Tensor:
    """The rows z, which solve equations(z) = 0, with gradients to the tensors that `equations` closes over.

    Each row is a system of its own. It may be singular, as for repeated constraints, if what is asked of z is unique.
    `solve` replaces GMRES, which runs to `tol`.
    """
    if z.is_complex():

        def paired(rows: Tensor) -> Tensor:
            return torch.cat([rows.real, rows.imag], 1)

        def joined(rows: Tensor) -> Tensor:
            return torch.complex(*rows.chunk(2, 1))

        return joined(implicit(lambda rows: paired(equations(joined(rows))), paired(z), name, tol))
    z = z.detach()
    if not torch.is_grad_enabled() or not z.numel():
        return z
    residual = equations(z)
    if not residual.requires_grad:
        return z
    inverse = _Inverse(solve or _krylov(equations, z, name, tol))
    z = _Correction.apply(z, residual, inverse, False)
    return _Correction.apply(z, equations(z), inverse, True)


def fixed_point(
    steps: Iterator[tuple[Tensor, Tensor]], update: Map, like: Tensor, name: str, tol: float | None, max_iter: int
) -> Tensor:
    """`iterate`, for steps whose rows tend to z = update(z). The gradients are those of that equation."""
    if unrolls(like):
        return iterate(steps, name, tol, max_iter)
    with torch.no_grad():
        z = iterate(steps, name, tol, max_iter)
    return implicit(lambda z: z - update(z), z, name, tol or 0.0)
