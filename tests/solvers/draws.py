"""Convex problems with a known answer, in bad units.

Each draw picks the answer and its multipliers first, and then the data that makes them meet the optimality conditions.
Rows and columns are scaled over up to eight orders of magnitude, columns get offsets, and rows are repeated. Some
draws get far limits or penalty weights. The optimum is the objective of that answer on the data as it was
rounded, in float64.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import torch

import torchprox as tp
from torchprox import losses, penalties, problems, sets, solvers

T = torch.from_numpy
SLACK = 30  # times `tol`, which the manual promises


class Pairs(tp.Operator):
    """The group lasso on consecutive pairs, as a user would write it."""

    def __init__(self, weight):
        self.g = penalties.GroupLasso(weight)

    def __call__(self, x):
        return self.g(x.view(-1, 2))

    def prox(self, x, step=1.0):
        return self.g.prox(x.view(-1, 2), step).view(-1)


@dataclass
class Outcome:
    result: tp.Result
    objective: float  # of the returned point, in float64
    optimum: float
    tol: float
    rounding: float = 0.0  # how far rounding the data may have moved the optimum

    @property
    def error(self):
        return max(abs(self.objective - self.optimum) - self.rounding, 0.0) / abs(self.optimum)

    @property
    def is_false(self):
        """Whether it says "converged" at a point that is not as good as that, or has a bound that crosses."""
        crossed = self.result.bound is not None and self.result.bound > self.optimum + self.rounding
        return crossed or (self.result.converged and not self.error <= SLACK * self.tol)


class Draw:
    def __init__(self, seed, dtype, size=None):
        self.rng, self.dtype, self.eps = np.random.default_rng(seed), dtype, torch.finfo(dtype).eps
        self.n = size or 2 * int(self.rng.integers(2, 7))
        self.row_orders, self.column_orders = self.rng.choice([0, 4, 8, 8], 2)
        self.offset, self.far = self.rng.choice([0, 0, 10, 300]), self.rng.random() < 0.4
        self.huge = np.random.default_rng([seed, 1])  # decides on far limits and penalties
        self.columns = self.scales(self.n, self.column_orders)

    def scales(self, count, orders):
        return 10 ** (orders * self.rng.uniform(-0.5, 0.5, count))

    def matrix(self, m):
        """m rows in their own units, of which the last is a repeat, and those units."""
        plain = self.rng.normal(size=(m, self.n)) + self.offset * (self.rng.random(self.n) < 0.5)
        plain[-1], rows = plain[0], self.scales(m, self.row_orders)
        return rows[:, None] * plain * self.columns, rows

    def given(self, *arrays):
        return [torch.tensor(a, dtype=self.dtype) for a in arrays]

    def start(self):
        return self.given(1e4 * self.rng.normal(size=self.n) / self.columns if self.far else np.zeros(self.n))[0]

    def tol(self, double, single):
        return double if self.dtype == torch.float64 else single

    def term(self, kind, pull):
        """An answer, a term g, and a subgradient of g there whose entries are no larger than `pull`."""
        x, zero = self.rng.uniform(0.5, 2, self.n) / self.columns, np.arange(self.n) % 4 >= 2
        signs, inside, least = self.rng.choice([-1, 1], self.n), self.rng.uniform(-0.9, 0.9, self.n), pull.min()
        if kind == "nonnegative":
            far = self.given(x * 10 ** self.huge.uniform(6, 30, self.n).clip(max=24 + 6 * (self.eps < 1e-9)))[0]
            return x * ~zero, sets.Box(0, far) if self.huge.random() < 0.5 else sets.Nonnegative(), -pull * zero
        if kind == "box":
            ends = self.given(x, 3 * x)
            return np.where(zero, np.where(signs > 0, 3 * x, x), 2 * x), sets.Box(*ends), signs * pull * zero
        if kind == "simplex":
            return x * ~zero, sets.Simplex(float(x @ ~zero)), least - pull * zero
        if kind == "l2 ball":
            return x, sets.L2Ball(float(np.linalg.norm(x))), x * (pull / x).min()
        if kind == "groups":
            pairs = (x * signs).reshape(-1, 2)
            slope = (pairs / np.linalg.norm(pairs, axis=1, keepdims=True)).ravel() * np.where(zero, inside, 1)
            return x * signs * ~zero, Pairs(float(least)), least * slope
        if kind == "l1" and self.huge.random() < 0.5:  # a penalty that closes the entries which are zero anyway
            weights = least * np.where(zero, 10 ** self.huge.uniform(6, 12), 1)
            return x * signs * ~zero, penalties.L1(*self.given(weights)), least * np.where(zero, inside, signs)
        g = penalties.L1(float(least)) if kind == "l1" else sets.L1Ball(float(x @ ~zero))
        return x * signs * ~zero, g, least * np.where(zero, inside, signs)


def _fitted(a, w, slope):
    """The matrix nearest to `a` with aᵀw + slope = 0."""
    return a - np.outer(w, a.T @ w + slope) / (w @ w)


def _squares(draw, kind, extra=0.0):
    a, rows = draw.matrix(int(draw.n * draw.rng.choice([0.8, 1.5, 4])) + 1)
    w = rows * draw.rng.normal(size=len(a))
    x, g, slope = draw.term(kind, 0.3 * np.abs(a.T @ w))
    a = _fitted(a, w, slope + (extra(x, np.abs(a.T @ w)) if extra else 0))
    a, b = draw.given(a, a @ x - w)
    x = T(x)

    def value(v):
        return float((a.double() @ v.double() - b.double()).square().sum() / 2 + g.finite_total(v.double()))

    return a, b, g, value, value(x), 4 * draw.eps * float(T(np.abs(w)) @ (a.double().abs() @ x.abs()))


KINDS = ["nonnegative", "box", "l1", "simplex", "l1 ball", "l2 ball", "groups"]


def _composite(solve, tols, kinds=KINDS):
    def run(draw):
        a, b, g, value, best, rounding = _squares(draw, draw.rng.choice(kinds))
        f = losses.LeastSquares(a, b) if draw.rng.random() < 0.7 else lambda x: (a @ x - b).square().sum() / 2
        result = solve(f, g, draw.start(), a, b)
        found = value(result.x)
        return Outcome(result, found, best, draw.tol(*tols), rounding if found < best else rounding * (best < rounding))

    return run


def logistic(draw):
    a, rows = draw.matrix(4 * draw.n)
    a, scores = a / rows[:, None], draw.rng.normal(size=len(a))
    labels = draw.rng.random(len(a)) < 0.5
    w = rows * (1 / (1 + np.exp(-scores)) - labels)
    x, g, slope = draw.term(draw.rng.choice(KINDS[:3]), 0.3 * np.abs(a.T @ w))
    a = _fitted(a, w, slope)
    data = draw.given(a, a @ x - scores, rows, 1.0 - 2 * labels)

    def f(v, cast=lambda t: t):
        a, b, weights, signs = map(cast, data)
        return weights @ torch.nn.functional.softplus(signs * (a @ v - b), threshold=50)

    result = solvers.forward_backward(f, g, draw.start())
    found, best = (float(f(v, torch.Tensor.double) + g.finite_total(v)) for v in (result.x.double(), T(x)))
    return Outcome(result, max(found, best), best, draw.tol(1e-8, 1e-5))


def _inequalities(solve):
    def run(draw):
        d, rows = draw.matrix(draw.n)
        tight, found = np.arange(len(d)) < draw.n // 3, {}

        def pressure(x, pull):
            found["h"] = d @ x + rows * ~tight * (1 + draw.offset)
            return d.T @ (tight / rows) * 0.3 * (pull / np.abs(d.T @ (tight / rows))).min()

        a, b, g, value, best, rounding = _squares(draw, "nonnegative", pressure)
        d, h = draw.given(d, found["h"])
        result = solve(losses.LeastSquares(a, b), g, d, h, draw.start())
        return Outcome(result, value(result.x), best, draw.tol(1e-7, 1e-4), 10 * rounding)

    return run


def _vertex(draw):
    """Equations, a sparse answer, and multipliers with the sizes that their rows call for."""
    a, rows = draw.matrix(draw.n // 2 + 1)
    x = draw.rng.uniform(0.5, 2, draw.n) / draw.columns * (np.arange(draw.n) < len(a) - 1)
    return a, x, draw.rng.normal(size=len(a)) / rows


def _with_equations(draw, result, cost, a, x, y):
    rounding = 4 * draw.eps * float(np.abs(y) @ (np.abs(a) @ np.abs(x)))
    return Outcome(result, cost(result.x.double()), cost(T(x)), draw.tol(1e-7, 1.2e-7), rounding)


def linear_program(draw):
    a, x, y = _vertex(draw)
    c, matrix, b = draw.given(a.T @ y + draw.columns * (x == 0) * draw.rng.uniform(0.1, 1, draw.n), a, a @ x)
    return _with_equations(draw, problems.linear_program(c, matrix, b), lambda v: float(c.double() @ v), a, x, y)


def basis_pursuit(draw):
    a, x, y = _vertex(draw)
    y, signs = y * draw.scales(1, 0) / np.abs(a.T @ y).min(), draw.rng.choice([-1, 1], draw.n)
    plain = a * np.abs(y)[:, None]
    a = _fitted(plain, np.sign(y), -signs * np.where(x == 0, draw.rng.uniform(0, 0.9, draw.n), 1)) / np.abs(y)[:, None]
    a, y = np.vstack([a, a[0] * 3, a[0] + a[1]]), np.append(y, [0, 0])
    result = problems.basis_pursuit(*draw.given(a, a @ (x * signs)))
    return _with_equations(draw, result, lambda v: float(v.abs().sum()), a, x * signs, y)


def _complementary(draw, n):
    """X, S ⪰ 0 with XS = 0."""
    basis, rank = np.linalg.qr(draw.rng.normal(size=(n, n)))[0], max(1, n // 3)
    return [(v * draw.rng.uniform(0.5, 2, v.shape[1])) @ v.T for v in (basis[:, :rank], basis[:, rank:])]


def sdp(draw):
    n, m = min(draw.n, 8), min(draw.n, 8) + 2
    units, rows = np.sqrt(np.outer(*[draw.columns[:n]] * 2)), draw.scales(m, draw.row_orders)
    x, s = _complementary(draw, n)
    a = draw.rng.normal(size=(m, n, n))
    a = a + a.transpose(0, 2, 1)
    a[-1], y = a[0], draw.rng.normal(size=m)
    c, b = (s + np.tensordot(y, a, 1)) * units, rows * np.tensordot(a, x)
    c, matrices, b = draw.given(c, rows[:, None, None] * a * units, b)
    result = problems.sdp(problems.SDP(c, list(matrices), b))
    found, best = (float((c.double() * v).sum()) for v in (result.x[0] @ result.x[0].T, T(x / units)))
    return Outcome(result, found, best, 1e-5, 10 * draw.eps * float(np.abs(y) @ np.tensordot(np.abs(a), np.abs(x))))


def cone_projection(draw):
    (a, rows), c = draw.matrix(draw.n), draw.rng.normal(size=draw.n) * draw.columns
    u, image = draw.rng.normal(size=draw.n) / draw.columns, rows * draw.rng.normal(size=draw.n)
    normal = a.T @ image / np.linalg.norm(image) - c
    weight = np.linalg.norm(u) * draw.scales(1, 2)[0] / np.linalg.norm(normal)
    given = draw.given(u + weight * normal, a, image - a @ u, c, np.linalg.norm(image) - c @ u)
    result, sizes = problems.cone_projection(*given), np.linalg.norm(np.abs(a) @ np.abs(u)) + np.abs(c) @ np.abs(u)
    found, best = (float((v - given[0].double()).square().sum() / 2) for v in (result.x.double(), T(u)))
    return Outcome(result, found, best, draw.tol(1e-7, 1e-4), 10 * draw.eps * (weight * sizes + best))


def nearest_kinship(draw):
    units = np.sqrt(draw.columns)
    x, s = _complementary(draw, draw.n)
    x, s = x * np.outer(units, units), s / np.outer(units, units)
    s *= np.linalg.norm(x) / np.linalg.norm(s) * draw.scales(1, 4)[0] / 100
    y, diagonal = draw.given(x - s + np.diag(s.diagonal()), x.diagonal())
    result = problems.nearest_kinship(y, diagonal, nonnegative=False)
    found, best = (float((v - y.double()).square().sum() / 2) for v in (result.x.double(), T(x)))
    return Outcome(result, found, best, draw.tol(1e-6, 1e-4), 10 * draw.eps * float(np.abs(s * x).sum()))


def linear_complementarity(draw):
    """Its measure is the objective of the quadratic program whose conditions it is."""
    root, rows = draw.rng.normal(size=(2 * draw.n, draw.n)), draw.scales(draw.n, draw.row_orders)
    gram, zero = root.T @ root * np.outer(draw.columns, draw.columns), np.arange(draw.n) % 2
    x, y = (draw.rng.uniform(0.5, 2, draw.n) * v for v in ((1 - zero) / draw.columns, zero * draw.columns))
    result = problems.linear_complementarity(*draw.given(rows[:, None] * gram, rows * (y - gram @ x)))
    found, best = (v @ gram @ v / 2 + (y - gram @ x) @ v for v in (result.x.double().numpy(), x))
    return Outcome(result, found, best, draw.tol(1e-11, 1.2e-7), 10 * draw.eps * abs(best))


def generalized_eigen(draw):
    units = np.outer(draw.columns, draw.columns)
    root, values = (
        np.eye(draw.n) + draw.rng.normal(size=(draw.n, draw.n)) / (3 * draw.n**0.5),
        np.arange(1.0, draw.n + 1),
    )
    c, b = draw.given((root.T * values) @ root * units, root.T @ root * units)
    result = problems.generalized_eigen(c, b, 2, method=draw.rng.choice(["auto", "ialm"]))
    x = result.x.double()
    found = float(torch.linalg.solve(x.T @ b.double() @ x, x.T @ c.double() @ x).trace())
    return Outcome(result, found, 3.0, draw.tol(1e-9, 1.2e-7), 100 * draw.eps * draw.n)


def _terms(a, b):
    return [losses.LeastSquares(*half) for half in zip(a.chunk(2), b.chunk(2), strict=True)]


SETS = [kind for kind in KINDS if kind not in ("l1", "groups")]
FINE, PENALTY = (1e-8, 1e-5), (1e-7, 1e-4)
FAMILIES = {
    "forward_backward": _composite(lambda f, g, x, a, b: solvers.forward_backward(f, g, x), FINE),
    "logistic": logistic,
    "douglas_rachford": _composite(lambda f, g, x, a, b: solvers.douglas_rachford(f, g, x), FINE),
    "nips": _composite(lambda f, g, x, a, b: solvers.nips(_terms(a, b), x, g), FINE),
    "proximal_distance": _composite(lambda f, g, x, a, b: solvers.proximal_distance(f, x, g), PENALTY, SETS),
    "proximal_distance, Dx": _inequalities(
        lambda f, g, d, h, x: solvers.proximal_distance(f, x, [g, (sets.Box(None, h), d)])
    ),
    # A few draws would use up all iterations, which takes minutes.
    "ialm": _composite(lambda f, g, x, a, b: solvers.ialm(f, x, prox=g, time_limit=10), PENALTY),
    "ialm, inequalities": _inequalities(lambda f, g, d, h, x: solvers.ialm(f, x, ineq=lambda v: [d @ v - h, -v])),
    "constrained_least_squares": _composite(
        lambda f, g, x, a, b: problems.constrained_least_squares(a, b, g), (1e-7, 1e-5), SETS
    ),
    **{f.__name__: f for f in (linear_program, basis_pursuit, sdp, cone_projection, nearest_kinship)},
    **{f.__name__: f for f in (linear_complementarity, generalized_eigen)},
}


def outcome(family, seed, dtype, size=None):
    with warnings.catch_warnings(action="ignore", category=tp.ConvergenceWarning):
        return FAMILIES[family](Draw(seed, dtype, size))
