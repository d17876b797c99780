"""Products of a sparse pattern with tall factors: the entries of UVᵀ on it, and a matrix on it times V."""

import numpy as np
from numpy import ndarray as Array

from torchprox._kernels.cpu._runtime import REORDER, in_chunks, kernel
from torchprox._kernels.cpu._vectors import row_product_in

_by_eight, _by_four, _by_two, _by_one = map(row_product_in, (8, 4, 2, 1))


@kernel(REORDER)
def _sampled(row: Array, column: Array, u: Array, v: Array, mixed: Array, square: Array) -> None:
    for p in range(row.size):
        i, j = np.uint64(row[p]), np.uint64(column[p])
        across = own = u.dtype.type(0)
        for c in range(u.shape[1]):
            across += u[i, c] * v[j, c] + v[i, c] * u[j, c]
            own += v[i, c] * v[j, c]
        mixed[p], square[p] = across / 2, own


def sampled(row: Array, column: Array, u: Array, v: Array) -> Array:
    """The entries of (UVᵀ + VUᵀ) / 2 and of VVᵀ at these places, as two rows."""
    out = np.empty((2, len(row)), u.dtype)
    in_chunks(lambda s: _sampled(row[s], column[s], u, v, out[0, s], out[1, s]), len(row), u.shape[1])
    return out


@kernel(REORDER)
def _times(indptr: Array, indices: Array, data: Array, v: Array, out: Array) -> None:
    width = v.shape[1]
    for i in range(len(out)):
        if width == 1:
            _by_one(out, i, v, indices, data, indptr[i], indptr[i + 1])
        elif width < 4:
            _by_two(out, i, v, indices, data, indptr[i], indptr[i + 1])
        elif width < 8:
            _by_four(out, i, v, indices, data, indptr[i], indptr[i + 1])
        else:
            _by_eight(out, i, v, indices, data, indptr[i], indptr[i + 1])


def times(indptr: Array, indices: Array, data: Array, stack: Array) -> Array:
    """A CSR matrix times each matrix of a stack."""
    count, width = len(indptr) - 1, stack.shape[2]
    out = np.empty((len(stack), count, width), stack.dtype)

    def work(rows: slice) -> None:
        for v, product in zip(stack, out, strict=True):
            _times(indptr[rows.start :], indices, data, v, product[rows])

    in_chunks(work, count, width * (1 + len(data) // max(count, 1)))
    return out


@kernel()
def _take(values: Array, places: Array, out: Array) -> None:
    for e in range(places.size):
        out[e] = values[np.uint64(places[e])]


def take(values: Array, places: Array) -> Array:
    """values[places]. torch would use one thread."""
    out = np.empty(len(places), values.dtype)
    in_chunks(lambda s: _take(values, places[s], out[s]), len(places))
    return out
