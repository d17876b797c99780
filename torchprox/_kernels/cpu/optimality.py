"""A quick test that a point solves a quadratic program, which most points pass by a wide margin."""

import numpy as np
from numpy import ndarray as Array

from torchprox._kernels.cpu._runtime import REORDER, kernel


@kernel()
def _relative(miss: float, datum: float, terms: float) -> float:
    """A miss over the constant of its sum, or over the other terms if there is no constant."""
    if miss == 0:
        return 0.0
    return abs(miss) / (abs(datum) if datum != 0 else terms)


@kernel(REORDER)
def _errors(Q: Array, q: Array, A: Array, low: Array, high: Array, x: Array, y: Array) -> tuple[float, float]:
    slope, pulls = q.copy(), np.zeros(x.size)
    violation = residual = gap = value = 0.0
    for j in range(len(A)):
        image = terms = 0.0
        for i in range(x.size):
            image += A[j, i] * x[i]
            terms += abs(A[j, i] * x[i])
            slope[i] += A[j, i] * y[j]
            pulls[i] += abs(A[j, i] * y[j])
        nearest = min(max(image, low[j]), high[j])
        violation = max(violation, _relative(image - nearest, nearest, terms))
        if y[j] != 0:
            gap += abs(y[j] * (image - (high[j] if y[j] > 0 else low[j])))
    for i in range(x.size):
        curved = terms = 0.0
        for j in range(x.size):
            curved += Q[i, j] * x[j]
            terms += abs(Q[i, j] * x[j])
        residual = max(residual, _relative(slope[i] + curved, q[i], pulls[i] + terms))
        gap += abs((slope[i] + curved) * x[i])
        value += x[i] * (curved / 2 + q[i])
    if not np.isfinite(gap + value):
        return np.inf, np.inf
    return violation, max(residual, _relative(gap, value, 0.0))


@kernel()
def _each(Q: Array, q: Array, A: Array, low: Array, high: Array, x: Array, y: Array, out: Array) -> None:
    for k in range(len(x)):
        out[k, 0], out[k, 1] = _errors(Q[k % len(Q)], q[k], A[k % len(A)], low[k], high[k], x[k], y[k])


def strict_errors(Q: Array, q: Array, A: Array, low: Array, high: Array, x: Array, y: Array) -> Array:
    """Two columns: the worst row's violation, and the larger of the worst dual residual and the gap.

    Each is relative to its own datum alone, with no allowance for terms that cancel or vanish.
    """
    out = np.empty((len(x), 2))
    _each(Q.reshape(-1, *Q.shape[-2:]), q, A.reshape(-1, *A.shape[-2:]), low, high, x, y, out)
    return out
