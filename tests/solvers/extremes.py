"""LPs, QPs, SDPs and CVXPY models in which a few numbers are huge on purpose.

Each draw starts from a tame problem with a known optimum. It then gets far limits, penalty costs, redundant variables
and a block of another size, each by chance, in ways that leave the optimum known. A third of the draws are made
infeasible or unbounded.
"""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import block_diag

import torchprox as tp
from torchprox import problems

SLACK = 10  # times `tol`, within which the objective of a converged point has to lie


@dataclass
class Verdict:
    status: str
    value: float
    optimum: float  # inf if infeasible, and −inf if unbounded
    tol: float
    size: float = 0.0  # of the objective's terms, of which a thousandth stands in for an optimum that cancels
    bound: float | None = None
    traits: str = ""

    @property
    def is_solved(self):
        return self.status in ("converged", "infeasible", "unbounded")

    @property
    def is_false(self):
        allowed = SLACK * self.tol * max(abs(self.optimum), 1e-3 * self.size) if math.isfinite(self.optimum) else 0.0
        if self.bound is not None and self.bound > self.optimum + allowed / 1000:
            return True
        if self.status == "converged":
            return not abs(self.value - self.optimum) <= allowed
        return self.is_solved and self.optimum != {"infeasible": math.inf, "unbounded": -math.inf}[self.status]


class Dice:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.fate = self.rng.choice(["solvable", "infeasible", "unbounded"], p=[2 / 3, 1 / 6, 1 / 6])
        self.traits = [str(self.fate)]

    def has(self, trait, chance=0.5):
        if found := self.rng.random() < chance:
            self.traits.append(trait)
        return found

    def huge(self, least, most, size=None):
        return 10 ** self.rng.uniform(least, most, size if self.rng.random() < 0.5 else None) + np.zeros(size or ())

    def verdict(self, status, value, optimum, tol, size, bound=None):
        optimum = {"solvable": optimum, "infeasible": math.inf, "unbounded": -math.inf}[self.fate]
        return Verdict(str(status), value, optimum, tol, size, bound, " ".join(self.traits))


@dataclass
class Program:
    """min xᵀQx/2 + cᵀx with low ≤ Ax ≤ high and 0 ≤ x ≤ upper, and a minimizer x."""

    Q: np.ndarray
    c: np.ndarray
    A: np.ndarray
    low: np.ndarray
    high: np.ndarray
    upper: np.ndarray
    x: np.ndarray

    def with_column(self, column, cost, curvature=0.0):
        Q, A = block_diag(self.Q, curvature), np.column_stack([self.A, column])
        return Program(
            Q, np.append(self.c, cost), A, self.low, self.high, np.append(self.upper, np.inf), np.append(self.x, 0)
        )

    def with_row(self, row, low, high):
        return Program(
            self.Q,
            self.c,
            np.vstack([self.A, row]),
            np.append(self.low, low),
            np.append(self.high, high),
            self.upper,
            self.x,
        )

    def beside(self, other):
        joined = {k: (block_diag if v.ndim == 2 else np.append)(v, vars(other)[k]) for k, v in vars(self).items()}
        return Program(**joined)


def _tame_program(rng, rank, size=1.0):
    n, m = rng.integers(3, 9), rng.integers(2, 5)
    A, root = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.8), rng.normal(size=(rank(n), n))
    x, kind = rng.uniform(0.5, 2, n) * (rng.random(n) < 0.6) * size, rng.choice(["=", "tight", "loose"], m)
    x[0], Q = size, root.T @ root / size
    y = np.where(kind == "=", rng.normal(size=m), rng.uniform(0.1, 1, m) * (kind == "tight"))
    c = A.T @ y + (x == 0) * rng.uniform(0.1, 1, n) - Q @ x
    low = A @ x - size * (kind == "loose")
    return Program(Q, c, A, low, np.where(kind == "=", low, np.inf), np.full(n, np.inf), x)


def _program(dice, rank):
    rng = dice.rng
    p = _tame_program(rng, rank)
    if dice.has("penalties"):
        for cost in dice.huge(6, 12, rng.integers(1, 6)):
            p = p.with_column(rng.normal(size=len(p.A)), cost)
    if dice.has("redundant", 0.3):
        weights = rng.uniform(0, 1, len(p.c)) * (abs(p.c) < 1e5)
        grow = np.column_stack([np.eye(len(p.c)), weights])
        p = p.with_column(p.A @ weights, p.c @ weights)
        p.Q = grow.T @ p.Q[:-1, :-1] @ grow
        p = p.with_row(2 * p.A[0], 2 * p.low[0], 2 * p.high[0])
    if dice.has("limits"):
        p.upper, p.high = dice.huge(6, 30, len(p.c)), np.minimum(p.high, dice.huge(6, 30, len(p.A)))
    if dice.fate == "infeasible":
        weights = rng.uniform(0.2, 1, len(p.A))
        p = p.with_row(weights @ p.A + rng.uniform(0, 1, len(p.c)) * rng.integers(2), -np.inf, weights @ p.low - 0.5)
    if dice.fate == "unbounded":
        column = rng.normal(size=len(p.A))
        p = p.with_column(column, 1.0).with_column(-column, -1.5)
    if dice.has("blocks", 0.3):
        p = p.beside(_tame_program(rng, rank, 10 ** rng.uniform(4, 10)))
    return p


