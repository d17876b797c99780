"""Matrices with equal or fixed entries."""

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.points import Points, as_tensor, promote, widen


def project_symmetric(x: Tensor) -> Tensor:
    """(X + Xᴴ) / 2."""
    points = Points(checks.matrix(x, square=True), (-2, -1), complex_ok=True)
    half = promote(points.x) / 2
    return points.finish(points.to_rows(half + half.mH))


def project_fixed_diagonal(x: Tensor, diagonal: Scalar = 1.0) -> Tensor:
    """Set the diagonal to `diagonal`, a number or a vector."""
    points = Points(checks.matrix(x), (-2, -1), complex_ok=True)
    work = promote(points.x)
    old = work.diagonal(dim1=-2, dim2=-1)
    new = as_tensor(checks.broadcast(diagonal, "diagonal", old, signed=True), old) + torch.zeros_like(old)
    return points.finish(points.to_rows(work.diagonal_scatter(new, dim1=-2, dim2=-1)))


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
    """Average each antidiagonal."""
    return _average_lines(x, True)


def project_toeplitz(x: Tensor) -> Tensor:
    """Average each diagonal."""
    return _average_lines(x, False)
