"""Scales for the rows and the columns of a matrix, and the rows that depend on others once it is scaled."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox.linalg._maps import LinearMap, as_map

ROUNDS = 6  # each halves the orders of magnitude between the norms
DEPENDENT = 8  # in units of the data's eps, the distance of a unit row from the others' span that rounding explains
LEAST_DISTANCE = 1e-13  # and the distance that the decomposition's own rounding explains
INDEPENDENT = 1e-10  # the least distance of a unit column from the span of the others
PEELINGS, MOST_PRODUCTS = 20, 1e10  # rounds in which lone columns are taken out, and the work of a QR of the rest
MOST_ENTRIES = 2e7  # of a matrix that is decomposed to find such rows


def entrywise_power(matrix: LinearMap, power: float) -> LinearMap:
    """|A| to this power, entry by entry, for a stored matrix."""
    stored = abs(matrix.sparse).power(power) if matrix.dense is None else matrix.dense.abs() ** power
    return as_map(stored, device=matrix.device)


def _inverse(values: Tensor) -> Tensor:
    return values.reciprocal().where(values > 0, 1.0)


def _largest_entries(sizes: Any) -> Callable[[Tensor, Tensor, int], Tensor]:
    """From factors for the rows and the columns to the largest scaled entry along a dim."""
    if isinstance(sizes, Tensor):
        padded = torch.nn.functional.pad  # a matrix may have no rows
        return lambda rows, columns, dim: padded(sizes * rows[:, None] * columns, (0, dim, 0, 1 - dim)).amax(dim)
    entries = sizes.sparse.tocoo()
    row, column, values = (
        torch.from_numpy(v).to(sizes.device)
        for v in (entries.row.astype(np.int64), entries.col.astype(np.int64), entries.data)
    )

    def largest(rows: Tensor, columns: Tensor, dim: int) -> Tensor:
        like, index = (rows, row) if dim else (columns, column)
        return torch.zeros_like(like).scatter_reduce_(0, index, values * rows[row] * columns[column], "amax")

    return largest


def ruiz(
    sizes: Any, start: Tensor, pooled: Callable[[Tensor], Tensor] = lambda sizes: sizes, counted: Any = 1.0
) -> tuple[Tensor, Tensor]:
    """Ruiz's factors for the rows and the columns of a matrix, from its entries' sizes, as a tensor or a sparse map.

    They bring the largest entry of each column near that of the others, and give each row unit length. Those of the
    columns begin at `start`. `pooled` evens out rows that cannot be scaled apart. Only `counted` rows move a column.
    """
    columns, largest, ones = start, _largest_entries(sizes), start.new_ones(sizes.shape[0])
    for _ in range(ROUNDS):
        rows = counted * _inverse(pooled(largest(ones, columns, 1)))
        columns = columns * _inverse(largest(rows, columns, 0)).sqrt()
    squares = sizes.square() if isinstance(sizes, Tensor) else entrywise_power(sizes, 2)
    return _inverse(pooled(squares @ columns.square())).sqrt(), columns


def equilibrate(matrix: LinearMap) -> tuple[Tensor, Tensor]:
    """`ruiz` for a stored matrix."""
    sizes = entrywise_power(matrix, 1) if matrix.dense is None else matrix.dense.abs()
    return ruiz(sizes, matrix.zeros(matrix.shape[1]) + 1)


def columns_of(matrix: LinearMap, index: Tensor, factors: Tensor) -> LinearMap:
    """The columns `index` of a stored matrix, times `factors`."""
    if matrix.dense is not None:
        return as_map(matrix.dense[:, index] * factors)
    return as_map(matrix.sparse[:, index.cpu().numpy()].multiply(factors.cpu().numpy()[None]), device=matrix.device)


def rows_of(matrix: LinearMap, mask: Tensor) -> LinearMap:
    """The rows of a stored matrix that `mask` marks."""
    return as_map(
        matrix.sparse[mask.cpu().numpy()] if matrix.dense is None else matrix.dense[mask], device=matrix.device
    )


def redundant_rows(matrix: LinearMap, b: Tensor, dtype: torch.dtype) -> Tensor:
    """A mask of the equations of Ax = b that follow from the others, to within the rounding of data in `dtype`.

    Rounding turns a repeated equation into a slightly different one, and the two together into a constraint that nobody
    meant. None is marked in a matrix that is not stored, or is too large to decompose.
    """
    from scipy.linalg import qr

    mask, (m, n) = torch.zeros_like(b, dtype=torch.bool), matrix.shape
    if (matrix.dense is None and matrix.sparse is None) or not 0 < m * n <= MOST_ENTRIES:
        return mask
    whole = as_map(torch.cat([matrix.to_dense(), b[:, None]], 1))
    scaled = as_map(whole.to_dense() * equilibrate(whole)[1])
    triangle, order = qr(scaled.scaled(1 / scaled.row_norms()).to_dense().T.cpu().numpy(), mode="r", pivoting=True)
    rank = int((abs(triangle.diagonal()) > max(DEPENDENT * torch.finfo(dtype).eps, LEAST_DISTANCE)).sum())
    return mask.index_fill(0, torch.from_numpy(order[max(rank, 1) :]).to(b.device, torch.long), True)


def _links(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of each nonzero of a tensor or a sparse map."""
    return matrix.sparse.nonzero() if isinstance(matrix, LinearMap) else (matrix != 0).numpy(force=True).nonzero()


