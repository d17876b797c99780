"""Solves with a sparse positive semidefinite matrix, by whichever factorization its pattern makes cheaper."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox.linalg._reductions import Map
from torchprox.linalg._ridge import SHIFT, cholesky_solve, sparse_solver

SLOWER = 30  # a multiplication of a sparse factorization, over one of a dense one
PER_ROW = 30_000  # what a sparse factorization spends on each row besides, in multiplications of a dense one
HUB = 10  # a row with more entries than this many times the root of the size is eliminated last


def envelope(matrix: Any) -> np.ndarray:
    """The width of each row in the reverse Cuthill-McKee order. A factorization's fill stays within those."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    matrix, size = matrix.tocsr(), matrix.shape[0]
    kept = np.flatnonzero(np.diff(matrix.indptr) <= HUB * size**0.5)
    widths = np.full(size, float(size - len(kept)))
    if len(kept):
        order = kept[reverse_cuthill_mckee(matrix[kept][:, kept], symmetric_mode=True)]
        entries, reach = matrix[order][:, order].tocoo(), np.zeros(len(kept))
        np.maximum.at(reach, entries.row, entries.row - entries.col)
        widths[: len(kept)] += reach
    return widths


def sparse_cost(matrix: Any) -> float:
    """About that of a sparse factorization, in multiplications of a dense one."""
    return SLOWER * float(np.square(envelope(matrix)).sum()) + PER_ROW * matrix.shape[0]


def dense_cost(size: int) -> float:
    """That of a Cholesky factorization, in multiplications."""
    return size**3 / 5


def host_solver(matrix: Any) -> Map:
    """By a sparse factorization on the host, for vectors on any device."""
    solve = sparse_solver(matrix)
    return lambda r: torch.from_numpy(solve(r.cpu().numpy())).to(r.device)


def solver_of(matrix: Any, device: torch.device) -> Map:
    """For a SciPy matrix or a dense tensor. Its rows may depend on each other."""
    if not isinstance(matrix, Tensor):
        diagonal = matrix.diagonal()
        if matrix.count_nonzero() == np.count_nonzero(diagonal):
            divisors = torch.from_numpy(np.where(diagonal > 0, diagonal, 1.0)).to(device)
            return lambda r: r / divisors
        if sparse_cost(matrix) < dense_cost(len(diagonal)):
            return host_solver(matrix)
        matrix = torch.from_numpy(matrix.toarray()).to(device)
    diagonal = matrix.diagonal()
    factor = torch.linalg.cholesky_ex(matrix + (SHIFT * diagonal + (diagonal == 0)).diag())[0]
    return lambda r: cholesky_solve(factor, r)


def is_full(matrix: Any) -> bool:
    """Whether a SciPy matrix has so many entries that its products are quicker as a dense one."""
    return 4 * matrix.nnz > matrix.shape[0] * matrix.shape[1]


def gram_of(matrix: Any, device: torch.device) -> Any:
    """AAᵀ of a SciPy matrix: a dense tensor if A is about dense in the columns that it uses, and else sparse."""
    counts = np.bincount(matrix.tocsr().indices, minlength=matrix.shape[1]).astype(float)
    if SLOWER * np.square(counts).sum() <= matrix.shape[0] ** 2 * np.count_nonzero(counts):
        return (matrix @ matrix.T).tocsr()
    dense = torch.from_numpy(matrix.tocsr()[:, np.flatnonzero(counts)].toarray()).to(device)
    return dense @ dense.T
