"""The five papers' experiments.

Each row runs a paper's own rule and our default on one problem, with [these calls](papers.md). Most results are
published only as plots. NMF takes 20 passes over the CBCL faces at rank 49. The proximal distance paper's data is drawn
anew, with its schedules of ρ. The clustering problem is (26) of Sahin et al., at rank 20, on a network's posteriors for
1000 images of Fashion-MNIST, in at most 30 s. NExOS has 10 problems of 25 × 50 with 5 nonzeros, and its rule gets 10
starts where the paper has 100. The Hankel matrix of 10 × 10 has ones on and above its antidiagonal.
"""

from statistics import mean

import numpy as np
import torch
from scipy import io, optimize

import torchprox as tp
from benchmarks._harness import duration, head, row, timed
from benchmarks._synthetic import exhaustive, posteriors, regression
from torchprox import problems, solvers


def cells(measure, *solves):
    """The measure and the time of each solve."""
    runs = [timed(solve, 1, False) for solve in solves]
    return [cell for seconds, found in runs for cell in (measure(found), duration(seconds))]


def nips(options):
    faces = torch.as_tensor(io.loadmat(options.data / "faces" / "CBCL_Face.mat")["M"].astype(float))

    def fitted(passes, **rule):
        model = problems.IncrementalNMF(49, **rule)
        for _ in range(passes):
            for piece in torch.randperm(faces.shape[1]).split(256):
                model.partial_fit(faces[:, piece])
        return model

    def error(model):
        return f"{(faces - model.X @ model.encode(faces, 1e-5)).norm() / faces.norm():.4f}"

    fitted(1)  # loads the kernels
    passes = options.pick(20, 1)
    found = cells(error, lambda: fitted(passes, rule="paper"), lambda: fitted(passes))
    yield row("NIPS", "NMF of faces: the relative error", "", *found)


def proximal_distance(options):
    source, m, n = np.random.default_rng(0), options.pick(512, 8), options.pick(256, 8)
    a, c = source.normal(size=(m, 2 * m)), source.random(2 * m)
    b = a @ source.random(2 * m)
    best = optimize.linprog(c, A_eq=a, b_eq=b).fun
    found = cells(
        lambda result: f"{abs(result.objective / best - 1):.0e}",
        lambda: problems.linear_program(c, a, b, method="affine", rho=lambda k: 2.0 ** (k // 100), max_iter=2000),
        lambda: problems.linear_program(c, a, b),
    )
    yield row("Proximal distance", f"An LP of {m} × {2 * m}: the objective's error", "7e-05", *found)
    y = source.normal(size=(n, n))
    y = (y + y.T) / 2
    best = problems.nearest_kinship(y, tol=1e-9).objective
    found = cells(
        lambda result: f"{abs(result.objective / best - 1):.0e}",
        lambda: problems.nearest_kinship(y, rho=lambda k: 5.0 ** (k // 100), max_iter=1000),
        lambda: problems.nearest_kinship(y),
    )
    yield row("Proximal distance", f"A kinship matrix of {n} rows: the same", "9e-06", *found)


def ialm(options):
    points = posteriors(options)
    distances = torch.cdist(points, points).square()
    space = tp.sets.NonnegativeBall(10**0.5)
    start = space.project(torch.rand(len(distances), 20, dtype=distances.dtype))

    def solve(**rule):
        cost, rows = lambda v: (v * (distances @ v)).sum(), lambda v: v @ v.sum(0) - 1
        return solvers.ialm(cost, start, eq=rows, prox=space, tol=1e-4, time_limit=options.pick(30, 1), **rule)

    found = cells(
        lambda result: f"{result.objective:.2f}, {result.infeasibility:.0e}",
        lambda: solve(dual_step="paper", scale=False, penalty=1.0, sigma=10.0),
        solve,
    )
    yield row("iALM", "Clustering by `ialm`: the objective and the violation", "", *found)
    ready = cells(  # the k-means cost is half of the paper's objective
        lambda result: f"{2 * result.relaxation:.2f}, {result.infeasibility:.0e}",
        lambda: problems.cluster(points, 10),
    )
    yield row("iALM", "The same, with `cluster` as our default", "", *found[:2], *ready)


def best_subset(a, b, k, solve):
    a, b = (2**0.5 * torch.as_tensor(own) for own in (a, b))  # the paper's loss has no 1/2
    return solve(tp.losses.LeastSquares(a, b), tp.sets.Sparse(k), a.new_zeros(a.shape[1]))


def nexos(options):
    def by_rule(f, space, x):
        starts = 2 * torch.rand(options.pick(10, 1), len(x), dtype=x.dtype) - 1
        return min(solvers.nexos(f, x0, space, rule="paper").objective for x0 in starts)

    def by_default(f, space, x):
        return solvers.nexos(f, x, space).objective

    for snr in (6, 1):
        source = np.random.default_rng(0)
        drawn = [regression(25, snr, source) for _ in range(options.pick(10, 1))]
        optima = [exhaustive(*problem) for problem in drawn]

        def objectives(solve, drawn=drawn):
            return [best_subset(*problem, solve) for problem in drawn]

        found = cells(
            lambda values, optima=optima: f"{mean(np.divide(values, optima)):.3f}",
            lambda: objectives(by_rule),
            lambda: objectives(by_default),
        )
        yield row("NExOS", f"Sparse regression at SNR {snr}: the objective over the best subset's", "", *found)


def rank_splitting(options):
    h = torch.ones(10, 10, dtype=torch.float64).triu().flip(1)
    fit = tp.calculus.Tilted(tp.sets.Hankel(), -h)
    for rank in options.pick((3, 4, 9), (3,)):
        norm = tp.penalties.NormWithRank(rank, squared=True)
        found = cells(
            lambda result: f"{(h - result.x).norm() / h.norm():.6f}",
            lambda norm=norm: solvers.douglas_rachford(norm, fit, 0 * h, gamma=1.0, adaptive=False),
            lambda rank=rank: problems.hankel_approximation(h, rank),
        )
        yield row("Rank splitting", f"A Hankel matrix of rank {rank}: the relative error", "", *found)


def run(options):
    yield head("Paper", "Experiment", "Published", "Its rule", "Time", "Our default", "Time")
    for paper in (nips, proximal_distance, ialm, nexos, rank_splitting):
        yield from paper(options)
