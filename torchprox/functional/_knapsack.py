"""How a point reaches a box that one hyperplane cuts: by a kernel or in plain torch, and with which gradients."""

import math
from typing import Any

import torch
from torch import Tensor

from torchprox import _kernels
from torchprox._core.checks import Scalar
from torchprox._core.points import Dim, Points, as_tensor, needs_grad, promote, spread_nan, widen
from torchprox._core.private import transformed
from torchprox.functional._entrywise import check_bounds
from torchprox.functional._jacobians import along_face, differentiable, gradient_shapes
from torchprox.linalg._roots import clipped_line, onto_sum

REACH_ROUNDING = 1e-7  # bounds that miss the sum by this share are float32's rounding, and not an empty set
LONGEST_ROW = 1 << 21  # for Triton's kernel, which gives each row one program


def _are_free_to_read(*values: Scalar) -> bool:
    return all(_kernels.on_host(v) for v in values if isinstance(v, Tensor))


def _is_beyond(total: Any, least: Any, most: Any) -> Any:
    return (total < least - REACH_ROUNDING * abs(least)) | (total > most + REACH_ROUNDING * abs(most))


def _reach(rows: Tensor, normal: Scalar, low: Scalar, high: Scalar) -> tuple[Any, Any]:
    """The least and the largest ⟨a, u⟩ within the bounds: numbers if all three are, and otherwise columns."""
    if not any(isinstance(v, Tensor) for v in (normal, low, high)):
        least, most = sorted(rows.shape[1] * normal * v if normal else 0.0 for v in (low, high))  # type: ignore[type-var]
        return least, most
    normal = as_tensor(normal, widen(rows[:0]))
    ends = [(normal * v).detach().nan_to_num(0.0, math.inf, -math.inf) for v in (low, high)]
    least, most = (f(*ends).expand_as(rows).sum(-1, keepdim=True) for f in (torch.minimum, torch.maximum))
    return least, most


def _refuse_an_empty_set(rows: Tensor, normal: Scalar, total: Scalar, low: Scalar, high: Scalar) -> None:
    """Unless that would wait for a device."""
    if _are_free_to_read(normal, total, low, high):
        least, most = _reach(rows, normal, low, high)
        is_beyond = _is_beyond(total, least, most)
        if is_beyond.any() if isinstance(is_beyond, Tensor) else is_beyond:
            least, most = (float(least.max()), float(most.min())) if isinstance(least, Tensor) else (least, most)
            reach = f"between {least:g} and {most:g}"
            raise ValueError(f"the set is empty: within the bounds the sum lies {reach}, and it has to equal {total}")


def _in_torch(rows: Tensor, normal: Scalar, total: Scalar, low: Scalar, high: Scalar) -> Tensor:
    """In the widest type. A row whose set is empty gets NaN, where that could not be refused."""
    u = spread_nan(rows, clipped_line(widen(rows), normal, normal, low, high, total))
    if _are_free_to_read(normal, total, low, high):
        return u
    return u.masked_fill(_is_beyond(total, *_reach(rows, normal, low, high)), math.nan)


def _shapes(rows: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return rows.new_empty(rows.shape), rows.new_empty(rows.shape, dtype=torch.bool)


@_kernels.twin("knapsack.project", _shapes, numba=False)
def _project(rows: Tensor, normal: Tensor, total: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """The projection, and which of its entries lie between the bounds."""
    u = _in_torch(rows, normal, total, low, high)
    return u.to(rows.dtype), (u > low) & (u < high)


@_kernels.twin("knapsack.backward", gradient_shapes, numba=False)
def _backward(grad: Tensor, normal: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    return along_face(grad, normal, free)


class _Clipped(torch.autograd.Function):
    """With gradients to the rows and the totals."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, normal: Any, total: Any, low: Any, high: Any) -> Tensor:
        u, free = _project(rows, normal, total, low, high)
        ctx.number = None if isinstance(normal, Tensor) else normal
        ctx.save_for_backward(free, normal if isinstance(normal, Tensor) else None)
        return u

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        free, normal = ctx.saved_tensors
        of_rows, of_total = differentiable(_backward)(grad, ctx.number if normal is None else normal, free)
        return of_rows, None, of_total if ctx.needs_input_grad[2] else None, None, None


def _by_kernel(rows: Tensor, normal: Scalar, total: Scalar, low: Scalar, high: Scalar) -> Tensor:
    if not needs_grad(normal, low, high):
        return _Clipped.apply(rows, normal, total, low, high)
    # The kernel finds the face, and autograd follows the formula on it.
    work = promote(rows)
    normal, total, low, high = (as_tensor(v, work) for v in (normal, total, low, high))
    u = _project(*(v.detach() for v in (work, normal, total, low, high)))[0]
    return spread_nan(u, onto_sum(work, (u <= low, u >= high), normal, normal, low, high, total))


def onto_knapsack(x: Tensor, a: Scalar, b: Scalar, lower: Scalar | None, upper: Scalar | None, dim: Dim) -> Tensor:
    """`project_box_hyperplane`."""
    points = Points(x, dim, for_kernel=True)
    if points.rows.numel() == 0:
        return points.unchanged()
    has_kernel = _kernels.by_triton(points.rows) and points.size <= LONGEST_ROW and not transformed()
    work = points if has_kernel else Points(widen(points.x), dim)
    normal, total = work.per_entry(a, "a", signed=True), work.per_point(b, "b", signed=True)
    low, high = (work.per_entry(v, "a bound", signed=True) for v in check_bounds(lower, upper))
    _refuse_an_empty_set(work.rows, normal, total, low, high)
    return points.restore((_by_kernel if has_kernel else _in_torch)(work.rows, normal, total, low, high))
