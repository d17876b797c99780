"""Jacobi's eigenvalue method for many small symmetric matrices.

LAPACK spends most of its time on such a matrix in set-up. Here the matrices lie side by side in the last dim, so each
rotation is one vector operation on all of them.
"""

import numpy as np
from numpy import ndarray as Array

from torchprox._kernels.cpu._runtime import REORDER, in_chunks, kernel

WIDTH = 64  # matrices that are rotated together, and then fit the cache
SWEEPS = 30  # the most; the method converges quadratically, and needs under ten
SETTLED = 1e-31  # the squared size of what is left off the diagonals of matrices whose largest entry is 1
NEGLIGIBLE = 1e-100  # an entry that is not rotated away, so that no product underflows


@kernel(REORDER)
def _diagonalize(a: Array, vectors: Array) -> None:
    """Rotate the upper triangle of `a` until it is diagonal. Row i of `vectors` goes with a[i, i].

    The loops are written out, since a slice for each rotation would cost more than its arithmetic.
    """
    size, cosines, sines = len(a), np.empty(WIDTH), np.empty(WIDTH)
    for _ in range(SWEEPS):
        for p in range(size):
            for q in range(p + 1, size):
                for lane in range(WIDTH):  # the smaller of the two rotations that clear entry (p, q)
                    entry = a[p, q, lane] if abs(a[p, q, lane]) > NEGLIGIBLE else 0.0
                    half = (a[q, q, lane] - a[p, p, lane]) / 2
                    tangent = entry / np.copysign(abs(half) + np.sqrt(half**2 + entry**2) + NEGLIGIBLE**2, half)
                    cosines[lane] = 1 / np.sqrt(1 + tangent**2)
                    sines[lane] = tangent * cosines[lane]
                    a[p, p, lane] -= tangent * entry
                    a[q, q, lane] += tangent * entry
                    a[p, q, lane] = 0.0
                for k in range(size):
                    for lane in range(WIDTH):
                        u, v = vectors[p, k, lane], vectors[q, k, lane]
                        vectors[p, k, lane] = cosines[lane] * u - sines[lane] * v
                        vectors[q, k, lane] = sines[lane] * u + cosines[lane] * v
                    if k in (p, q):
                        continue
                    above, left, below, right = min(k, p), max(k, p), min(k, q), max(k, q)
                    for lane in range(WIDTH):
                        u, v = a[above, left, lane], a[below, right, lane]
                        a[above, left, lane] = cosines[lane] * u - sines[lane] * v
                        a[below, right, lane] = sines[lane] * u + cosines[lane] * v
        left_over = 0.0
        for p in range(size):
            for q in range(p + 1, size):
                for lane in range(WIDTH):
                    left_over += a[p, q, lane] ** 2
        if left_over <= SETTLED:
            return


@kernel()
def _load(x: Array, lower: float, a: Array, vectors: Array, scales: Array) -> None:
    """Lay matrices side by side, each over its largest entry. `lower` is the share of the lower triangle.

    A matrix that is not finite is left as zeros, with a scale of NaN.
    """
    a[:], vectors[:] = 0.0, 0.0
    for lane in range(len(x)):
        scale = flaw = 0.0
        for i in range(len(a)):
            for j in range(len(a)):
                scale, flaw = max(scale, abs(x[lane, i, j])), flaw + 0 * x[lane, i, j]
        scales[lane] = scale + flaw
        for i in range(len(a)):
            vectors[i, i, lane] = 1.0
            for j in range(i + 1 if scales[lane] > 0 else 0):
                a[j, i, lane] = (lower * x[lane, i, j] + (1 - lower) * x[lane, j, i]) / scale


@kernel()
def _decompose(x: Array, values: Array, vectors: Array) -> None:
    size = x.shape[1]
    a, turned, scales = np.empty((size, size, WIDTH)), np.empty((size, size, WIDTH)), np.empty(WIDTH)
    for start in range(0, len(x), WIDTH):
        _load(x[start : start + WIDTH], 1.0, a, turned, scales)
        _diagonalize(a, turned)
        for lane in range(min(WIDTH, len(x) - start)):
            for i in range(size):
                place = 0  # in the ascending order
                for j in range(size):
                    place += a[j, j, lane] < a[i, i, lane] or (a[j, j, lane] == a[i, i, lane] and j < i)
                values[start + lane, place] = a[i, i, lane] * scales[lane]
                for j in range(size):
                    vectors[start + lane, j, place] = turned[i, j, lane]


def eigh(x: Array) -> tuple[Array, Array]:
    """The ascending eigenvalues and their vectors, from the lower triangles."""
    flat = x.reshape(-1, *x.shape[-2:])
    values, vectors = np.empty(flat.shape[:2]), np.empty_like(flat)
    in_chunks(lambda s: _decompose(flat[s], values[s], vectors[s]), len(flat), x.shape[-1] ** 2)
    return values.reshape(x.shape[:-1]), vectors.reshape(x.shape)


@kernel(REORDER)
def _positive_parts(x: Array, out: Array) -> None:
    size = x.shape[1]
    a, turned = np.empty((size, size, WIDTH)), np.empty((size, size, WIDTH))
    scales, sums = np.empty(WIDTH), np.empty(WIDTH)
    for start in range(0, len(x), WIDTH):
        _load(x[start : start + WIDTH], 0.5, a, turned, scales)
        _diagonalize(a, turned)
        for i in range(size):
            for j in range(i + 1):
                sums[:] = 0.0
                for k in range(size):
                    for lane in range(WIDTH):
                        sums[lane] += max(a[k, k, lane], 0.0) * turned[k, i, lane] * turned[k, j, lane]
                for lane in range(min(WIDTH, len(x) - start)):
                    out[start + lane, i, j] = out[start + lane, j, i] = sums[lane] * scales[lane]


def project_psd(x: Array) -> Array:
    """The symmetric parts, without their negative eigenvalues."""
    flat = x.reshape(-1, *x.shape[-2:])
    out = np.empty_like(flat)
    in_chunks(lambda s: _positive_parts(flat[s], out[s]), len(flat), x.shape[-1] ** 2)
    return out.reshape(x.shape)
