"""Maps that fuse neighbouring entries: monotone fits, total variation, and the sorted ℓ1 norm.

Each is a fit y whose running sums u of x − y stay in [low, high]. Where y steps up u is `low`, and where it steps down
u is `high`. So the steps' places and directions determine y, as a mean over each run.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprox import _kernels
from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.iterate import iterate, outside_graphs
from torchprox._core.points import Dim, Points, as_tensor, descending, needs_grad, promote, widen
from torchprox.linalg._live import as_rows

LONG_ROW, FEW_ROWS = 1 << 14, 32
LONGEST_ROW = 1 << 24  # the kernel counts entries in the rows' own type


def _runs(jumps: Tensor) -> Tensor:
    """The number of each entry's run, given the direction of the jump after each entry."""
    return pad((jumps[:, :-1] != 0).cumsum(-1), (1, 0))


def _fit(rows: Tensor, jumps: Tensor, low: Tensor, high: Tensor) -> Tensor:
    pinned, runs, zeros = (
        torch.where(jumps > 0, low, torch.where(jumps < 0, high, 0.0)),
        _runs(jumps),
        0 * rows.detach(),
    )
    sums = zeros.scatter_add(-1, runs, rows - pinned + pad(pinned[:, :-1], (1, 0)))
    return sums.gather(-1, runs) / zeros.scatter_add(-1, runs, zeros + 1).gather(-1, runs)


