"""Total variation and monotone fits on a chain, in linear time, by dynamic programming.

The derivative of the best cost of a prefix, as a function of its last value, is piecewise linear. Passing it on to the
next entry clips it to [−high, −low]. Its knots sit in a deque, each with the change in slope and intercept across it.
"""

import numpy as np
from numpy import ndarray as Array

from torchprox._kernels.cpu._runtime import in_chunks, kernel


@kernel()
def _fuse_rows(x: Array, low: Array, high: Array, out: Array) -> None:
    n = x.shape[1]
    knots, limits = np.empty((2 * n + 1, 3)), np.empty((n, 2))
    for r in range(len(x)):
        first, end, centre = n, n, np.float64(x[r, 0])
        reach = 2 * np.abs(x[r].astype(np.float64)).sum()  # no running sum gets further, so a limit there is none
        if not np.isfinite(reach):
            out[r] = np.nan
            continue
        bottom, top = -high[r] if high[r] <= reach else -np.inf, -low[r] if -low[r] <= reach else np.inf
        left_a = left_b = right_a = right_b = 0.0
        for i in range(n):
            value = x[r, i] - centre
            floor, cap = (0.0, 0.0) if i == n - 1 else (bottom, top)
            left_a, left_b, right_a, right_b = left_a + 1, left_b - value, right_a + 1, right_b - value
            limits[i, 0], limits[i, 1] = -np.inf, np.inf
            while floor > -np.inf and first < end and left_a * knots[first, 0] + left_b < floor:
                left_a, left_b, first = left_a + knots[first, 1], left_b + knots[first, 2], first + 1
            while first < end and right_a * knots[end - 1, 0] + right_b > cap:
                right_a, right_b, end = right_a - knots[end - 1, 1], right_b - knots[end - 1, 2], end - 1
            if floor > -np.inf:
                first, limits[i, 0] = first - 1, (floor - left_b) / left_a
                knots[first, 0], knots[first, 1], knots[first, 2] = limits[i, 0], left_a, left_b - floor
                left_a, left_b = 0.0, floor
            if cap < np.inf:
                limits[i, 1] = (cap - right_b) / right_a
                knots[end, 0], knots[end, 1], knots[end, 2] = limits[i, 1], -right_a, cap - right_b
                right_a, right_b, end = 0.0, cap, end + 1
        value = limits[n - 1, 0]
        for i in range(n - 1, -1, -1):
            value = min(max(value, limits[i, 0]), limits[i, 1])
            out[r, i] = value + centre


def fuse(x: Array, low: Array, high: Array) -> Array:
    """The fit y of each row whose running sums of x − y lie in [low, high], and at an end of that where y jumps."""
    out, low, high = np.empty_like(x), *(np.full(len(x), limit[:, 0], np.float64) for limit in (low, high))
    in_chunks(lambda s: _fuse_rows(x[s], low[s], high[s], out[s]), len(x), 8 * x.shape[1])
    return out
