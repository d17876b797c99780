"""Block updates of matrix factorizations."""

import numpy as np
from numpy import ndarray as Array

from torchprox._kernels.cpu._runtime import REORDER, in_chunks, kernel

TINY = 1e-30  # the diagonal of a component that has died
TILE = 64  # columns that go through their sweeps together, in the first-level cache


@kernel(REORDER)
def _sweep_columns(gram: Array, right: Array, x: Array, sweeps: int, start: int, stop: int, out: Array) -> None:
    rank, zero = len(gram), x.dtype.type(0)
    tile, total = np.zeros((rank, TILE), x.dtype), np.zeros(TILE, x.dtype)
    for first in range(start, stop, TILE):
        width = min(TILE, stop - first)
        tile[:, :width] = x[:, first : first + width]
        for _ in range(sweeps):
            for k in range(rank):
                total[:width] = right[k, first : first + width]
                for j in range(0, rank - 3, 4):
                    a, b, c, d = gram[k, j], gram[k, j + 1], gram[k, j + 2], gram[k, j + 3]
                    for t in range(TILE):
                        total[t] -= a * tile[j, t] + b * tile[j + 1, t] + c * tile[j + 2, t] + d * tile[j + 3, t]
                for j in range(rank - rank % 4, rank):
                    for t in range(TILE):
                        total[t] -= gram[k, j] * tile[j, t]
                inverse = x.dtype.type(1 / max(gram[k, k], TINY))
                for t in range(width):
                    tile[k, t] = max(tile[k, t] + total[t] * inverse, zero)
        out[:, first : first + width] = tile[:, :width]


def coordinate_sweeps(gram: Array, right: Array, x: Array, sweeps: int) -> Array:
    """Coordinate descent on min xᵀ gram x / 2 − rightᵀx over x ≥ 0, for each column."""
    out = np.empty_like(x)
    in_chunks(lambda s: _sweep_columns(gram, right, x, sweeps, s.start, s.stop, out), x.shape[1], gram.size // 4)
    return out


@kernel(REORDER)
def _ridge_rows(
    indptr: Array,
    indices: Array,
    values: Array,
    other: Array,
    ridge: Array,
    old: Array,
    start: int,
    stop: int,
    out: Array,
) -> tuple[float, float]:
    width, error, gain = other.shape[1], 0.0, 0.0
    gram, slope, packed = np.empty((width, width)), np.empty(width), np.empty((width + 1, 128))
    for i in range(start, stop):
        gram[:] = 0
        for a in range(width):
            gram[a, a], slope[a] = ridge[a], -ridge[a] * old[i, a]
        for first in range(indptr[i], indptr[i + 1], 128):
            count = min(128, indptr[i + 1] - first)
            for p in range(count):
                j, residual = indices[first + p], values[first + p]
                for a in range(width):
                    packed[a, p] = other[j, a]
                    residual -= other[j, a] * old[i, a]
                packed[width, p], error = residual, error + residual * residual
                if count < 16:
                    for a in range(width):
                        slope[a] += residual * other[j, a]
                        for b in range(a + 1):
                            gram[a, b] += other[j, a] * other[j, b]
            for a in range(width + 1 if count >= 16 else 0):
                for b in range(min(a + 1, width)):
                    total = 0.0
                    for p in range(count):
                        total += packed[a, p] * packed[b, p]
                    if a < width:
                        gram[a, b] += total
                    else:
                        slope[b] += total
        for a in range(width):  # Cholesky's factor, with the inverse of its diagonal, and the forward solve
            for b in range(a + 1):
                total = gram[a, b]
                for c in range(b):
                    total -= gram[a, c] * gram[b, c]
                gram[a, b] = total * gram[b, b] if b < a else 1 / np.sqrt(max(total, ridge[a]))
            for c in range(a):
                slope[a] -= gram[a, c] * slope[c]
            slope[a] *= gram[a, a]
            gain += slope[a] ** 2
        for a in range(width - 1, -1, -1):
            slope[a] *= gram[a, a]
            for c in range(a):
                slope[c] -= gram[a, c] * slope[a]
            out[i, a] = old[i, a] + slope[a]
    return error, gain


def ridge_rows(
    indptr: Array, indices: Array, values: Array, other: Array, ridge: Array, old: Array
) -> tuple[Array, float, float]:
    """Each row's ridge regression on the rows of `other` that it names, the squared error of `old`, and the gain."""
    out, cost = np.empty_like(old), (1 + len(values) // len(old)) * old.shape[1]
    parts = in_chunks(
        lambda s: _ridge_rows(indptr, indices, values, other, ridge, old, s.start, s.stop, out), len(old), cost
    )
    return out, sum(part[0] for part in parts), sum(part[1] for part in parts)
