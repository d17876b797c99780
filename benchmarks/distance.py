"""The problems of the proximal distance paper.

Data follows the paper, and ours runs at its defaults. SCS runs at 1e-5, or 1e-6 for least squares. A peer's time is its
own set-up and solve, without CVXPY's modelling, under a limit of 30 s that SCS's factorization can overrun. The error
is that of the objective, relative to a run of ours at a thousandth of the tolerance or to the published optimum.
Dykstra's algorithm stops once it is within 1e-5. On Netlib, the better of the paper's two rules counts, with 3 s each.
Sparse PCA gets as many nonzeros as scikit-learn's `SparsePCA` at α = 3 has.
"""

from functools import partial

import cvxpy as cp
import numpy as np
import torch
from scipy import optimize, sparse
from sklearn.decomposition import SparsePCA

import torchprox as tp
from benchmarks._harness import duration, head, now, placed, ratio, row, timed
from benchmarks._synthetic import table
from torchprox import problems


def conic(cost, rules, eps, names=("SCS", "Clarabel")):
    settings = {"SCS": {"eps": eps, "time_limit_secs": 30}, "Clarabel": {"time_limit": 30}}
    for name in names:
        problem = cp.Problem(cp.Minimize(cost), rules)
        try:
            problem.solve(name.upper(), **settings[name])
            yield name, (problem.solver_stats.setup_time or 0) + problem.solver_stats.solve_time, problem.value
        except cp.SolverError:
            yield name, 30, np.nan


def against(label, solve, tol, peers):
    (seconds, ours), best = timed(solve, 3, budget=2.0), solve(tol=tol / 1000, time_limit=10).objective
    for name, peer, value in peers(best):
        errors = [f"{abs(v / best - 1):.0e}" for v in (ours.objective, value)]
        found = f"{ours.status}, error {errors[0]}"
        yield row(label, found, duration(seconds), name, f"error {errors[1]}", duration(peer), ratio(peer / seconds))


def alone(label, found, seconds):
    return row(label, found, duration(seconds), "", "", "", "")


def dykstra(y, best):
    start, x, p, q = now(), y, 0, 0
    while abs(np.square(x - y).sum() / 2 / best - 1) > 1e-5 and now() - start < 30:
        values, vectors = np.linalg.eigh(x + p)
        z = (vectors * values.clip(0)) @ vectors.T
        p, x = x + p - z, (z + q).clip(0)
        np.fill_diagonal(x, 1)
        q = z + q - x
    return "Dykstra", now() - start, np.square(x - y).sum() / 2


