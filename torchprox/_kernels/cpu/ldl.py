"""LDLᵀ of a sparse symmetric matrix whose pivots have known signs, a row at a time.

It is the method of Davis, "Algorithm 849: a concise sparse Cholesky factorization package". The matrix comes by
columns.
"""

import numpy as np
from numpy import ndarray as Array

from torchprox._kernels.cpu._runtime import kernel

LOST, MENDED = 1e-5, 20.0  # times its shift: a pivot that has no digits left, and what takes its place


@kernel()
def tree(starts: Array, rows: Array) -> tuple[Array, Array]:
    """Each column's parent in the elimination tree, and where its entries start in L."""
    size = len(starts) - 1
    parents, seen, counts = np.full(size, -1), np.full(size, -1), np.zeros(size + 1, np.int64)
    for k in range(size):
        seen[k] = k
        for i in rows[starts[k] : starts[k + 1]]:
            while i < k and seen[i] != k:
                parents[i] = k if parents[i] < 0 else parents[i]
                counts[i + 1] += 1
                seen[i], i = k, parents[i]
    return parents, np.cumsum(counts)


@kernel()
def factor(
    starts: Array, rows: Array, values: Array, parents: Array, firsts: Array, shifts: Array
) -> tuple[Array, Array, Array]:
    """The rows and the values of L, and D. A pivot that rounding has all but taken past zero is mended."""
    size = len(parents)
    below, lower, pivots = np.empty(firsts[-1], np.uint32), np.empty(firsts[-1]), np.empty(size)
    ends, row, seen, stack = firsts[:-1].copy(), np.zeros(size), np.full(size, -1), np.empty(size, np.int64)
    for k in range(size):
        seen[k], top = k, size
        for at in range(starts[k], starts[k + 1]):  # the paths up the tree give this row's pattern, in order
            i, length = np.int64(rows[at]), 0
            if i <= k:
                row[i] = values[at]
            while i < k and seen[i] != k:
                stack[length], seen[i], length, i = i, k, length + 1, parents[i]
            for step in range(length):
                stack[top - 1 - step] = stack[length - 1 - step]
            top -= length
        pivot, row[k] = row[k], 0.0
        for i in stack[top:]:
            value, row[i] = row[i], 0.0
            own_rows, own = below[firsts[i] : ends[i]], lower[firsts[i] : ends[i]]
            for at in range(len(own)):
                row[own_rows[at]] -= own[at] * value
            below[ends[i]], lower[ends[i]] = k, value / pivots[i]
            pivot -= value * lower[ends[i]]
            ends[i] += 1
        pivots[k] = pivot if pivot / shifts[k] > LOST else MENDED * shifts[k]
    return below.view(np.int32), lower, pivots


@kernel()
def solve(firsts: Array, below: Array, lower: Array, pivots: Array, right: Array) -> Array:
    """With the result of `factor`."""
    x, places = right.copy(), below.view(np.uint32)
    for j in range(len(x)):
        own_rows, own, value = places[firsts[j] : firsts[j + 1]], lower[firsts[j] : firsts[j + 1]], x[j]
        for at in range(len(own)):
            x[own_rows[at]] -= own[at] * value
    for j in range(len(x) - 1, -1, -1):
        own_rows, own, value = places[firsts[j] : firsts[j + 1]], lower[firsts[j] : firsts[j + 1]], x[j] / pivots[j]
        for at in range(len(own)):
            value -= own[at] * x[own_rows[at]]
        x[j] = value
    return x
