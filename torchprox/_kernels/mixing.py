"""Row sweeps for min ⟨C, VVᵀ⟩ over unit rows, with C in CSR form and no diagonal, and the products that certify them.

The sweep is the Mixing method of Wang, Chang and Kolter, over-relaxed.
"""

import numpy as np
from numpy import ndarray as Array

from torchprox._kernels._runtime import REORDER, in_chunks, kernel
from torchprox._kernels._vectors import LANES, blend, prefetch, row_product

CACHED = 1 << 21  # a factor with more entries than this does not stay in the cache


@kernel()
def _fetch(v: Array, indptr: Array, indices: Array, i: int) -> None:
    for p in range(indptr[i], indptr[i + 1]):
        for column in range(0, v.shape[1], LANES):
            prefetch(v, np.int64(indices[p]) * v.shape[1] + column)


@kernel(REORDER)
def sweep(indptr: Array, indices: Array, data: Array, v: Array, omega: float, count: int) -> Array:
    """`count` passes of vᵢ ← normalize(ω uᵢ + (1 − ω) vᵢ), uᵢ = −normalize(Σⱼ Cᵢⱼ vⱼ), in place.

    Returns for each pass Σ ‖Σⱼ Cᵢⱼ vⱼ‖ ‖uᵢ − vᵢ‖², the fall in the objective that ω = 1 would have made.
    """
    n, real = len(v), v.dtype.type
    g, gains = np.empty((1, v.shape[1]), v.dtype), np.zeros(count)
    for k in range(count):
        gain = 0.0
        for i in range(n):
            if v.size > CACHED and i + 4 < n:
                _fetch(v, indptr, indices, i + 4)
            size = np.sqrt(row_product(g, v, indices, data, indptr[i], indptr[i + 1]))
            if size > 1e-15:
                moved = blend(g, 0, real(-1) / size, g, 0, -1.0, v, i)
                length = np.sqrt(blend(g, 0, omega, g, 0, 1.0, v, i))
                blend(v, i, real(1) / length, g, 0, 0.0, g, 0)
                gain += size * moved
        gains[k] = gain
    return gains


@kernel(REORDER)
def _row_values(indptr: Array, indices: Array, data: Array, v: Array, start: int, out: Array) -> None:
    for i in range(start, start + out.size):
        if v.size > CACHED and i + 4 < len(v):
            _fetch(v, indptr, indices, i + 4)
        total = 0.0
        for p in range(indptr[i], indptr[i + 1]):
            j, product = np.uint64(indices[p]), v.dtype.type(0)
            for c in range(v.shape[1]):
                product += v[i, c] * v[j, c]
            total += data[p] * product
        out[i - start] = total


def row_values(indptr: Array, indices: Array, data: Array, v: Array) -> Array:
    """diag(C VVᵀ), summed in float64."""
    out = np.empty(len(v))
    in_chunks(lambda s: _row_values(indptr, indices, data, v, s.start, out[s]), len(v), 1 + len(data) // len(v))
    return out


@kernel(REORDER)
def _lanczos_rows(
    indptr: Array, indices: Array, data: Array, diagonal: Array, v: Array, w: Array, beta: float, start: int, stop: int
) -> float:
    alpha = 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        total = diagonal[i] * v[i] - beta * w[i]
        p, end = np.uint64(indptr[i]), np.uint64(indptr[i + np.uint64(1)])
        while p < end:
            total += data[p] * v[np.uint32(indices[p])]
            p += np.uint64(1)
        w[i] = total
        alpha += total * v[i]
    return alpha


@kernel(REORDER)
def _normalize(v: Array, w: Array, alpha: float) -> float:
    size = 0.0
    for i in range(v.size):
        w[i] -= alpha * v[i]
        size += w[i] * w[i]
    w *= 1 / max(np.sqrt(size), 1e-300)
    return np.sqrt(size)


def lanczos(
    indptr: Array, indices: Array, data: Array, diagonal: Array, v: Array, before: Array, beta: float, steps: int
) -> tuple[Array, Array, Array]:
    """The Lanczos recurrence for C + diag(diagonal): the two last vectors, and the αs and βs as two rows."""
    coefficients, n = np.empty((2, steps)), len(v)

    def rows(part: slice) -> float:
        return _lanczos_rows(indptr, indices, data, diagonal, v, before, beta, part.start, part.stop)

    for k in range(steps):
        alpha = sum(in_chunks(rows, n, 1 + len(data) // n)) if len(data) > CACHED else rows(slice(0, n))
        beta = _normalize(v, before, alpha)
        v, before = before, v
        coefficients[0, k], coefficients[1, k] = alpha, beta
    return v, before, coefficients
