"""Every operator, with a reference that shares no code with it.

A convex operator has its definition in CVXPY. A nonconvex one has its least prox objective by brute force. Each case
acts on one point of its `shape`, and on a batch of them in leading dims unless `batched` is False.
"""

import contextlib
import copy
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize, sparse

from torchprox import calculus as C
from torchprox import linalg, losses, penalties, sets

with contextlib.suppress(ImportError):  # only the references need it, and the device tests use none
    import cvxpy as cp

_source = np.random.default_rng(0)
A, TALL, a, b = (_source.normal(size=shape) for shape in ((3, 6), (9, 6), 6, 3))
W, LABELS, LEVELS = np.array([1.0, 0.8, 0.8, 0.3, 0.1, 0.0]), np.sign(a), [-1.0, 0.1, 0.25, 2.0]
MASK, DEPENDENT = np.array([1.0, 0, 2, 1, 0, 1]), np.r_[A, A[:1] + A[1:2]]
FREE = linalg.LinearMap(
    (3, 6), lambda x: torch.from_numpy(A).to(x) @ x, lambda y: torch.from_numpy(A.T).to(y) @ y, columns=True
)
WIDE, SQUARE = (3, 4), (3, 3)


@dataclass
class Case:
    op: object
    reference: Callable  # convex: u ↦ a cost, constraints, or both; nonconvex: (x, step) ↦ the least objective
    shape: tuple = (6,)
    batched: bool = True
    closed: bool = True  # in closed form: it reads no value back, and compiles whole
    sized: bool = False  # its parameters fix the size of a point
    complex: bool = False
    by_rows: bool = False  # each row is a point of its own, though the set is one of matrices
    searches: bool = False  # the result is only near the best, has no gradient and cannot be mapped over


def relaxed(op, dtype):
    """The operator at its default tolerance, where the registry's is one that only float64 can meet."""
    if getattr(op, "_tol", None):
        op = copy.copy(op)
        op._tol = None
    return op


def lines(u, across):
    m, n = u.shape
    return [
        (u[i, j + 1] == u[i + 1, j]) if across else (u[i, j] == u[i + 1, j + 1]) for i, j in np.ndindex(m - 1, n - 1)
    ]


def on_mxfp4(x):
    """Each short row's least squared distance, over all scales."""
    levels = np.array([0, 0.5, 1, 1.5, 2, 3, 4, 6]) * 2.0 ** np.arange(-30, 30)[:, None]
    return ((np.abs(x)[..., None, None] - levels) ** 2).min(-1).sum(-2).min(-1)


def on_scaled_grids(alphabets, length):
    """Tries every code for each group, at its best scale."""
    codes = np.array([code for levels in alphabets for code in itertools.product(levels, repeat=length) if any(code)])

    def least(x, step):
        gains = (x.reshape(-1, length) @ codes.T).clip(0) ** 2 / (codes**2).sum(1)
        return ((x**2).sum() - gains.max(1).sum()) / (2 * step)

    return least


def semidefinite(u):
    return [u == u.T, u >> 0]


def variation(u, order):
    down, across = cp.vstack([cp.diff(u, axis=0), np.zeros((1, 4))]), cp.hstack([cp.diff(u, axis=1), np.zeros((3, 1))])
    return cp.sum(cp.norm(cp.vstack([cp.vec(down, "C"), cp.vec(across, "C")]), order, axis=0))


def support_norm_squared(u, r):
    """N², as min tr(UᵀW⁻¹U) over 0 ⪯ W ⪯ I with tr W = r."""
    w = cp.Variable((u.shape[0],) * 2, symmetric=True)
    return cp.matrix_frac(u, w), [w << np.eye(u.shape[0]), cp.trace(w) == r]


def latent_groups(u):
    groups = [np.eye(6)[:, g] for g in itertools.combinations(range(6), 2)]
    v = cp.Variable((len(groups), 2))
    return cp.sum(cp.norm(v, axis=1)), [u == sum(g @ v[i] for i, g in enumerate(groups))]


def halved(pair):
    return pair[0] / 2, pair[1]


