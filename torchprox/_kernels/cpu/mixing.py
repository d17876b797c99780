"""Row sweeps for min ⟨C, VVᵀ⟩ over unit rows, with C in CSR form and no diagonal, and the products that certify them.

The sweep is the Mixing method of Wang, Chang and Kolter, over-relaxed.
"""

from typing import Any

import numpy as np
from numpy import ndarray as Array

from torchprox._kernels.cpu._runtime import GRAIN, REORDER, in_chunks, kernel
from torchprox._kernels.cpu._vectors import LANES, blend, prefetch, row_product_in

NO_FIELD = 1e-15  # a row whose neighbours cancel to this has no best direction, and stays
TINY = 1e-300  # keeps a division finite once Lanczos has exhausted the space
CACHED = 1 << 21  # a factor with more entries than this does not stay in the cache
BAND = 1 << 16

_row_product: Any = row_product_in(LANES)


@kernel()
def _fetch(v: Array, indptr: Array, indices: Array, i: int) -> None:
    """Ask for row i and its neighbours."""
    for p in range(indptr[i] - 1, indptr[i + 1]):
        row = i if p < indptr[i] else np.int64(indices[p])
        for column in range(0, v.shape[1], LANES):
            prefetch(v, row * v.shape[1] + column)


@kernel()
def colours(indptr: Array, indices: Array) -> Array:
    """A greedy colouring, in which no two neighbours are alike."""
    n = indptr.size - 1
    found, barred_for = np.full(n, n), np.full(n + 1, -1)
    for i in range(n):
        for p in range(indptr[i], indptr[i + 1]):
            barred_for[found[indices[p]]] = i
        found[i] = 0
        while barred_for[found[i]] == i:
            found[i] += 1
    return found


def stages(indptr: Array, indices: Array, width: int) -> list[Array]:
    """The rows in the order of a sweep. A large factor has several stages, each of rows that share no edge."""
    if (len(indptr) - 1) * width <= CACHED:
        return [np.arange(len(indptr) - 1)]
    found = colours(indptr, indices)
    return np.split(np.argsort(found, kind="stable"), np.cumsum(np.bincount(found))[:-1])


@kernel(REORDER)
def _sweep_rows(indptr: Array, indices: Array, data: Array, v: Array, rows: Array, omega: float, count: int) -> Array:
    g, gains, real = np.empty((1, v.shape[1]), v.dtype), np.zeros(count), v.dtype.type
    for k in range(count):
        gain = 0.0
        for at, i in enumerate(rows):
            if v.size > CACHED and at + 4 < rows.size:
                _fetch(v, indptr, indices, rows[at + 4])
            size = np.sqrt(_row_product(g, 0, v, indices, data, indptr[i], indptr[i + 1]))
            if size > NO_FIELD:
                moved: float = blend(g, 0, real(-1) / size, g, 0, -1.0, v, i)
                length = np.sqrt(blend(g, 0, omega, g, 0, 1.0, v, i))
                blend(v, i, real(1) / length, g, 0, 0.0, g, 0)
                gain += size * moved
        gains[k] = gain
    return gains


def sweep(indptr: Array, indices: Array, data: Array, v: Array, order: list[Array], omega: float, count: int) -> Array:
    """`count` passes of vᵢ ← normalize(ω uᵢ + (1 − ω) vᵢ), uᵢ = −normalize(Σⱼ Cᵢⱼ vⱼ), in place, by `stages`.

    Returns for each pass Σ ‖Σⱼ Cᵢⱼ vⱼ‖ ‖uᵢ − vᵢ‖², the fall in the objective that ω = 1 would have made.
    """
    if len(order) == 1:
        return _sweep_rows(indptr, indices, data, v, order[0], omega, count)

    def stage(rows: Array) -> float:
        def work(part: slice) -> float:
            return _sweep_rows(indptr, indices, data, v, rows[part], omega, 1)[0]

        return sum(in_chunks(work, len(rows), v.shape[1] * (1 + len(data) // len(v))))

    return np.array([sum(map(stage, order)) for _ in range(count)])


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
def _lanczos_band(
    rows: Array, columns: Array, data: Array, first: int, diagonal: Array, v: Array, before: Array, beta: float
) -> float:
    w, own, shift = before[first : first + BAND], v[first : first + BAND], diagonal[first : first + BAND]
    for i in range(w.size):
        w[i] = shift[i] * own[i] - beta * w[i]
    for p in range(data.size):
        w[rows[p]] += data[p] * v[columns[p]]
    alpha = 0.0
    for i in range(w.size):
        alpha += w[i] * own[i]
    return alpha


@kernel(REORDER)
def _normalize(v: Array, w: Array, alpha: float) -> float:
    size = 0.0
    for i in range(v.size):
        w[i] -= alpha * v[i]
        size += w[i] * w[i]
    w *= 1 / max(np.sqrt(size), TINY)
    return np.sqrt(size)


def bands(matrix: Any) -> list[tuple[Array, Array, Array, int]]:
    """A SciPy matrix in bands of rows, each ordered by column: its rows, columns, entries and first row.

    A product then reads the vector in order, and writes within a stretch that stays in the cache.
    """
    found, columns = [], np.arange(matrix.shape[1], dtype=np.uint32)
    for first in range(0, matrix.shape[0], BAND):
        band = (matrix[first : first + BAND] if matrix.shape[0] > BAND else matrix).tocsc()
        found.append((band.indices.astype(np.uint16), columns.repeat(np.diff(band.indptr)), band.data, first))
    return found


def lanczos(
    matrix: list[tuple[Array, Array, Array, int]], diagonal: Array, v: Array, before: Array, beta: float, steps: int
) -> tuple[Array, Array, Array]:
    """The Lanczos recurrence for the `bands` + diag(diagonal): the two last vectors, and the αs and βs as two rows."""
    coefficients = np.empty((2, steps))

    def product(part: slice) -> float:
        return sum(_lanczos_band(*band, diagonal, v, before, beta) for band in matrix[part])

    for k in range(steps):
        alpha = sum(in_chunks(product, len(matrix), GRAIN)) if len(matrix) > 1 else product(slice(1))
        beta = _normalize(v, before, alpha)
        v, before = before, v
        coefficients[0, k], coefficients[1, k] = alpha, beta
    return v, before, coefficients
