"""Max-cut.

Gset graphs, to a certified relative gap of 1e-4; our times include reading the matrix and the certificate. pymanopt
runs trust regions on the oblique manifold with exact derivatives, to a gradient norm of 1e-2, at the better of ranks
2 log n and 32, and has no certificate; a run of it is stopped after 60 s. The time of rounding, with annealing, is
the difference between two runs, and so rough.
"""

import math
from statistics import geometric_mean

import numpy as np
import pymanopt

import torchprox as tp
from benchmarks._harness import duration, head, ratio, row, timed
from torchprox.linalg._data import to_scipy


def trust_regions(weights, rank):
    manifold = pymanopt.manifolds.Oblique(rank, weights.shape[0])
    wrap = pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(
        manifold,
        wrap(lambda v: (v * (weights @ v.T).T).sum() / 4),
        euclidean_gradient=wrap(lambda v: (weights @ v.T).T / 2),
        euclidean_hessian=wrap(lambda v, d: (weights @ d.T).T / 2),
    )
    start = np.random.default_rng(0).normal(size=(weights.shape[0], rank)).T
    optimizer = pymanopt.optimizers.TrustRegions(min_gradient_norm=1e-2, max_time=60, verbosity=0)
    return weights.sum() / 4 - optimizer.run(problem, initial_point=start / np.linalg.norm(start, axis=0)).cost


def compare(graph, best):
    seconds, ours = timed(lambda: tp.problems.maxcut(graph, 0), budget=1.0)
    whole, rounded = timed(lambda: tp.problems.maxcut(graph), budget=1.0)
    general_seconds, general = timed(lambda: tp.problems.maxcut(graph, 0, method="ialm"), 3, False, 1.0)
    with tp.use_kernels(False):
        plain_seconds, plain = timed(lambda: tp.problems.maxcut(graph, 0), 3, False, 1.0)
    assert ours.converged and general.converged and plain.converged
    weights = to_scipy(graph, "W")
    ranks = math.ceil(2 * math.log(len(graph))), 32
    peer, value = min(timed(lambda r=r: trust_regions(weights, r), 3, False, 1.0) for r in ranks)
    cells = [duration(seconds), f"{ours.stationarity:.0e}", duration(peer), f"{1 - value / ours.bound:.0e}"]
    cells += [ratio(peer / seconds), duration(general_seconds), ratio(peer / general_seconds)]
    cells += [ratio(plain_seconds / seconds), duration(max(whole - seconds, 0)), f"{rounded.objective / best:.2%}"]
    return cells, (peer / seconds, peer / general_seconds)


def run(options):
    names = (
        "Ours",
        "Gap",
        "pymanopt",
        "Its gap to our bound",
        "Speed-up",
        '`"ialm"`',
        "Speed-up",
        "Kernels off, over on",
        "Rounding",
    )
    yield head("Graph", *names, "Cut over the best known")
    ratios = []
    for name, (best, _) in list(options.optima("gset").items())[: options.pick(None, 1)]:
        cells, pair = compare(tp.io.read_gset(options.data / "gset" / f"{name}.txt").to(options.device), float(best))
        ratios.append(pair)
        yield row(name, *cells)
    default, general = (ratio(geometric_mean(column)) for column in zip(*ratios, strict=True))
    yield row("Geometric mean", "", "", "", "", default, "", general, "", "", "")
