"""Maps that rescale a point by a function of its Euclidean norm."""

import torch
from torch import Tensor

from torchprox._core.checks import Scalar
from torchprox._core.points import Dim, Points, fits_a_tile, needs_grad, row_norms
from torchprox._kernels import launch


def _ball_factor(rows: Tensor, radius: Scalar) -> Tensor:
    """min(1, radius / ‖row‖), with a finite gradient at zero."""
    norms = row_norms(rows)
    inside = norms <= radius
    factor = torch.where(inside, 1.0, radius / torch.where(inside, 1.0, norms))
    return factor * (radius > 0)


def _into_ball(rows: Tensor, radius: Scalar) -> Tensor:
    return rows * _ball_factor(rows, radius)


def project_l2_ball(x: Tensor, radius: Scalar = 1.0, dim: Dim = None) -> Tensor:
    """x min(1, radius / ‖x‖₂).

    Args:
        x: The points.
        radius: A nonnegative number, or one for each point.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_l2_ball(torch.tensor([3.0, 4.0]))
        tensor([0.6000, 0.8000])
    """
    points = Points(x, dim, complex_ok=True)
    rows, radius = points.rows, points.per_point(radius, "radius")
    found = launch("norms.project", _into_ball, rows, radius) if fits_a_tile(rows) and not needs_grad(radius) else None
    return points.restore(_into_ball(rows, radius) if found is None else found)


def prox_l2(x: Tensor, step: Scalar, dim: Dim = None) -> Tensor:
    """The prox of ‖u‖₂: x max(0, 1 − step / ‖x‖₂). Given `dim`, that of the group lasso with those dims as a group.

    Args:
        x: The points.
        step: A nonnegative number, or a tensor that broadcasts.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Returns:
        The minimizers, in the shape and dtype of x.

    Examples:
        >>> tp.functional.prox_l2(torch.tensor([3.0, 4.0]), 1.0)
        tensor([2.4000, 3.2000])
    """
    points = Points(x, dim, complex_ok=True)
    return points.restore(points.rows * (1 - _ball_factor(points.rows, points.per_point(step, "step"))))
