"""The exact line search of a Burer-Monteiro augmented Lagrangian."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchprox.linalg._reductions import product

SHORT = 1 << 12  # constraints up to which their rows are read whole
ROOT_TOL = 1e-12  # Newton's method is then within rounding of the root
REAL = 1e-9  # the relative imaginary part that rounding can give a real root
FLAT = 1e-3  # a slope this share of the first ends a search among inequalities
RAY = 1e20  # a step that still descends at this length is on a ray


def _coefficients(table: Any, beta: float, linear: float = 0.0, square: float = 0.0) -> np.ndarray:
    """The derivative of t linear + t² square + |z + β(t c₁ + t² c₂)|² / 2β, highest power first.

    `table` is the Gram matrix of z, c₁ and c₂.
    """
    (_, z1, z2), (_, c11, c12), (_, _, c22) = table.tolist()
    return np.array([2 * beta * c22, 3 * beta * c12, 2 * (square + z2) + beta * c11, linear + z1])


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


def line_figures(rows: Tensor, equalities: int) -> list[Tensor]:
    """What `exact_step` needs read. `rows` has y + βc, and the terms in t and t², each for the cost and constraints."""
    if rows.shape[1] <= SHORT:
        return [rows]
    equal = rows[:, 1 : 1 + equalities]
    return [product(equal, equal.T), rows[1, 0], rows[2, 0]]


@np.errstate(all="ignore")
def exact_step(rows: Any, figures: Sequence[Any], beta: float, equalities: int) -> float:
    """The t > 0 that minimizes the augmented Lagrangian along a line, given its `line_figures` as they were read.

    With equalities only this is a quartic, and one cubic gives t. Inequalities make it piecewise quartic, and the cubic
    is solved again until the active set agrees with t: on the host, unless they are many. Returns inf along a ray.
    """
    if len(figures) == 1:
        rows = figures[0]
        equal = rows[:, 1 : 1 + equalities]
        figures = equal @ equal.T, rows[1, 0], rows[2, 0]
    slope = _coefficients(figures[0], beta, *figures[1:])
    if 1 + equalities == rows.shape[1]:
        return _minimizer(slope, 0.0, math.inf)
    rows, t, low, high = rows[:, 1 + equalities :], 0.0, 0.0, math.inf
    for _ in range(30):
        active = rows * (rows[0] + beta * t * (rows[1] + t * rows[2]) > 0)
        piece = slope + _coefficients(active @ active.T, beta)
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
