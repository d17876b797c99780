"""The exact line search of a Burer-Monteiro augmented Lagrangian."""

import math
from typing import Any

import numpy as np

ROOT_TOL = 1e-12  # Newton's method is then within rounding of the root
REAL = 1e-9  # the relative imaginary part that rounding can give a real root
FLAT = 1e-3  # a slope this share of the first ends a search among inequalities
RAY = 1e20  # a step that still descends at this length is on a ray


def _coefficients(first: np.ndarray, gram: np.ndarray, beta: float) -> np.ndarray:
    """The derivative of −2t first₀ + t² first₁ + β |t²q − 2tp|² / 2, highest power first."""
    (pp, pq), (_, qq) = gram.tolist()
    return np.array([2 * beta * qq, -6 * beta * pq, 2 * first[1] + 4 * beta * pp, -2 * first[0]])


def _minimizer(slope: np.ndarray, low: float, high: float) -> float:
    """The lowest local minimum in (low, high) of the quartic with this derivative, or inf if it has none."""
    a, b, c, d = slope.tolist()
    if not math.isfinite(a + b + c + d):
        return math.nan
    if a >= 0 and c > 0 and b * b <= 2 * a * c:  # the slope rises steadily, as it mostly does: Newton's method will do
        t = -d / c
        for _ in range(200):
            change = (((a * t + b) * t + c) * t + d) / ((3 * a * t + 2 * b) * t + c)
            t -= change
            if abs(change) <= ROOT_TOL * abs(t):
                return t if low < t < high else math.inf
    found = [r.real for r in np.roots(slope).tolist() if abs(r.imag) <= REAL * abs(r.real) and low < r.real < high]
    found = [t for t in found if (3 * a * t + 2 * b) * t + c >= 0]
    return min(found, key=lambda t: (((a / 4 * t + b / 3) * t + c / 2) * t + d) * t, default=math.inf)


@np.errstate(all="ignore")
def exact_step(first: np.ndarray, gram: np.ndarray, inequalities: Any, beta: float) -> float:
    """The t > 0 that minimizes the augmented Lagrangian at U − tE, 0 if that way is uphill, or inf along a ray.

    With p = A(UEᵀ) and q = A(EEᵀ), the constraints there are c − 2tp + t²q. `first` has the Lagrangian's own p and q,
    and `gram` is the Gram matrix of the equalities' p and q. This is a quartic, and one cubic gives t.

    `inequalities` is None, or has their y + βc, p and q as rows. They make the quartic piecewise, and the cubic is
    solved again until the active set agrees with t.
    """
    slope = _coefficients(first, gram, beta)
    if inequalities is None:
        return 0.0 if slope[-1] > 0 else _minimizer(slope, 0.0, math.inf)
    (z, p, q), t, low, high = inequalities, 0.0, 0.0, math.inf
    for _ in range(30):
        active = inequalities[1:] * (z + beta * t * (t * q - 2 * p) > 0)
        table = np.array((active @ inequalities.T).tolist())
        piece = slope + _coefficients(table[:, 0], table[:, 1:], beta)
        here = np.polyval(piece, t)
        if t == 0:
            initial = abs(here)
        elif abs(here) <= FLAT * initial:
            return t
        low, high = (t, high) if here <= 0 else (low, t)
        t = _minimizer(piece, low, high)
        if t == math.inf:
            t = (low + high) / 2 if high < math.inf else max(1.0, 10 * low)
    if high < math.inf:
        return low
    return math.inf if low > RAY else t