def convex(size, source, place):
    def matrix(m, n, density):
        return (
            sparse.random_array((m, n), density=density, rng=source, data_sampler=source.normal).tocsr()
            if density
            else source.normal(size=(m, n))
        )

    a, c, x = matrix(size, 2 * size, 0), source.random(2 * size), cp.Variable(2 * size)
    b = a @ source.random(2 * size)
    highs = timed(lambda: optimize.linprog(c, A_eq=a, b_eq=b).fun, 1, False)
    peers = [*conic(c @ x, [a @ x == b, x >= 0], 1e-5, ["SCS"]), ("HiGHS", *highs)]
    yield from against(
        f"LP, {size} × {2 * size}", lambda **o: problems.linear_program(c, place(a), b, **o), 1e-7, lambda _: peers
    )
    for n, density in ((2 * size, 0), (16 * size, 10 / (16 * size))):
        a, y, x = matrix(2 * n, n, density), source.normal(size=2 * n), cp.Variable(n)
        cost = (
            cp.sum_squares(a @ x - y) / 2
            if density
            else cp.quad_form(x, cp.psd_wrap(a.T @ a)) / 2 - y @ a @ x + y @ y / 2
        )
        peers, given = (
            list(conic(cost, [x >= 0, cp.sum(x) == 1], 1e-6, ["SCS"] if density else ["SCS", "Clarabel"])),
            place(a),
        )
        label = f"Simplex least squares, {'sparse ' * bool(density)}{2 * n} × {n}"
        yield from against(
            label,
            lambda **o: problems.constrained_least_squares(given, y, tp.sets.Simplex(), **o),
            1e-7,
            lambda _: peers,
        )
    y, x = (y := matrix(size // 2, size // 2, 0)) / 2 + y.T / 2, cp.Variable((size // 2,) * 2, PSD=True)
    peers = list(conic(cp.sum_squares(x - y) / 2, [x >= 0, cp.diag(x) == 1], 1e-5, ["SCS"]))
    yield from against(
        f"Kinship, n = {len(y)}",
        lambda **o: problems.nearest_kinship(place(y), **o),
        1e-6,
        lambda best: [*peers, dykstra(y, best)],
    )
    for m, density in ((size, 0), (8 * size, 10 / (16 * size))):
        a, b, (c, z), u = (
            matrix(m, 2 * m, density),
            source.normal(size=m),
            source.normal(size=(2, 2 * m)),
            cp.Variable(2 * m),
        )
        peers, given = list(conic(cp.sum_squares(u - z) / 2, [cp.norm(a @ u + b) <= c @ u + 1], 1e-5)), place(a)
        label = f"Cone projection, {'sparse ' * bool(density)}{m} × {2 * m}"
        yield from against(label, lambda **o: problems.cone_projection(z, given, b, c, 1.0, **o), 1e-7, lambda _: peers)


def nonconvex(options, source, place):
    horns = (1 - 2 * (np.roll(np.eye(n), 1, 0) + np.roll(np.eye(n), -1, 0)) for n in range(4, options.pick(66, 6)))
    found = [problems.copositivity_index(place(m)) for m in horns]
    yield alone("Horn matrices", f"index at most {max(r.objective for r in found):.0e}", max(r.seconds for r in found))
    m = source.normal(size=(n := options.pick(1000, 50), n))
    result = problems.copositivity_index(place(m + m.T))
    yield alone(f"Copositivity, random {n}²", f"{result.status}, index {result.objective:.1f}", result.seconds)
    for n in options.pick((64, 512), (16,)):
        g = source.normal(size=(n, n))
        result = problems.linear_complementarity(place(g.T @ g), source.normal(size=n))
        yield alone(f"Complementarity, n = {n}", f"{result.status}, residual {result.objective:.0e}", result.seconds)
    genes = table(options.data / "regression" / "leukemia.csv")[:, 1 : options.pick(None, 300)]
    genes -= genes.mean(0)
    seconds, theirs = timed(lambda: SparsePCA(5, alpha=3, random_state=0).fit(genes).components_.T, 1, False)
    count, explained = (
        np.count_nonzero(theirs),
        np.square(genes @ theirs @ np.linalg.pinv(theirs)).sum() / np.square(genes).sum(),
    )
    peer, peer_seconds = ("scikit-learn", f"{explained:.2%} with {count} nonzeros", duration(seconds)), seconds
    wide = source.normal(size=(89, 10)) @ source.laplace(size=(10, p := options.pick(19_672, 500))) + 3 * source.normal(
        size=(89, p)
    )
    for label, x, k, each in (
        ("leukemia", genes, max(count, 5), False),
        ("leukemia, by column", genes, max(count // 5, 1), True),
        (f"random 89 × {p:,}", wide, 200, True),
    ):
        seconds, ours = timed(lambda x=x, k=k, each=each: problems.sparse_pca(place(x), 5, k, per_column=each), 3)
        figures = (
            f"{ours.objective:.2%} with {ours.x.count_nonzero()} nonzeros, orthonormal to {ours.infeasibility:.0e}"
        )
        against_it = (*peer, ratio(peer_seconds / seconds)) if x is genes else [""] * 4
        yield row(f"Sparse PCA, {label}", f"{ours.status}, {figures}", duration(seconds), *against_it)


def run(options):
    source, place = np.random.default_rng(0), partial(placed, device=options.device)
    yield head("Problem", "Ours", "Time", "Peer", "Its result", "Its time", "Speed-up")
    yield from convex(options.pick(512, 16), source, place)
    for name, (best,) in list(options.optima("netlib").items())[: options.pick(None, 2)]:
        lp = tp.io.read_mps(options.data / "netlib" / f"{name}.mps")
        limits = {"time_limit": options.pick(3, 1), "device": torch.device(options.device)}
        ours, *rules = (problems.linear_program(lp, method=m, **limits) for m in ("auto", "affine", "nonnegative"))
        rule = min(rules, key=lambda r: abs(r.objective - float(best)))
        cells = [
            (f"{r.status}, error {abs(r.objective / float(best) - 1):.0e}", duration(r.seconds)) for r in (ours, rule)
        ]
        yield row(f"Netlib {name}", *cells[0], "The paper's rule", *cells[1], "")
    yield from nonconvex(options, source, place)
