"""The dual active-set method for min ‖w‖²/2 + cᵀw subject to low ≤ Bw ≤ high, with unit rows.

It is that of Goldfarb and Idnani, "A numerically stable dual method for solving strictly convex quadratic programs".
The active rows are held as `triangle @ basis`, where the triangle is lower and the rows of the basis are orthonormal.
"""

import numpy as np
from numpy import ndarray as Array

from torchprox._kernels.cpu._runtime import REORDER, in_chunks, kernel

DEPENDENT = 1e-6  # a unit row this close to the span of the active ones is left to the general method
MET = 1e-14  # a violation, over the length of w, that is the rounding of a product
TIGHT = 1e-10  # a row that misses its limit by less is as good as active
CHANGES = 4  # of the active set, for each row and column; more would mean that rounding makes it cycle

GAVE_UP, UNIQUE, DEGENERATE = range(3)  # how a sample ends; the last has a tight row outside the active set


@kernel(REORDER)
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@kernel(REORDER)
def _subtract(target: Array, factor: float, vector: Array) -> None:
    for i in range(target.size):
        target[i] -= factor * vector[i]


@kernel()
def _resolve(row: Array, basis: Array, count: int, shares: Array, rest: Array) -> float:
    """Write the row as shares @ basis + rest. Returns the length of the rest."""
    rest[:], shares[:count] = row, 0.0
    for _ in range(2):
        for i in range(count):
            share = _dot(basis[i], rest)
            shares[i] += share
            _subtract(rest, share, basis[i])
        length = np.sqrt(_dot(rest, rest))
        if length > 0.25:  # little has cancelled, so a second pass would change nothing
            break
    return length


@kernel()
def _append(basis: Array, triangle: Array, count: int, shares: Array, rest: Array, length: float) -> None:
    """Add the row that `_resolve` has taken apart."""
    triangle[count, :count], triangle[count, count] = shares[:count], length
    for j in range(rest.size):
        basis[count, j] = rest[j] / length


@kernel()
def _in_active_rows(triangle: Array, count: int, shares: Array) -> None:
    """Turn shares of the basis into shares of the active rows, in place."""
    for i in range(count - 1, -1, -1):
        shares[i] /= triangle[i, i]
        _subtract(shares[:i], shares[i], triangle[i, :i])


@kernel(REORDER)
def _remove(basis: Array, triangle: Array, active: Array, count: int, gone: int) -> None:
    """Take out one active row. Givens rotations make what is left a triangle again."""
    for i in range(gone, count - 1):
        active[i] = active[i + 1]
        triangle[i, : i + 2] = triangle[i + 1, : i + 2]
    for i in range(gone, count - 1):
        length = np.hypot(triangle[i, i], triangle[i, i + 1])
        cosine, sine = triangle[i, i] / length, triangle[i, i + 1] / length
        for j in range(i, count - 1):
            first, second = triangle[j, i], triangle[j, i + 1]
            triangle[j, i], triangle[j, i + 1] = cosine * first + sine * second, cosine * second - sine * first
        for j in range(basis.shape[1]):
            first, second = basis[i, j], basis[i + 1, j]
            basis[i, j], basis[i + 1, j] = cosine * first + sine * second, cosine * second - sine * first


@kernel()
def _worst_row(rows: Array, low: Array, high: Array, w: Array, sides: Array) -> tuple[int, float]:
    """The inactive row that is furthest outside its limits, and that distance, which is negative inside them."""
    worst, distance = -1, -np.inf
    for j in range(len(rows)):
        if sides[j] == 0:
            value = _dot(rows[j], w)
            outside = max(value - high[j], low[j] - value)
            if outside > distance:
                worst, distance = j, outside
    return worst, distance


