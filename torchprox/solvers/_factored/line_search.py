"""The exact line search of a Burer-Monteiro augmented Lagrangian."""

import math

import numpy as np
import torch
from torch import Tensor

ROOT_TOL = 1e-12  # Newton's method is then within rounding of the root
REAL = 1e-9  # the relative imaginary part that rounding can give a real root
FLAT = 1e-3  # a slope this share of the first ends a search among inequalities
RAY = 1e20  # a step that still descends at this length is on a ray


def _coefficients(rows: Tensor, beta: float, *cost: Tensor) -> np.ndarray:
    """The derivative of cost(t) + |z + β(t c₁ + t² c₂)|² / 2β, highest power first. `rows` holds z, c₁ and c₂."""
    _, z1, z2, _, c11, c12, _, _, c22, *moves = torch.cat([(rows @ rows.T).view(-1), *cost]).tolist()
    linear, square = moves or (0.0, 0.0)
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


def exact_step(linear: Tensor, square: Tensor, z: Tensor, beta: float, equalities: int) -> float:
    """The t > 0 that minimizes the augmented Lagrangian where cost and constraints move by t linear + t² square.

    z = y + βc. With equalities only this is a quartic, and one cubic gives t. Inequalities make it piecewise quartic,
    and the cubic is solved again until the active set agrees with t. Returns inf along a ray of descent.
    """
    rows = torch.stack([z, linear[1:], square[1:]])
    slope = _coefficients(rows[:, :equalities], beta, linear[:1], square[:1])
    if equalities == len(z):
        return _minimizer(slope, 0.0, math.inf)
    rows, t, low, high = rows[:, equalities:], 0.0, 0.0, math.inf
    for _ in range(30):
        active = rows[0] + beta * t * (rows[1] + t * rows[2]) > 0
        piece = slope + _coefficients(rows * active, beta)
        here = np.polyval(piece, t)
        if t == 0:
            initial = abs(here)
        elif abs(here) <= FLAT * initial:
            return t
        low, high = (t, high) if here <= 0 else (low, t)
        t = _minimizer(piece, low, high)
        if t == math.inf:
            t = (low + high) / 2 if high < math.inf else max(1.0, 10 * low)
    return low if high < math.inf else math.inf if low > RAY else t