def _of_program(dice, p, status, x, tol, bound=None):
    def value(x):
        return x @ p.Q @ x / 2 + p.c @ x

    return dice.verdict(status, value(x), value(p.x), tol, abs(p.c) @ p.x + p.x @ p.Q @ p.x + 1, bound)


def linear_program(dice):
    p = _program(dice, lambda n: 0)
    result = problems.linear_program(problems.LP(p.c, p.A, p.low, p.high, 0.0, p.upper))
    return _of_program(dice, p, result.status, result.x.numpy(), 1e-7, result.bound)


def _quadratic(dice):
    kind = dice.rng.choice(["linear", "singular", "definite"])
    dice.traits.append(kind)
    p = _program(dice, lambda n: {"linear": 0, "singular": n // 2, "definite": 2 * n}[kind])
    if kind == "definite":
        p.Q = p.Q + np.diag((p.x == 0) * (dice.fate != "unbounded"))
    return p


def convex_program(dice):
    p, tensor = _quadratic(dice), torch.from_numpy
    limits = tp.sets.Box(tensor(p.low), tensor(p.high)), tensor(p.A)
    result = problems.convex_program(p.Q, p.c, [tp.sets.Box(0.0, tensor(p.upper)), limits])
    return _of_program(dice, p, result.status, result.x.numpy(), 1e-9)


def quadratic_program(dice):
    p = _quadratic(dice)
    A, low = np.vstack([p.A, np.eye(len(p.c))]), np.append(p.low, 0 * p.c)
    result = problems.quadratic_program(p.Q, p.c, A, np.append(p.high, p.upper), low)
    return _of_program(dice, p, result.status, result.x.numpy(), 1e-9)


def _symmetric(rng, *shape):
    matrices = rng.normal(size=shape)
    return matrices + matrices.swapaxes(-1, -2)


def _tame_sdp(rng, size=1.0):
    """C, the Aᵢ, b and a minimizer. Both it and its dual have interior points, since one Aᵢ is near I."""
    n = rng.integers(2, 6)
    basis, A = np.linalg.qr(rng.normal(size=(n, n)))[0], _symmetric(rng, rng.integers(2, n + 1), n, n)
    X, S = ((v * rng.uniform(0.5, 2, v.shape[1])) @ v.T for v in (basis[:, :1], basis[:, 1:]))
    inside = np.eye(n) * np.trace(X) / n - X
    A[0] = np.eye(n)
    A -= np.tensordot(A, inside)[:, None, None] * inside / np.sum(inside**2)
    return S + np.tensordot(rng.normal(size=len(A)), A, 1), list(A), list(size * np.tensordot(A, X)), size * X


def sdp(dice, method="auto"):
    rng = dice.rng
    C, A, b, X = _tame_sdp(rng)
    n, optimum, size = len(C), np.sum(C * X), np.sum(abs(C * X))
    costs, rows, sense = [C], [{0: a} for a in A], ["="] * len(b)
    if dice.has("penalties"):
        costs.append(dice.huge(6, 12, 3))
        for row in rows:
            row[1] = rng.normal(size=3)
    if dice.has("redundant", 0.3):
        rows, b, sense = [*rows, {k: 2 * v for k, v in rows[0].items()}], [*b, 2 * b[0]], [*sense, "="]
    if dice.has("limits"):
        for limit in dice.huge(6, 30, 3):
            rows, b, sense = [*rows, {0: _symmetric(rng, n, n)}], [*b, limit], [*sense, "<="]
    if dice.fate == "infeasible":
        across = np.array([[0, 0.5], [0.5, 0]])
        rows += [{len(costs): a} for a in (np.diag([1.0, 0]), np.diag([0, 1.0]), across)]
        costs, b, sense = [*costs, np.eye(2)], [*b, 1, 1, rng.uniform(1.1, 3)], [*sense, "=", "=", "="]
    if dice.fate == "unbounded":
        rows.append({len(costs): np.diag([1.0, -1])})
        costs, b, sense = [*costs, np.array([[1, 1.5], [1.5, 1]])], [*b, 1], [*sense, "="]
    if dice.has("blocks", 0.3):
        C, A, more, X = _tame_sdp(rng, 10 ** rng.uniform(4, 10))
        rows += [{len(costs): a} for a in A]
        costs, b, sense = [*costs, C], b + more, sense + ["="] * len(A)
        optimum, size = optimum + np.sum(C * X), size + np.sum(abs(C * X))
    problem = problems.SDP(costs, [[row.get(k) for k in range(len(costs))] for row in rows], b, sense=sense)
    result = problems.sdp(problem, method)
    parts = zip(costs, (u.numpy() for u in result.x), strict=True)
    value = sum(c @ u**2 if u.ndim == 1 else np.sum(c @ u * u) for c, u in parts)
    return dice.verdict(result.status, value, optimum, 1e-5, size, result.bound)


def _tame_model(rng, cp):
    """A cost, constraints, and a vector of the variables, of one of three kinds."""
    kind, n = rng.integers(3), rng.integers(2, 5)
    if kind == 0:
        C, A, b, _ = _tame_sdp(rng)
        X = cp.Variable(C.shape, symmetric=True)
        return cp.trace(C @ X), [X >> 0, *(cp.trace(a @ X) == v for a, v in zip(A, b, strict=True))], cp.vec(X, "C")
    y = cp.Variable(n)
    if kind == 1:
        F = _symmetric(rng, n, n + 1, n + 1)
        return -np.trace(F, axis1=1, axis2=2) @ y, [sum(y[i] * f for i, f in enumerate(F)) << np.eye(n + 1)], y
    misfit = cp.norm(rng.normal(size=(n + 2, n)) @ y - rng.normal(size=n + 2), rng.choice([1, 2]))
    return misfit, [cp.sum(y) == 1, y >= -1], y


def cvxpy_model(dice, method="auto"):
    """Clarabel judges the tame model."""
    import cvxpy as cp

    from torchprox.cvxpy import Solver

    rng = dice.rng
    cost, constraints, v = _tame_model(rng, cp)
    slope = rng.normal(size=v.size)
    constraints.append(slope @ v <= 5)
    optimum = cp.Problem(cp.Minimize(cost), constraints).solve("CLARABEL")
    if not np.isfinite(optimum):
        return cvxpy_model(dice)
    size = 1.0
    if dice.has("redundant", 0.3):
        spare, weights = cp.Variable(3), rng.normal(size=3)
        cost, constraints = cost + weights @ spare, [*constraints, weights @ spare >= slope @ v - slope @ v.value - 5]
        constraints.append(weights @ spare >= 0)
    if dice.has("penalties"):
        excess = cp.Variable(2, nonneg=True)
        cost, constraints = cost + dice.huge(6, 12, 2) @ excess, [*constraints, slope @ v <= 6 + cp.sum(excess)]
    if dice.has("limits"):
        limit = dice.huge(6, 30, v.size)
        constraints += [v <= limit, v >= -limit] if rng.random() < 0.7 else [cp.norm(v) <= limit[0]]
    if dice.fate == "infeasible":
        constraints.append(slope @ v >= rng.uniform(5.1, 7))
    if dice.fate == "unbounded":
        t = cp.Variable(2)
        cost, constraints = cost + t[0] - 1.5 * t[1], [*constraints, t[0] >= t[1] + slope @ v]
    if dice.has("blocks", 0.3):
        W, size = cp.Variable((2, 2), PSD=True), 10 ** rng.uniform(4, 9)
        cost, constraints, optimum = cost + W[0, 0] + 2 * W[1, 1], [*constraints, cp.trace(W) == size], optimum + size
    model = cp.Problem(cp.Minimize(cost), constraints)
    try:
        model.solve(solver=Solver(method=method))
    except cp.SolverError:
        return dice.verdict("stalled", math.nan, optimum, 1e-5, size)
    return dice.verdict("converged" if model.status == "optimal" else model.status, model.value, optimum, 1e-5, size)


FAMILIES = {family.__name__: family for family in (linear_program, quadratic_program, convex_program, sdp, cvxpy_model)}


def verdict(family, seed):
    with warnings.catch_warnings(action="ignore", category=tp.ConvergenceWarning):
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        return FAMILIES[family](Dice(seed))


def gradient_error(family, seed, step=1e-4):
    """That of x along a change of the ordinary costs, against differences. None at a kink, or without a solution."""
    p = _quadratic(dice := Dice(seed))
    A, low, high = np.vstack([p.A, np.eye(len(p.c))]), np.append(p.low, 0 * p.c), np.append(p.high, p.upper)
    change, weights = torch.tensor(dice.rng.normal(size=(2, len(p.c))) * (abs(p.c) < 1e3))
    lengths = torch.tensor([0, -step, step], dtype=torch.float64, requires_grad=True)
    q = torch.tensor(p.c) + lengths[:, None] * change
    with warnings.catch_warnings(action="ignore", category=tp.ConvergenceWarning):
        if family == "quadratic_program":
            result = problems.quadratic_program(p.Q, q, A, high, low)
        else:
            result = problems.convex_program(p.Q, q, [(tp.sets.Box(torch.tensor(low), torch.tensor(high)), A)])
        if not result.converged:
            return None
        values = result.x @ (weights * (result.x[0].detach().abs() < 1e3))
        left, right = ((values[1:] - values[0]) / lengths[1:]).tolist()
        slope = float(torch.autograd.grad(values[0], lengths)[0][0])
    return abs(slope - right) / (1 + abs(right)) if abs(left - right) < 1e-5 * (1 + abs(right)) else None