def _split_runs(rows: Tensor, low: Tensor, high: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Where the sums leave their bounds the farthest within a run, the fit has a jump. So split there, and repeat."""
    jumps, noise = torch.zeros_like(rows), 8 * torch.finfo(rows.dtype).eps * rows.abs().sum(-1, keepdim=True)
    inner = torch.arange(rows.shape[-1], device=rows.device) < rows.shape[-1] - 1
    while True:
        sums, runs = (rows - _fit(rows, jumps, low, high)).cumsum(-1), _runs(jumps)
        excess = torch.where(inner & (jumps == 0), torch.maximum(low - sums, sums - high), 0.0)
        split = (excess > noise) & (excess == (0 * excess).scatter_reduce(-1, runs, excess, "amax").gather(-1, runs))
        jumps = torch.where(split, (low - sums).sign(), jumps)
        yield jumps, split.sum(-1).to(rows.dtype)


@outside_graphs
def _jumps(rows: Tensor, low: Tensor, high: Tensor) -> Tensor:
    return iterate(_split_runs(rows, low, high), "splitting runs", 0.0, rows.shape[-1] + 10)


def _with_jumps(rows: Tensor, low: Tensor, high: Tensor, jumps: Tensor | None) -> Tensor:
    """The fit as a differentiable function of its arguments. Without `jumps`, they are searched for."""
    wide = widen(rows), widen(low), widen(high)
    jumps = _jumps(*(t.detach() for t in wide)) if jumps is None else jumps
    return _fit(wide[0], jumps, *wide[1:]).where(rows.isfinite().all(-1, keepdim=True), math.nan).to(rows.dtype)


@_kernels.twin("chain.fuse", _kernels.like_rows)
def _fused(rows: Tensor, low: Tensor, high: Tensor) -> Tensor:
    return _with_jumps(rows, low, high, None)


def _has_kernel(rows: Tensor) -> bool:
    """Triton's gives each row one thread, so a few long rows are better off with the steps of plain torch."""
    if _kernels.by_triton(rows):
        return rows.shape[1] <= (LONG_ROW if len(rows) < FEW_ROWS else LONGEST_ROW)
    return _kernels.by_numba(rows)


def fuse(rows: Tensor, low: Any, high: Any) -> Tensor:
    """The fit of each row, for numbers or columns `low` ≤ 0 ≤ `high`. A row that is not finite gives NaN."""
    if rows.numel() == 0:
        return rows.clone()
    if _has_kernel(rows) and not needs_grad(rows, low, high):
        return _fused(rows, low, high)
    work = promote(rows.detach())  # half precision would merge runs that differ
    low, high = (as_tensor(limit, work).expand(len(rows), 1) for limit in (low, high))
    jumps = pad(_fused(work, low.detach(), high.detach()).diff(), (0, 1)) if _has_kernel(rows) else None
    return _with_jumps(rows, low, high, jumps)


def project_monotone(x: Tensor, increasing: bool = True, dim: Dim = None) -> Tensor:
    """Project on {u₁ ≤ u₂ ≤ …}, or on the reverse order: isotonic regression.

    Args:
        x: The points.
        increasing: If False, the entries must not rise.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_monotone(torch.tensor([1.0, 3.0, 2.0]))
        tensor([1.0000, 2.5000, 2.5000])
    """
    points = Points(x, dim, for_kernel=True)
    return points.restore(fuse(points.rows, 0.0, math.inf) if increasing else fuse(points.rows, -math.inf, 0.0))


def prox_total_variation(x: Tensor, step: Scalar, dim: Dim = None) -> Tensor:
    """The prox of Σ|uᵢ₊₁ − uᵢ|, exactly. A point of several dims is read in row-major order.

    Args:
        x: The points.
        step: A nonnegative number, or a tensor that broadcasts.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Returns:
        The minimizers, in the shape and dtype of x.

    Examples:
        >>> tp.functional.prox_total_variation(torch.tensor([0.0, 0.0, 4.0, 4.0]), 1.0)
        tensor([0.5000, 0.5000, 3.5000, 3.5000])
    """
    points = Points(x, dim, for_kernel=True)
    step = points.per_point(step, "step")
    return points.restore(fuse(points.rows, -step, step))


def check_weights(weights: Any, size: int | None = None) -> Tensor:
    """The weights of a sorted ℓ1 norm."""
    weights = checks.scalar(checks.array(weights, "weights"), "weights")
    assert isinstance(weights, Tensor)
    if weights.ndim < 1 or size not in (None, weights.shape[-1]):
        raise ValueError(f"weights must be a vector with one for each entry of a point, got {tuple(weights.shape)}")
    if _kernels.on_host(weights) and (weights.diff() > 0).any():
        raise ValueError("weights must not increase: the first goes with the largest magnitude")
    return weights


def _shrink_sorted(rows: Tensor, step: Scalar, weights: Tensor) -> Tensor:
    work = promote(rows)
    sizes, order = descending(work.abs())
    shrunk = fuse(sizes - step * weights, -math.inf, 0.0).clamp(min=0)
    return (work.sgn() * torch.zeros_like(shrunk).scatter(-1, order, shrunk)).to(rows.dtype)


@_kernels.twin("chain.sorted_l1", _kernels.like_rows, numba=False)
def _sorted_l1(rows: Tensor, step: Tensor, weights: Tensor) -> Tensor:
    return _shrink_sorted(rows, step, weights)


def prox_sorted_l1(x: Tensor, step: Scalar, weights: Any, dim: Dim = None) -> Tensor:
    """The prox of Σ weightsᵢ |u|₍ᵢ₎, with the magnitudes in descending order (SLOPE, or OWL).

    Args:
        x: The points.
        step: A nonnegative number, or a tensor that broadcasts.
        weights: A vector that does not increase, with one for each entry, or a batch of them.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Returns:
        The minimizers, in the shape and dtype of x.

    Examples:
        >>> tp.functional.prox_sorted_l1(torch.tensor([3.0, -1.0, 0.5]), 1.0, [2.0, 0.5, 0.5])
        tensor([ 1.0000, -0.5000, -0.0000])
    """
    points = Points(x, dim, complex_ok=True, for_kernel=True)
    rows, step = points.rows, points.per_point(step, "step")
    weights = as_rows(check_weights(weights, points.size), points.batch_shape, promote(rows.real[:0]))
    is_fused = _kernels.by_triton(rows) and _has_kernel(rows) and not needs_grad(rows, step, weights)
    shrink: Any = _sorted_l1 if is_fused else _shrink_sorted
    return points.restore(shrink(rows, step, weights))
