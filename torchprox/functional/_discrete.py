"""Sparse sets with further limits, and sets of levels."""

import math
from typing import Any

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.points import Dim, Points, descending, promote
from torchprox._kernels import on_host
from torchprox.functional._entrywise import check_bounds, project_box
from torchprox.functional._simplex import threshold
from torchprox.functional._sparse import keep_marked, top_mask


def check_sparse_bounds(lower: Scalar | None, upper: Scalar | None) -> tuple[Scalar, Scalar]:
    """The bounds of a box that holds zero."""
    low, high = check_bounds(lower, upper)
    outside = (low > 0) | (high < 0)
    if (on_host(outside) and bool(outside.any())) if isinstance(outside, Tensor) else outside:
        raise ValueError(f"the bounds of a sparse set must allow zero, got lower={lower} and upper={upper}")
    return low, high


def clipping_gains(x: Tensor, clipped: Tensor) -> Tensor:
    """Scores that order the entries by how much nearer to x their clipped value is than zero."""
    return (clipped.detach().abs().sqrt() * (2 * x - clipped).detach().abs().sqrt()).nan_to_num(0.0, math.inf)


def project_sparse_box(x: Tensor, k: int, lower: Scalar | None, upper: Scalar | None, dim: Dim = None) -> Tensor:
    """Project on {lower ≤ u ≤ upper : at most k nonzeros}: clip, and keep the k entries that gain most over zero.

    Args:
        x: The points.
        k: The most nonzeros.
        lower: A number, a tensor that broadcasts, or None for no bound.
        upper: Likewise.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_sparse_box(torch.tensor([3.0, -1.0, 0.5]), 1, -1.0, 2.0)
        tensor([2., 0., 0.])
    """
    k, points = checks.integer(k, "k"), Points(x, dim)
    clipped = points.to_rows(project_box(promote(points.x), *check_sparse_bounds(lower, upper)))
    return points.finish(keep_marked(clipped, top_mask(clipping_gains(points.rows, clipped), k)))


def project_sparse_nonnegative(x: Tensor, k: int, dim: Dim = None) -> Tensor:
    """Project on {u ≥ 0 : at most k nonzeros}.

    Args:
        x: The points.
        k: The most nonzeros.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_sparse_nonnegative(torch.tensor([3.0, -1.0, 0.5]), 2)
        tensor([3.0000, 0.0000, 0.5000])
    """
    return project_sparse_box(x, k, 0.0, None, dim)


def project_sparse_simplex(x: Tensor, k: int, radius: Scalar = 1.0, dim: Dim = None) -> Tensor:
    """Project on the simplex's points with at most k nonzeros: project the k largest entries on the simplex.

    Args:
        x: The points.
        k: The most nonzeros.
        radius: The sum: a number, or one for each point.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_sparse_simplex(torch.tensor([0.5, 0.4, 0.3]), 2)
        tensor([0.5500, 0.4500, 0.0000])
    """
    k, points = checks.integer(k, "k", 1), Points(x, dim)
    values, order = (t[:, :k] for t in descending(points.rows))
    kept = threshold(values, points.column(radius, "radius"), signed=False)
    return points.finish(torch.zeros_like(points.rows).scatter(-1, order, kept))


def check_levels(levels: Any) -> Tensor:
    """The levels of a grid, ascending."""
    levels = checks.array(levels, "levels")
    if levels.ndim != 1 or len(levels) == 0 or (on_host(levels) and not levels.isfinite().all()):
        raise ValueError(f"levels must be a vector of one or more finite numbers, got {levels}")
    return levels.sort().values


def project_grid(x: Tensor, levels: Any) -> Tensor:
    """Move each entry to the nearest of `levels`. A tie goes to the lower one.

    Args:
        x: The points.
        levels: A vector of the allowed values.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_grid(torch.tensor([3.0, -1.0, 0.5]), [-2.0, 0.0, 2.0])
        tensor([ 2., -2.,  0.])
    """
    x = checks.tensor(x)
    work = promote(x)
    levels = check_levels(levels).to(work)
    middles = torch.lerp(levels[:-1], levels[1:], 0.5).detach()
    if torch.onnx.is_in_onnx_export():  # which has no binary search
        nearest = (work[..., None] > middles).sum(-1)
    else:
        nearest = torch.searchsorted(middles, work.detach().reshape(-1).contiguous()).reshape(x.shape)
    return torch.where(work.isnan(), work, levels[nearest]).to(x.dtype)


def check_pair(low: Scalar, high: Scalar) -> tuple[Scalar, Scalar]:
    """The two values of a binary set."""
    low = checks.parameter(low, "low", -math.inf)
    high = checks.parameter(high, "high", -math.inf if isinstance(low, Tensor) else low)
    if isinstance(low, Tensor):
        checks.scalar(high - low, "high − low")
    return low, high


def project_binary(x: Tensor, low: Scalar = 0.0, high: Scalar = 1.0) -> Tensor:
    """Move each entry to the nearer of `low` and `high`. A tie goes to `low`.

    Args:
        x: The points.
        low: The smaller value.
        high: The larger value.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_binary(torch.tensor([3.0, -1.0, 0.5]), -1, 1)
        tensor([ 1., -1.,  1.])
    """
    x = checks.tensor(x)
    low, high = (checks.placed(v, name, x) for v, name in zip(check_pair(low, high), ("low", "high"), strict=True))
    return torch.where(x > (low + high) / 2, high, torch.where(x.isnan(), x, low))


def project_integer(x: Tensor, lower: Scalar | None = None, upper: Scalar | None = None) -> Tensor:
    """Move each entry to the nearest integer within the bounds. A tie goes to the even one.

    Args:
        x: The points.
        lower: A number, or None for no bound.
        upper: Likewise.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_integer(torch.tensor([0.4, 1.6, 7.0]), 0, 3)
        tensor([0., 2., 3.])
    """
    return project_box(checks.tensor(x).round(), _whole(lower, "lower", 1), _whole(upper, "upper", -1))


def _whole(bound: Scalar | None, name: str, sign: int) -> Scalar | None:
    """The nearest whole number within a bound."""
    if isinstance(bound, Tensor) and bound.ndim:
        return sign * (sign * bound).ceil()
    return None if bound in (None, -sign * math.inf) else sign * math.ceil(sign * checks.number(bound, name, -math.inf))
