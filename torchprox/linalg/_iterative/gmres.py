"""Restarted GMRES (Saad and Schultz), for a batch of systems that need not be symmetric."""

import torch
from torch import Tensor

from torchprox._core.iterate import check_deadline
from torchprox._core.points import row_norms
from torchprox.linalg._reductions import Map

BASIS_ENTRIES, SHORTEST_CYCLE = 2**22, 30  # a basis takes 32 MB in float64, unless that leaves it too short to work
BREAKDOWN = 100  # in units of eps, a new direction that is only the rounding of the old ones
STAGNANT = 0.99  # a cycle that leaves this share of the residual is followed by none that does better


def _cycle(apply: Map, residual: Tensor, goal: Tensor, length: int) -> tuple[Tensor, int]:
    """The best correction within at most `length` products, and their number. A row stands still at its `goal`."""
    size, noise = row_norms(residual), BREAKDOWN * torch.finfo(residual.dtype).eps
    basis = residual.new_empty(len(residual), length + 1, residual.shape[1])
    columns: list[Tensor] = []
    going, scale = size > goal, torch.zeros_like(size)
    basis[:, 0] = (residual / size).where(going, 0.0)
    null = torch.ones_like(size)  # the Hessenberg matrix's left null vector, whose length gives the residual
    while len(columns) < length and going.any():
        check_deadline()
        known, image = basis[:, : len(columns) + 1], apply(basis[:, len(columns)].clone())[:, None]
        scale, column = scale.maximum(row_norms(image[:, 0])), torch.zeros_like(null)
        for _ in range(2):  # Gram-Schmidt twice keeps the basis orthogonal
            shares = image @ known.mT
            image, column = image - shares @ known, column + shares[:, 0]
        rest = row_norms(image[:, 0]).where(going, 1.0)
        columns.append(torch.cat([column, rest], 1))
        null = torch.cat([null, (-(null * column).sum(1, keepdim=True) / rest).nan_to_num(0.0, 0.0, 0.0)], 1)
        going = going & (rest > noise * scale) & (size > goal * row_norms(null))
        basis[:, len(columns)] = (image[:, 0] / rest).where(going, 0.0)
    count = len(columns)
    hessenberg = residual.new_zeros(len(residual), count + 1, count)
    for j, column in enumerate(columns):
        hessenberg[:, : j + 2, j] = column
    q, r = torch.linalg.qr(hessenberg)
    singular = r.diagonal(0, 1, 2).abs() <= noise * scale.clamp(max=1.0)
    r.diagonal(0, 1, 2).masked_fill_(singular, 1.0)
    weights = torch.linalg.solve_triangular(r, (size * q[:, 0]).where(~singular, 0.0)[..., None], upper=True)
    return (weights.mT @ basis[:, :count])[:, 0], count


def gmres(apply: Map, b: Tensor, tol: float, max_iter: int) -> tuple[Tensor, Tensor]:
    """The x with apply(x) = b in each row, and a column of the relative residuals. A row with a NaN gets NaN."""
    lost = ~b.isfinite().all(1, keepdim=True)
    x, residual = torch.zeros_like(b), b.where(~lost, 0.0)
    b, first, going = residual, row_norms(residual), ~lost
    length, size = min(b.shape[1], max(BASIS_ENTRIES // max(b.numel(), 1), SHORTEST_CYCLE)), first
    while max_iter > 0:
        going = going & (size > tol * first)
        if not going.any():
            break
        move, count = _cycle(apply, residual.where(going, 0.0), tol * first, length)
        left = b - apply(x + move)
        before, max_iter = size, max_iter - count
        lost = lost | left.isnan().any(1, keepdim=True)
        better = row_norms(left) < size
        x, residual = (x + move).where(better, x), left.where(better, residual)
        size = row_norms(residual)
        going = going & (size < STAGNANT * before)
    return x.masked_fill(lost, torch.nan), (size / first).nan_to_num(0.0).masked_fill(lost, 0.0)