def envelope(u):
    v = cp.Variable(6)
    return cp.norm1(v) + cp.sum_squares(u - v), []


def distance(u):
    v = cp.Variable(6)
    return cp.sum_squares(u - v), [cp.norm(v) <= 0.5]


def gap(u, x, step):
    return np.square(u - x).sum() / (2 * step)


def among(candidates):
    return lambda x, step: min(gap(u, x, step) for u in candidates(x))


def supports(k, n=6):
    return [np.isin(range(n), kept) for kept in itertools.combinations(range(n), k)]


def simplex(v):
    return np.maximum(
        v - optimize.brentq(lambda t: np.maximum(v - t, 0).sum() - 1, v.max() - 2, v.max(), xtol=1e-14), 0
    )


def each_entry(g):
    def least(x, step):
        grid = np.linspace(0, 1, 200_001)[:, None] * x.ravel()
        return (g(abs(grid)) + (grid - x.ravel()) ** 2 / (2 * step)).min(0).sum()

    return least


def searched(point, size, cost=lambda u: 0):
    """The best of many local searches over a parametrization of the set."""

    def least(x, step):
        starts = np.random.default_rng(0).normal(size=(6, size))
        return min(optimize.minimize(lambda p: cost(point(p)) + gap(point(p), x, step), p).fun for p in starts)

    return least


def rank_one(p):
    return np.outer(p[:3], p[3:])


def one_entry_and_rank_one(x, step):
    """Tries each place for the entry, which takes up all of the error there."""

    def least(place):
        return searched(lambda p: np.where(np.arange(12).reshape(3, 4) == place, x, rank_one(p)), 7)(x, step)

    return min(map(least, range(12)))


def unit(v):
    return v / np.linalg.norm(v)


def mcp(t):
    return np.where(t < 1.2, 0.6 * t - t**2 / 4, 0.36)


def scad(t):
    return np.where(t < 0.5, 0.5 * t, np.where(t < 1.5, (3 * t - t**2 - 0.25) / 4, 0.5))


def by_eigh(p):
    q, r = np.linalg.qr(p.reshape(4, 3))
    return (q * np.sign(r.diagonal())).T


