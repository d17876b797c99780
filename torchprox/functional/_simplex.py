"""The simplex, the ℓ1 ball and the ℓ∞ prox: one threshold serves all three."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchprox import _kernels
from torchprox._core.checks import Scalar
from torchprox._core.points import Dim, Points, needs_grad, widen
from torchprox.functional._entrywise import with_magnitudes


def _by_sorting(rows: Tensor, radius: Tensor, signed: bool) -> Tensor:
    values, radius = widen(rows.abs() if signed else rows), radius[..., None]
    ordered = values.sort(-1, descending=True).values
    top = ordered[..., :1]
    counts = torch.arange(1, rows.shape[-1] + 1, device=rows.device)
    shift = (((ordered - top).cumsum(-1) - radius) / counts).amax(-1, keepdim=True)
    excess = (values - top) - shift
    drift = (excess.clamp(min=0).sum(-1, keepdim=True) - radius) / (excess > 0).sum(-1, keepdim=True).clamp(min=1)
    result = (excess - drift).clamp(min=0).to(rows.dtype)  # one Newton step removes the running sum's rounding
    if signed:
        return torch.where(top + shift <= 0, rows, torch.where(rows < 0, -result, result))
    return result


def _backward(rows: Tensor | None, radius: Tensor, output: Tensor, grad: Tensor) -> tuple[Tensor, Tensor]:
    """The gradients of the rows, which are given only for the ball, and of the radius."""
    signs = output.detach().sign()
    support = signs if rows is None else signs.abs()
    grad_in = torch.where(support != 0, grad, 0.0)  # a loss may have an infinite slope at the zeros
    mean = (grad_in * signs).sum(-1, keepdim=True) / support.sum(-1, keepdim=True).clamp(min=1)
    grad_in = torch.addcmul(grad_in, signs, mean, value=-1)
    if rows is not None:
        inside = (rows == output).all(-1, keepdim=True) & (radius > 0)
        grad_in, mean = torch.where(inside, grad, grad_in), torch.where(inside, 0.0, mean)
    return torch.where(output[..., :1].isnan(), math.nan, grad_in), mean


class _Threshold(torch.autograd.Function):
    """On the support the Jacobian is I − ssᵀ/|s|², with s the signs; inside the ball it is I."""

    generate_vmap_rule = True

    @staticmethod
    def forward(rows: Tensor, radius: Tensor, signed: bool) -> Tensor:
        return _kernels.dispatch("simplex.project", _by_sorting, rows, radius[..., 0], signed)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        rows, radius, signed = inputs
        ctx.save_for_backward(output, rows if signed else None, radius)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        output, rows, radius = ctx.saved_tensors
        backward, fused = partial(_backward, rows, radius), rows is None and not torch.is_grad_enabled()
        return *_kernels.dispatch(
            "simplex.backward", backward, output, grad, usable=fused and _kernels.on_host(grad)
        ), None


def threshold(rows: Tensor, radius: Tensor, *, signed: bool) -> Tensor:
    """Project rows on the simplex, or if `signed` on the ℓ1 ball. `radius` is a column."""
    if rows.numel() == 0:
        return rows.clone()
    if rows.is_complex():
        size = rows.abs()
        shrunk = threshold(size, radius, signed=True)
        return torch.where((shrunk == size).all(-1, keepdim=True), rows, with_magnitudes(rows, shrunk))
    if torch.compiler.is_exporting():
        return _by_sorting(rows, radius[..., 0], signed)
    if needs_grad(rows, radius) or not (_kernels.on_host(rows) and _kernels.on_host(radius)):
        return _Threshold.apply(rows, radius, signed)
    return _Threshold.forward(rows, radius, signed)


def project_simplex(x: Tensor, radius: Scalar = 1.0, dim: Dim = None) -> Tensor:
    """Project on {u ≥ 0 : Σuᵢ = radius}, also known as sparsemax. An entry of −inf is masked out and gets 0.

    Args:
        x: The points.
        radius: The sum: a number, or one for each point.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_simplex(torch.tensor([1.8, 1.2, 0.0]))
        tensor([0.8000, 0.2000, 0.0000])
    """
    points = Points(x, dim)
    return points.restore(threshold(points.rows, points.column(radius, "radius"), signed=False))


def project_l1_ball(x: Tensor, radius: Scalar = 1.0, dim: Dim = None) -> Tensor:
    """Project on {u : Σ|uᵢ| ≤ radius}.

    Args:
        x: The points.
        radius: A nonnegative number, or one for each point.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_l1_ball(torch.tensor([3.0, 4.0]), 2.0)
        tensor([0.5000, 1.5000])
    """
    points = Points(x, dim, complex_ok=True)
    return points.restore(threshold(points.rows, points.column(radius, "radius"), signed=True))


def prox_linf(x: Tensor, step: Scalar, dim: Dim = None) -> Tensor:
    """The prox of max|uᵢ|: x − project_l1_ball(x, step).

    Args:
        x: The points.
        step: A nonnegative number, or a tensor that broadcasts.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Returns:
        The minimizers, in the shape and dtype of x.

    Examples:
        >>> tp.functional.prox_linf(torch.tensor([3.0, 4.0]), 1.0)
        tensor([3., 3.])
    """
    points = Points(x, dim, complex_ok=True)
    return points.restore(points.rows - threshold(points.rows, points.column(step, "step"), signed=True))
