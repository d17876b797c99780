"""The root of a sum of clipped lines, by Newton's method within a bracket."""

import numpy as np
from numpy import ndarray as Array

from torchprox._kernels.cpu._runtime import REORDER, in_chunks, kernel

MET, CLOSED = 1e-14, 4e-16  # relative: a miss that is the rounding of a sum, and a bracket of two ulps


@kernel(REORDER)
def _line(offset: Array, slope: Array, weight: Array, lower: Array, upper: Array, t: float) -> Array:
    """The sum at t, its slope, the size of its terms, and the steepest that it can be."""
    value = rise = size = steepest = 0.0
    for i in range(offset.size):
        at = offset[i] + t * slope[i]
        term = weight[i] * min(max(at, lower[i]), upper[i])
        value, size, steepest = value + term, size + abs(term), steepest + weight[i] * slope[i]
        rise += weight[i] * slope[i] * ((at > lower[i]) & (at < upper[i]))
    return value, rise, size, steepest


@kernel()
def _roots(offset: Array, slope: Array, weight: Array, lower: Array, upper: Array, total: Array, out: Array) -> None:
    for r in range(len(offset)):
        t, low, high, reach = 0.0, -np.inf, np.inf, 1.0
        for count in range(400):
            value, rise, size, steepest = _line(offset[r], slope[r], weight[r], lower[r], upper[r], t)
            miss = total[r, 0] - value
            if not abs(miss) > MET * size or steepest == 0:
                break
            low, high = (t, high) if miss > 0 else (low, t)
            reach *= 1 if rise > 0 else 4
            new = t + miss / rise if rise > 0 else t + reach * miss / steepest
            if np.isfinite(high - low) and new != t and (not low < new < high or (count > 12 and count % 2)):
                new = (low + high) / 2
            if (rise > 0 and new == t) or high - low <= CLOSED * abs(t):
                break
            t = new
        out[r, 0] = t


def root(offset: Array, slope: Array, weight: Array, lower: Array, upper: Array, total: Array) -> Array:
    """For each row, a t with Σ weight clip(offset + t slope, lower, upper) = total."""
    out, arrays = np.empty_like(total), (offset, slope, weight, lower, upper, total)
    in_chunks(lambda s: _roots(*(a[s] for a in arrays), out[s]), len(offset), 8 * offset.shape[1])
    return out