def components(matrix: Any, coupling: Any, leaders: Tensor) -> tuple[int, Tensor]:
    """How many independent parts a matrix has, and the part of each column and then of each row.

    A square `coupling`, or None, also links columns. Each row is linked to the row that `leaders` has for it.
    """
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    (m, n), (rows, columns) = matrix.shape, _links(matrix)
    pairs = [(columns, rows + n), (np.arange(m) + n, leaders.numpy(force=True) + n)]
    ends = np.concatenate(pairs if coupling is None else [*pairs, _links(coupling)], 1)
    count, labels = connected_components(sparse.coo_array((np.ones(ends.shape[1], bool), ends), (m + n, m + n)), False)
    return count, torch.from_numpy(labels).to(leaders.device, torch.long)


def dependent_columns(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """The columns of a SciPy matrix that follow from the others, and a null vector for each, in rows.

    A column that is alone in some row depends on no other. What is left once those are gone gets a QR decomposition
    with pivoting, unless it is too large, in which case no column is named.
    """
    from scipy.linalg import qr, solve_triangular

    pattern, left = (matrix != 0).astype(np.float64), np.ones(matrix.shape[1], bool)
    for _ in range(PEELINGS):
        alone = left & (pattern.T @ (pattern @ left == 1) > 0)
        left &= ~alone
        if not alone.any():
            break
    at, block = np.flatnonzero(left), matrix[np.flatnonzero(pattern @ left)][:, np.flatnonzero(left)]
    if (
        not len(at)
        or max(block.shape[0], 1) * len(at) * min(block.shape) > MOST_PRODUCTS
        or len(at) ** 2 > MOST_ENTRIES
    ):
        return at[:0], np.zeros((0, len(left)))
    dense = np.vstack([block.toarray(), np.zeros(len(at))])
    rows, columns = (factors.numpy() for factors in equilibrate(as_map(dense)))
    triangle, order = qr(dense * rows[:, None] * columns, mode="r", pivoting=True)
    rank = int((abs(triangle.diagonal()) > INDEPENDENT).sum())
    shares = solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:]) if rank else triangle[:0]
    vectors = np.zeros((len(at) - rank, len(left)))
    vectors[:, at[order]] = np.hstack([-np.where(abs(shares) > INDEPENDENT, shares, 0.0).T, np.eye(len(vectors))])
    vectors[:, at] *= columns
    return at[order[rank:]], vectors