V, L1 = {"dim": -1}, penalties.L1(0.5, dim=-1)
SETS = {
    "Box": Case(sets.Box(-0.5, 0.7), lambda u: [u >= -0.5, u <= 0.7]),
    "Nonnegative": Case(sets.Nonnegative(), lambda u: [u >= 0]),
    "LinfBall": Case(sets.LinfBall(0.6, **V), lambda u: [cp.abs(u) <= 0.6], complex=True),
    "L1Ball": Case(sets.L1Ball(1.5, **V), lambda u: [cp.norm1(u) <= 1.5], complex=True),
    "L2Ball": Case(sets.L2Ball(1.5, **V), lambda u: [cp.norm(u) <= 1.5], complex=True),
    "Simplex": Case(sets.Simplex(2.0, **V), lambda u: [u >= 0, cp.sum(u) == 2]),
    "Hyperplane": Case(sets.Hyperplane(a, 1.0, **V), lambda u: [a @ u == 1], sized=True),
    "Halfspace": Case(sets.Halfspace(a, -0.5, **V), lambda u: [a @ u <= -0.5], sized=True),
    "Slab": Case(sets.Slab(a, 0.2, 0.6, **V), lambda u: [a @ u >= 0.2, a @ u <= 0.6], sized=True),
    "Affine": Case(sets.Affine(A, b), lambda u: [A @ u == b], sized=True),
    "Affine-sparse": Case(
        sets.Affine(sparse.csr_array(DEPENDENT), DEPENDENT @ a), lambda u: [A @ u == A @ a], closed=False, sized=True
    ),
    "Affine-free": Case(sets.Affine(FREE, b), lambda u: [A @ u == b], closed=False, sized=True),
    "Graph": Case(sets.Graph(A[:2, :4]), lambda u: [A[:2, :4] @ u[:4] == u[4:]], sized=True),
    "BoxHyperplane": Case(
        sets.BoxHyperplane(a * MASK, 0.3, -0.5, None, **V), lambda u: [a * MASK @ u == 0.3, u >= -0.5], sized=True
    ),
    "CappedSimplex": Case(sets.CappedSimplex(1.0, 0.4, **V), lambda u: [u >= 0, u <= 0.4, cp.sum(u) == 1], sized=True),
    "Polyhedron": Case(sets.Polyhedron(TALL, 0.3), lambda u: [TALL @ u <= 0.3], closed=False, sized=True),
    "SecondOrderCone": Case(sets.SecondOrderCone(**V), lambda u: [cp.norm(u[:-1]) <= u[-1]]),
    "NonnegativeBall": Case(sets.NonnegativeBall(0.7, **V), lambda u: [u >= 0, cp.norm(u) <= 0.7]),
    "GroupL1Ball": Case(sets.GroupL1Ball(2.0), lambda u: [cp.sum(cp.norm(u, axis=1)) <= 2], WIDE, False, complex=True),
    "Monotone": Case(sets.Monotone(**V), lambda u: [cp.diff(u) >= 0], closed=False),
    "Monotone-falling": Case(sets.Monotone(False, **V), lambda u: [cp.diff(u) <= 0], closed=False),
    "Sublevel": Case(
        sets.Sublevel(penalties.ElasticNet(**V), 1.0),
        lambda u: [cp.norm1(u) + cp.sum_squares(u) / 2 <= 1],
        closed=False,
        complex=True,
    ),
    "DoublyStochastic": Case(
        sets.DoublyStochastic(), lambda u: [u >= 0, cp.sum(u, 0) == 1, cp.sum(u, 1) == 1], SQUARE, closed=False
    ),
    "PSD": Case(sets.PSD(), semidefinite, SQUARE, complex=True),
    "SpectralBall": Case(sets.SpectralBall(1.2), lambda u: [cp.sigma_max(u) <= 1.2], WIDE, complex=True),
    "NuclearBall": Case(sets.NuclearBall(2.0), lambda u: [cp.normNuc(u) <= 2], WIDE, complex=True),
    "Spectraplex": Case(sets.Spectraplex(2.0), lambda u: [*semidefinite(u), cp.trace(u) == 2], SQUARE, complex=True),
    "Fantope": Case(
        sets.Fantope(2),
        lambda u: [*semidefinite(u), u << np.eye(3), cp.trace(u) == 2],
        SQUARE,
        sized=True,
        complex=True,
    ),
    "FixedDiagonal": Case(sets.FixedDiagonal(0.3), lambda u: [cp.diag(u) == 0.3], SQUARE, complex=True),
    "Symmetric": Case(sets.Symmetric(), lambda u: [u == u.T], SQUARE, complex=True),
    "Hankel": Case(sets.Hankel(), lambda u: lines(u, True), WIDE, complex=True),
    "Toeplitz": Case(sets.Toeplitz(), lambda u: lines(u, False), WIDE, complex=True),
}
NONCONVEX = {
    "Sparse": Case(sets.Sparse(2, **V), among(lambda x: [x * s for s in supports(2)]), complex=True),
    "GroupSparse": Case(
        sets.GroupSparse(2), among(lambda x: [x * s[:, None] for s in supports(2, 3)]), WIDE, False, complex=True
    ),
    "NM": Case(
        sets.NM(1, 3), among(lambda x: [x * s for s in supports(2) if s[:3].sum() == 1]), sized=True, complex=True
    ),
    "SparseBox": Case(sets.SparseBox(2, -0.2, 1.0, **V), among(lambda x: [x.clip(-0.2, 1) * s for s in supports(2)])),
    "SparseNonnegative": Case(sets.SparseNonnegative(2, **V), among(lambda x: [x.clip(0) * s for s in supports(2)])),
    "SparseSimplex": Case(
        sets.SparseSimplex(2, **V), among(lambda x: [simplex(np.where(s, x, -np.inf)) for s in supports(2)])
    ),
    "Sphere": Case(sets.Sphere(2.0, **V), searched(lambda p: 2 * unit(p), 6), complex=True),
    "NonnegativeSphere": Case(sets.NonnegativeSphere(**V), searched(lambda p: unit(p**2), 6)),
    "Complementarity": Case(
        sets.Complementarity(),
        among(lambda x: [x.clip(0) * s for s in supports(3) if (s[:3] ^ s[3:]).all()]),
        sized=True,
    ),
    "Binary": Case(sets.Binary(-1, 0.5), among(lambda x: itertools.product([-1, 0.5], repeat=6))),
    "Integer": Case(sets.Integer(-1.5, 1), among(lambda x: itertools.product([-1, 0, 1], repeat=6))),
    "Grid": Case(sets.Grid(LEVELS[::-1]), among(lambda x: itertools.product(LEVELS, repeat=6))),
    "Signs": Case(sets.Signs(2), on_scaled_grids([[-1, 1]], 2), WIDE, sized=True, by_rows=True),
    "Ternary": Case(sets.Ternary(), on_scaled_grids([[-1, 0, 1]], 4), WIDE, by_rows=True),
    "FloatGrid": Case(
        sets.FloatGrid("mxfp4"),
        lambda x, step: float(np.sum(on_mxfp4(np.asarray(x)))) / (2 * step),
        WIDE,
        closed=False,
        by_rows=True,
        searches=True,
    ),
    "Quantized": Case(
        sets.Quantized(2),
        on_scaled_grids([range(-zero, 4 - zero) for zero in range(4)], 4),
        WIDE,
        closed=False,
        by_rows=True,
        searches=True,
    ),
    "Quantized-symmetric": Case(
        sets.Quantized(2, symmetric=True),
        on_scaled_grids([range(-2, 2)], 4),
        WIDE,
        closed=False,
        by_rows=True,
        searches=True,
    ),
    "Intersection-sparse-grid": Case(
        C.Intersection(sets.Sparse(2), sets.Grid([-1.0, 0.0, 0.3])),
        among(lambda x: [u for u in itertools.product([-1, 0, 0.3], repeat=6) if np.count_nonzero(u) <= 2]),
        batched=False,
    ),
    "SparsePlusLowRank": Case(
        sets.SparsePlusLowRank(sets.Sparse(1), 1), one_entry_and_rank_one, WIDE, closed=False, searches=True
    ),
    "Rank": Case(sets.Rank(1), searched(rank_one, 7), WIDE, complex=True),
    "RankBudget": Case(sets.RankBudget(13), searched(rank_one, 7), WIDE, complex=True),
    "BoundedRank": Case(
        sets.BoundedRank(1, 1.5), searched(lambda p: 1.5 * np.sin(p[7]) * unit(rank_one(p[:7])), 8), WIDE, complex=True
    ),
    "LowRankPSD": Case(sets.LowRankPSD(1), searched(lambda p: np.outer(p, p), 3), SQUARE, complex=True),
    "Stiefel": Case(sets.Stiefel(), searched(by_eigh, 12), WIDE, complex=True),
    "L0": Case(penalties.L0(0.4, **V), each_entry(lambda t: 0.4 * (t > 0)), complex=True),
    "LHalf": Case(penalties.LHalf(0.4, **V), each_entry(lambda t: 0.4 * t**0.5), complex=True),
    "MCP": Case(penalties.MCP(0.6, 2.0, **V), each_entry(mcp), complex=True),
    "SCAD": Case(penalties.SCAD(0.5, 3.0, **V), each_entry(scad), complex=True),
    "LogSum": Case(penalties.LogSum(0.4, 0.5, **V), each_entry(lambda t: 0.4 * np.log1p(2 * t)), complex=True),
    "Spectral-MCP": Case(
        penalties.Spectral(penalties.MCP(0.6, 2.0)),
        lambda x, step: each_entry(mcp)(np.linalg.svd(x, compute_uv=False), step),
        WIDE,
        complex=True,
    ),
    "NormWithRank": Case(
        penalties.NormWithRank(1, 0.3), searched(rank_one, 7, lambda u: 0.3 * np.linalg.norm(u)), WIDE, complex=True
    ),
    "NormWithRank-spectral": Case(
        penalties.NormWithRank(2, 1.0, "spectral", True, matrix=False, **V),
        lambda x, step: min(
            (
                t**2 / 2
                + np.square(np.outer(np.ones_like(t), x) - x.clip(-t[:, None], t[:, None]) * s).sum(1) / 2 / step
            ).min()
            for s in supports(2)
            for t in [np.linspace(0, abs(x).max(), 20_001)]
        ),
        complex=True,
    ),
}
PENALTIES = {
    "L1": Case(penalties.L1(W, **V), lambda u: W @ cp.abs(u), sized=True, complex=True),
    "L2": Case(penalties.L2(0.5, **V), lambda u: 0.5 * cp.norm(u), complex=True),
    "Linf": Case(penalties.Linf(0.5, **V), lambda u: 0.5 * cp.norm_inf(u), complex=True),
    "SquaredL2": Case(penalties.SquaredL2(3.0, **V), lambda u: 1.5 * cp.sum_squares(u), complex=True),
    "ElasticNet": Case(
        penalties.ElasticNet(0.5, 2.0, **V), lambda u: cp.norm1(u) / 2 + cp.sum_squares(u), complex=True
    ),
    "GroupLasso": Case(penalties.GroupLasso(1.5), lambda u: 1.5 * cp.sum(cp.norm(u, axis=1)), WIDE, complex=True),
    "SparseGroup": Case(
        penalties.SparseGroup(0.3, 0.8),
        lambda u: 0.3 * cp.sum(cp.abs(u)) + 0.8 * cp.sum(cp.norm(u, axis=1)),
        WIDE,
        complex=True,
    ),
    "SortedL1": Case(
        penalties.SortedL1(W, **V), lambda u: cp.dotsort(cp.abs(u), W), closed=False, sized=True, complex=True
    ),
    "Huber": Case(penalties.Huber(2.0, 0.3, **V), lambda u: cp.sum(cp.huber(u, 0.3)), complex=True),
    "LogBarrier": Case(penalties.LogBarrier(0.5, **V), lambda u: -0.5 * cp.sum(cp.log(u))),
    "TotalVariation": Case(penalties.TotalVariation(0.4, **V), lambda u: 0.4 * cp.tv(u), closed=False),
    "TotalVariation2d": Case(
        penalties.TotalVariation2d(0.3, tol=1e-12), lambda u: 0.3 * variation(u, 2), WIDE, closed=False, complex=True
    ),
    "TotalVariation2d-l1": Case(
        penalties.TotalVariation2d(0.3, False), lambda u: 0.3 * variation(u, 1), WIDE, closed=False, complex=True
    ),
    "Nuclear": Case(penalties.Nuclear(1.2), lambda u: 1.2 * cp.normNuc(u), WIDE, complex=True),
    "Spectral": Case(penalties.Spectral(penalties.Linf()), lambda u: cp.sigma_max(u), WIDE, complex=True),
    "LowRankNorm": Case(penalties.LowRankNorm(2, matrix=False, **V), latent_groups, closed=False, complex=True),
    "LowRankNorm-squared": Case(
        penalties.LowRankNorm(2, squared=True), lambda u: halved(support_norm_squared(u, 2)), WIDE, complex=True
    ),
    "LowRankNorm-spectral": Case(
        penalties.LowRankNorm(2, 1.0, "spectral"),
        lambda u: cp.maximum(cp.sigma_max(u), cp.normNuc(u) / 2),
        WIDE,
        closed=False,
        complex=True,
    ),
}
LOSSES = {
    "Linear": Case(losses.Linear(a, **V), lambda u: a @ u, sized=True),
    "Quadratic": Case(losses.Quadratic(A.T @ A, a), lambda u: cp.sum_squares(A @ u) / 2 + a @ u, sized=True),
    "LeastSquares": Case(losses.LeastSquares(A, b), lambda u: cp.sum_squares(A @ u - b) / 2, sized=True),
    "LeastSquares-sparse": Case(
        losses.LeastSquares(sparse.csr_array(TALL), np.ones(9)),
        lambda u: cp.sum_squares(TALL @ u - 1) / 2,
        closed=False,
        sized=True,
    ),
    "LeastSquares-free": Case(
        losses.LeastSquares(FREE, b), lambda u: cp.sum_squares(A @ u - b) / 2, closed=False, sized=True
    ),
    "LeastSquares-columns": Case(
        losses.LeastSquares(TALL[:, :3], TALL[:, 2:]),
        lambda u: cp.sum_squares(TALL[:, :3] @ u - TALL[:, 2:]) / 2,
        WIDE,
        sized=True,
    ),
    "MaskedSquares": Case(
        losses.MaskedSquares(np.where(MASK, a, np.nan), MASK + (MASK == 0), **V),
        lambda u: MASK @ cp.square(u - a) / 2,
        sized=True,
        complex=True,
    ),
    "Logistic": Case(
        losses.Logistic(LABELS, **V), lambda u: cp.sum(cp.logistic(-cp.multiply(LABELS, u))), closed=False, sized=True
    ),
    "Hinge": Case(losses.Hinge(LABELS > 0, **V), lambda u: cp.sum(cp.pos(1 - cp.multiply(LABELS, u))), sized=True),
    "Smooth": Case(losses.Smooth(lambda u: u.logsumexp(0), **V), lambda u: cp.log_sum_exp(u), closed=False, sized=True),
}
CALCULUS = {
    "Sum": Case(L1 + sets.Box(-0.3, 1), lambda u: (cp.norm1(u) / 2, [u >= -0.3, u <= 1])),
    "Sum-dykstra": Case(
        penalties.Linf(**V) + penalties.Huber(),
        lambda u: cp.norm_inf(u) + cp.sum(cp.huber(u)) / 2,
        closed=False,
        complex=True,
    ),
    "Intersection": Case(C.Intersection(sets.Nonnegative(), sets.L1Ball(**V)), lambda u: [u >= 0, cp.norm1(u) <= 1]),
    "Scaled": Case(3 * L1, lambda u: 1.5 * cp.norm1(u), complex=True),
    "Shifted": Case(C.Shifted(L1, a, -2.0), lambda u: cp.norm1(u - a) / 4, sized=True, complex=True),
    "Shifted-set": Case(C.Shifted(sets.L2Ball(**V), 0.5), lambda u: [cp.norm(u - 0.5) <= 1], complex=True),
    "Tilted": Case(C.Tilted(L1, 0.3), lambda u: cp.norm1(u) / 2 + 0.3 * cp.sum(u), complex=True),
    "Regularized": Case(C.Regularized(L1, 2.0, 0.3), lambda u: cp.norm1(u) / 2 + cp.sum_squares(u - 0.3), complex=True),
    "MoreauEnvelope": Case(C.MoreauEnvelope(2 * L1, 0.5), envelope, complex=True),
    "SquaredDistance": Case(C.SquaredDistance(sets.L2Ball(0.5, **V), 2.0), distance, complex=True),
    "Conjugate": Case(C.Conjugate(sets.Simplex(**V)), lambda u: cp.max(u)),
    "Conjugate-norm": Case(C.Conjugate(L1), lambda u: [cp.abs(u) <= 0.5], complex=True),
    "Blockwise": Case(
        C.Blockwise([L1, None, sets.Simplex(**V)], [2, 1, 3]),
        lambda u: (cp.norm1(u[:2]) / 2, [u[3:] >= 0, cp.sum(u[3:]) == 1]),
        sized=True,
    ),
    "Composed": Case(C.Composed(penalties.L1(0.3), A), lambda u: 0.3 * cp.norm1(A @ u), closed=False, sized=True),
    "FromProjection": Case(
        C.FromProjection(lambda x: x.clamp(max=0.25), convex=True, separable=True), lambda u: [u <= 0.25]
    ),
    "FromProx": Case(
        C.FromProx(L1.prox, L1, convex=True, separable=True, **V), lambda u: cp.norm1(u) / 2, complex=True
    ),
}
CASES = SETS | NONCONVEX | PENALTIES | LOSSES | CALCULUS
