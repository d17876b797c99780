"""The simplex, the ℓ1 ball and the ℓ∞ prox: one threshold serves all three."""

import math
from typing import Any

import torch
from torch import Tensor

from torchprox import _kernels
from torchprox._core.checks import Scalar
from torchprox._core.points import Dim, Points, as_tensor, needs_grad, promote, widen
from torchprox.functional._entrywise import with_magnitudes
from torchprox.functional._jacobians import along_face, differentiable, gradient_shapes

SHARES = 64  # of a row, whose maxima have a threshold near that of a sparse result


def _shift_by_sorting(below: Tensor, radius: Tensor) -> Tensor:
    """θ − top, for rows with their top at zero."""
    counts = torch.arange(1, below.shape[-1] + 1, device=below.device)
    sums = widen(below.sort(-1, descending=True).values).cumsum(-1)
    return ((sums - radius) / counts).amax(-1, keepdim=True).to(below.dtype)


def _newton_step(kept: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
    """The move of θ toward the root of Σ max(x − θ, 0) − radius, and the size of the support. `kept` is used up."""
    mass, support = kept.sum(-1, keepdim=True), kept.sign_().sum(-1, keepdim=True)
    return (mass - radius) / support.clamp(min=1), support


def _shift_by_newton(below: Tensor, radius: Tensor) -> Tensor:
    """The same several times sooner, but it reads values back.

    From a lower bound on θ no step overshoots, so the support shrinks until it is right (Michelot).
    """
    width, scratch = below.shape[-1], torch.empty_like(below)
    shares = min(width, SHARES)
    tops = below[:, : width // shares * shares].unflatten(1, (-1, shares)).amax(1)
    shift, least = _shift_by_sorting(tops, radius).maximum(-radius), torch.full_like(radius, math.inf)
    while True:
        move, support = _newton_step(torch.sub(below, shift, out=scratch).relu_(), radius)
        if not (support < least).any():
            return shift + move
        shift, least = shift + move, least.minimum(support)


def _in_torch(rows: Tensor, radius: Tensor, signed: bool) -> tuple[Tensor, Tensor]:
    """The projection, and a column that marks the rows inside the ball."""
    values = promote(rows.abs() if signed else rows)
    top = values.amax(-1, keepdim=True)
    find_shift = _shift_by_newton if _kernels.on_host(rows) and _kernels.on_host(radius) else _shift_by_sorting
    below = values - top
    excess = below - find_shift(below, radius)
    drift = _newton_step(excess.clamp(min=0), radius)[0]  # one more step removes the shift's rounding
    result = (excess - drift).clamp(min=0).to(rows.dtype)
    if not signed:
        return result, torch.zeros_like(top, dtype=torch.bool)
    is_inside = (values.sum(-1, keepdim=True) <= radius) & (top < math.inf)
    return torch.where(is_inside, rows, torch.where(rows < 0, -result, result)), is_inside & (radius > 0)


def _shapes(rows: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return rows.new_empty(rows.shape), rows.new_empty(len(rows), 1, dtype=torch.bool)


_project = _kernels.twin("simplex.project", _shapes)(_in_torch)


@_kernels.twin("simplex.backward", gradient_shapes)
def _backward(grad: Tensor, output: Tensor, inside: Tensor) -> tuple[Tensor, Tensor]:
    """On the support the Jacobian is I − ssᵀ/|s|², with s the signs. Inside the ball it is I."""
    factor = (~inside).to(output).masked_fill(output[:, :1].isnan(), math.nan)  # `sign` would turn NaN into 0
    return along_face(grad, output.sign() * factor, (output != 0) | inside)


class _Threshold(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(rows: Tensor, radius: Any, signed: bool) -> tuple[Tensor, Tensor]:
        return _project(rows, radius, signed)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Tensor, Tensor]) -> None:
        ctx.save_for_backward(*output)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, _: Any) -> Any:
        if grad is None:
            return None, None, None
        output, inside = ctx.saved_tensors
        of_rows, of_radius = differentiable(_backward)(grad, output.detach(), inside)
        return of_rows, of_radius if ctx.needs_input_grad[1] else None, None


def threshold(rows: Tensor, radius: Scalar, *, signed: bool) -> Tensor:
    """Project rows on the simplex, or if `signed` on the ℓ1 ball. `radius` is a number or a column."""
    if rows.numel() == 0:
        return rows.clone()
    if rows.is_complex():
        size = rows.abs()
        shrunk = threshold(size, radius, signed=True)
        return torch.where((shrunk == size).all(-1, keepdim=True), rows, with_magnitudes(rows, shrunk))
    if _kernels.is_exporting():
        return _in_torch(rows, as_tensor(radius, promote(rows)), signed)[0]
    project = _Threshold.apply if needs_grad(rows, radius) or not _kernels.is_plain(rows) else _Threshold.forward
    return project(rows, radius, signed)[0]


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
    points = Points(x, dim, for_kernel=True)
    return points.restore(threshold(points.rows, points.per_point(radius, "radius"), signed=False))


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
    points = Points(x, dim, complex_ok=True, for_kernel=True)
    return points.restore(threshold(points.rows, points.per_point(radius, "radius"), signed=True))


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
    return points.restore(points.rows - threshold(points.rows, points.per_point(step, "step"), signed=True))