@kernel()
def _solve(rows: Array, low: Array, high: Array, likely: Array, w: Array, y: Array, sides: Array) -> int:
    """One sample, from w = −c. The equalities and the `likely` rows are tried first, which saves searching."""
    most = min(rows.shape)
    basis, triangle, active = np.empty((most, w.size)), np.empty((most, most + 1)), np.empty(most, np.int64)
    shares, pulls, rest = np.empty(most), np.empty(most), np.empty(w.size)
    first = np.concatenate((np.flatnonzero(low == high), np.flatnonzero(likely & (low < high))))
    count = 0
    for turn in range(CHANGES * (len(rows) + w.size)):
        if turn < first.size:
            new = first[turn]
            if low[new] < high[new] and low[new] <= _dot(rows[new], w) <= high[new]:
                continue
        else:
            new, distance = _worst_row(rows, low, high, w, sides)
            size = np.sqrt(_dot(w, w))
            if distance <= MET * size:
                return DEGENERATE if distance >= -TIGHT * size else UNIQUE
        side = 1 if _dot(rows[new], w) >= high[new] else -1
        limit = high[new] if side > 0 else low[new]
        while True:  # raise the new row's multiplier, until the row is met or another multiplier falls to zero
            length = _resolve(rows[new], basis, count, shares, rest)
            pulls[:count] = shares[:count]
            _in_active_rows(triangle, count, pulls)
            independent = length > DEPENDENT and count < most
            step, blocking = side * (_dot(rows[new], w) - limit) / length**2 if independent else np.inf, -1
            for i in range(count):
                j = active[i]
                rate = side * sides[j] * pulls[i]
                if rate > 0 and low[j] < high[j] and abs(y[j]) < step * rate:
                    step, blocking = abs(y[j]) / rate, i
            if not step < np.inf:
                return GAVE_UP
            _subtract(w, side * step, rest)
            y[new] += side * step
            for i in range(count):
                y[active[i]] -= side * step * pulls[i]
            if blocking < 0:
                break
            y[active[blocking]], sides[active[blocking]] = 0.0, 0
            _remove(basis, triangle, active, count, blocking)
            count -= 1
        _append(basis, triangle, count, shares, rest, length)
        active[count], sides[new] = new, side
        count += 1
    return GAVE_UP


@kernel()
def _drift(rows: Array, c: Array, low: Array, high: Array, w: Array, y: Array, sides: Array) -> float:
    """What rounding has left of the equations that the method maintains, over the length of w."""
    slope, worst = w + c, 0.0
    for j in np.flatnonzero(sides):
        worst = max(worst, abs(_dot(rows[j], w) - (high[j] if sides[j] > 0 else low[j])))
        _subtract(slope, -y[j], rows[j])
    miss = worst + np.sqrt(_dot(slope, slope))
    return 0.0 if miss == 0 else miss / np.sqrt(_dot(w, w))


@kernel()
def _solve_each(
    rows: Array,
    shares_gradients: bool,
    c: Array,
    low: Array,
    high: Array,
    likely: Array,
    w: Array,
    y: Array,
    sides: Array,
    errors: Array,
) -> None:
    for k in range(len(w)):
        own = rows[k % len(rows)]
        end = _solve(own, low[k], high[k], likely[k], w[k], y[k], sides[k])
        if end == UNIQUE or (end == DEGENERATE and not shares_gradients):
            errors[k] = _drift(own, c[k], low[k], high[k], w[k], y[k], sides[k])


def _of_samples(rows: Array, samples: slice) -> Array:
    return rows[None] if rows.ndim == 2 else rows[samples]


def solve(rows: Array, c: Array, low: Array, high: Array, guess: Array, shares_gradients: bool) -> tuple[Array, ...]:
    """w, the multipliers, the side on which each row is active, and each sample's relative error.

    The rows with a multiplier in `guess` are likely to be active. The error is inf where the method gave up. If tight
    rows have to share their gradient, it is also inf where one of them is not active.
    """
    w, y, sides, errors = -c, np.zeros_like(low), np.zeros(low.shape, np.int8), np.full(len(c), np.inf)
    arrays = c, low, high, guess != 0, w, y, sides, errors

    def work(samples: slice) -> None:
        _solve_each(_of_samples(rows, samples), shares_gradients, *(a[samples] for a in arrays))

    in_chunks(work, len(c), low.shape[1] * c.shape[1])
    return w, y, sides, errors


@kernel()
def _on_rows_each(rows: Array, is_active: Array, goal: Array, w: Array, y: Array) -> None:
    most = min(rows.shape[1:])
    basis, triangle = np.empty((most, w.shape[1])), np.empty((most, most))
    shares, rest = np.empty(most), np.empty(w.shape[1])
    for k in range(len(w)):
        own, active = rows[k % len(rows)], np.flatnonzero(is_active[k])
        for i in range(active.size):
            _append(basis, triangle, i, shares, rest, _resolve(own[active[i]], basis, i, shares, rest))
        for i in range(active.size):  # each move along the basis meets one more row, and keeps the earlier ones
            shares[i] = (_dot(own[active[i]], w[k]) - goal[k, active[i]]) / triangle[i, i]
            _subtract(w[k], shares[i], basis[i])
        _in_active_rows(triangle, active.size, shares)
        for i in range(active.size):
            y[k, active[i]] = shares[i]


def on_rows(rows: Array, is_active: Array, c: Array, goal: Array) -> tuple[Array, Array]:
    """The solution of w + c + Bᵀy = 0 and Bw = goal on the active rows, which have to be independent."""
    w, y = -c, np.zeros_like(goal)
    arrays = is_active, goal, w, y
    in_chunks(lambda s: _on_rows_each(_of_samples(rows, s), *(a[s] for a in arrays)), len(c), y.shape[1] * c.shape[1])
    return w, y
