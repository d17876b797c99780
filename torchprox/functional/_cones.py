"""The second-order cone, spheres, and balls that are cut or made of groups."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.points import Dim, Points, as_tensor, row_norms, split
from torchprox._kernels import on_host
from torchprox.functional._euclidean import project_l2_ball
from torchprox.functional._simplex import project_l1_ball


def project_second_order_cone(x: Tensor, dim: Dim = None) -> Tensor:
    """Project on {(u, t) : ‖u‖₂ ≤ t}, where t is the point's last entry.

    Args:
        x: The points.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_second_order_cone(torch.tensor([3.0, 4.0, 0.0]))
        tensor([1.5000, 2.0000, 2.5000])
    """
    points = Points(x, dim)
    u, t = points.rows[:, :-1], points.rows[:, -1:]
    length = row_norms(u)
    height = ((length + t) / 2).clamp(min=0)
    edge = torch.cat([u * (height / torch.where(length > 0, length, 1.0)), height], -1)
    return points.finish(torch.where(length <= t, points.rows, edge))


def project_nonnegative_ball(x: Tensor, radius: Scalar = 1.0, dim: Dim = None) -> Tensor:
    """Project on {u ≥ 0 : ‖u‖₂ ≤ radius}.

    Args:
        x: The points.
        radius: A nonnegative number, or one for each point.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_nonnegative_ball(torch.tensor([3.0, -1.0, 4.0]))
        tensor([0.6000, 0.0000, 0.8000])
    """
    return project_l2_ball(checks.tensor(x).clamp(min=0), radius, dim)


def group_factors(norms: Sequence[Tensor], radius: Scalar) -> Sequence[Tensor]:
    """What each group is multiplied by, for the norms in these columns to add up to at most `radius`."""
    joined = torch.cat(list(norms))
    shrunk = project_l1_ball(joined, radius)
    empty = (shrunk == joined).all() + shrunk  # the factor of a group of zeros, which only its gradient sees
    return split(torch.where(joined == 0, empty, shrunk / joined.masked_fill(joined == 0, 1)), list(map(len, norms)))


def share_group_budget(tensors: Sequence[Tensor], radius: Scalar, dim: Dim) -> list[Tensor]:
    """`project_group_l1_ball`, with one radius for the groups of all of the tensors."""
    groups = [Points(x, dim, complex_ok=True) for x in tensors]
    factors = group_factors([row_norms(points.rows) for points in groups], radius)
    return [points.restore(points.rows * factor) for points, factor in zip(groups, factors, strict=True)]


def project_group_l1_ball(x: Tensor, radius: Scalar = 1.0, dim: Dim = -1) -> Tensor:
    """Project on {u : Σ‖group‖₂ ≤ radius}, where a group spans the dims `dim`. The whole tensor is one point.

    Args:
        x: The points.
        radius: The limit on the sum.
        dim: The dims that one group spans.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_group_l1_ball(torch.tensor([[3.0, 4.0], [0.0, 1.0]]), 2.5)
        tensor([[1.5000, 2.0000],
                [0.0000, 0.0000]])
    """
    return share_group_budget([x], radius, dim)[0]


def _on_sphere(points: Points, rows: Tensor, fallback: Tensor, radius: Scalar) -> Tensor:
    """`rows` at length `radius`. A row of zeros takes the axis `fallback`."""
    norms = row_norms(rows)
    if not (on_host(rows) and norms.all()):
        axis = torch.arange(points.size, device=rows.device) == fallback
        rows, norms = torch.where(norms == 0, axis.to(rows.dtype), rows), norms.masked_fill(norms == 0, 1.0)
    return points.restore(rows / norms * points.per_point(radius, "radius"))


def project_sphere(x: Tensor, radius: Scalar = 1.0, dim: Dim = None) -> Tensor:
    """Project on {u : ‖u‖₂ = radius}. Zero goes to the first axis.

    Args:
        x: The points.
        radius: A nonnegative number, or one for each point.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_sphere(torch.tensor([3.0, 4.0]), 10.0)
        tensor([6., 8.])
    """
    points = Points(x, dim, complex_ok=True)
    return _on_sphere(points, points.rows, as_tensor(0, points.rows), radius)


def project_nonnegative_sphere(x: Tensor, radius: Scalar = 1.0, dim: Dim = None) -> Tensor:
    """Project on {u ≥ 0 : ‖u‖₂ = radius}. A point with no positive entry goes to the axis of its largest.

    Args:
        x: The points.
        radius: A nonnegative number, or one for each point.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_nonnegative_sphere(torch.tensor([3.0, -1.0, 4.0]), 10.0)
        tensor([6., 0., 8.])
    """
    points = Points(x, dim)
    if points.size == 0:
        return points.unchanged()
    return _on_sphere(points, points.rows.clamp(min=0), points.rows.argmax(-1, keepdim=True), radius)


def project_complementarity(x: Tensor, dim: int = -1) -> Tensor:
    """Project on {(u, v) ≥ 0 : uᵢvᵢ = 0}, where u and v are the two halves of `dim`. A tie keeps u.

    Args:
        x: The points.
        dim: The dim that holds u and then v.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_complementarity(torch.tensor([3.0, -1.0, 0.5, 2.0]))
        tensor([3., 0., 0., 2.])
    """
    points = Points(x, checks.integer(dim, "dim", -64))
    if points.size % 2:
        raise ValueError(f"x must have an even size in dim {dim}, to hold two halves, got {tuple(points.x.shape)}")
    rows = points.rows.clamp(min=0)
    u, v = rows[:, : points.size // 2], rows[:, points.size // 2 :]
    return points.finish(torch.where(torch.cat([u >= v, u < v], -1), rows, 0.0))
