"""Matrices with equal or fixed entries."""

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.points import Points, as_tensor, promote, widen


def project_symmetric(x: Tensor) -> Tensor:
    """(X + Xᴴ) / 2.

    Args:
        x: Matrices in the last two dims.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_symmetric(torch.tensor([[1.0, 2.0], [4.0, 3.0]]))
        tensor([[1., 3.],
                [3., 3.]])
    """
    points = Points(checks.matrix(x, square=True), (-2, -1), complex_ok=True)
    half = promote(points.x) / 2
    return points.finish(points.to_rows(half + half.mH))


def project_fixed_diagonal(x: Tensor, diagonal: Scalar = 1.0) -> Tensor:
    """Set the diagonal to `diagonal`, a number or a vector.

    Args:
        x: Matrices in the last two dims.
        diagonal: A number or a vector.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_fixed_diagonal(torch.tensor([[1.0, 2.0], [4.0, 3.0]]), 0.0)
        tensor([[0., 2.],
                [4., 0.]])
    """
    points = Points(checks.matrix(x), (-2, -1), complex_ok=True)
    work = promote(points.x)
    old = work.diagonal(dim1=-2, dim2=-1)
    new = as_tensor(checks.broadcast(diagonal, "diagonal", old, signed=True), old) + torch.zeros_like(old)
    on_diagonal = torch.eye(*work.shape[-2:], dtype=torch.bool, device=work.device)
    spread = new[..., None] if work.shape[-2] <= work.shape[-1] else new[..., None, :]
    return points.finish(points.to_rows(torch.where(on_diagonal, spread, work)))


def _average_lines(x: Tensor, across: bool) -> Tensor:
    points = Points(checks.matrix(x), (-2, -1), complex_ok=True)
    if points.rows.numel() == 0:
        return points.unchanged()
    (m, n), rows = points.x.shape[-2:], widen(points.rows)
    down, right, lines = (torch.arange(size, device=rows.device) for size in (m, n, m + n - 1))
    index = (down[:, None] + (right if across else right.flip(0))).reshape(-1)
    counts = torch.minimum(lines + 1, m + n - 1 - lines).clamp(max=min(m, n))
    means = rows.new_zeros(len(rows), m + n - 1).scatter_add(1, index.expand_as(rows), rows) / counts
    return points.finish(means.to(points.rows.dtype).gather(1, index.expand_as(rows)))


def project_hankel(x: Tensor) -> Tensor:
    """Average each antidiagonal.

    Args:
        x: Matrices in the last two dims.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_hankel(torch.tensor([[1.0, 2.0], [4.0, 3.0]]))
        tensor([[1., 3.],
                [3., 3.]])
    """
    return _average_lines(x, True)


def project_toeplitz(x: Tensor) -> Tensor:
    """Average each diagonal.

    Args:
        x: Matrices in the last two dims.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_toeplitz(torch.tensor([[1.0, 2.0], [4.0, 3.0]]))
        tensor([[2., 2.],
                [4., 2.]])
    """
    return _average_lines(x, False)
