"""Everyday inputs.

Default settings on both sides, but for `relax=False` in the first seven rows. k-means has ten starts.
`quadratic_assignment` has one, from the barycentre. The pencils are a mesh's Laplacian and mass matrix, and `eigsh`
runs in shift-invert mode. The obstacle problem's peer is the primal-dual active-set method on SciPy's sparse LU. The
logistic problems have correlated columns, and their peer is iterative hard thresholding, as `forward_backward` runs it
from zero. The posteriors are a small network's on Fashion-MNIST. Basis pursuit has 20 nonzeros and noise of 1e-3, and
the dense pencil is random.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp
import torch
from scipy.linalg import eigh
from scipy.optimize import linprog, quadratic_assignment
from scipy.sparse.linalg import eigsh, spsolve
from sklearn import datasets
from sklearn.cluster import KMeans

import torchprox as tp
from benchmarks._harness import duration, head, ratio, row, timed
from benchmarks._synthetic import posteriors


def race(name, ours, peer, theirs, digits=7):
    (mine, found), (other, reference) = timed(ours), timed(theirs)
    return row(name, f"{found:.{digits}g}", duration(mine), peer, f"{reference:.{digits}g}", ratio(mine / other))


def clusters(name, points, k):
    ours, theirs = lambda: tp.problems.cluster(points, k, relax=False), KMeans(k, n_init=10, random_state=0)
    return race(f"`cluster`, {name}", lambda: ours().objective, "k-means", lambda: theirs.fit(points).inertia_)


def assignment(name, f, d):
    ours, theirs = lambda: tp.problems.qap(f, d, relax=False).objective, lambda: quadratic_assignment(f, d).fun
    return race(f"`qap`, {name}", ours, "SciPy", theirs)


def mesh(n):
    stiff, mass = (sp.diags(v, [-1, 0, 1], (n, n)) for v in ([-1.0, 2.0, -1.0], [1 / 6, 4 / 6, 1 / 6]))
    return sp.csc_matrix(sp.kron(stiff, mass) + sp.kron(mass, stiff)), sp.csc_matrix(sp.kron(mass, mass))


def active_set(a, b):
    x, free = np.zeros(len(b)), None
    while not np.array_equal(free, free := x > a @ x + b):
        x = np.zeros(len(b))
        x[free] = spsolve(a[free][:, free], -b[free])
    return x


def logistic(m, n, k, seed=7):
    source = np.random.default_rng(seed)
    a = source.normal(size=(m, n)) + 0.7 * source.normal(size=(m, 1))
    signs = np.sign(a[:, :k] @ source.choice([-1, 1], k) + source.logistic(size=m))
    margins, x0, space = torch.tensor(a * signs[:, None]), torch.zeros(n, dtype=torch.float64), tp.sets.Sparse(k)

    def f(w):
        return torch.nn.functional.softplus(-(margins @ w)).sum()

    ours, theirs = lambda: tp.solvers.nexos(f, x0, space), lambda: tp.solvers.forward_backward(f, space, x0)
    return race(f"`nexos`, logistic, {m} × {n}", lambda: ours().objective, "IHT", lambda: theirs().objective)


def relaxations(options):
    points, source = posteriors(options), np.random.default_rng(0)
    ours, theirs = lambda: tp.problems.cluster(points, 10).objective, KMeans(10, n_init=10, random_state=0)
    yield race(
        "`cluster` with its bound, 1000 posteriors", ours, "k-means", lambda: theirs.fit(points.numpy()).inertia_
    )
    b = (a := source.normal(size=(100, 400)))[:, :20] @ source.normal(size=20) + 1e-3 * source.normal(size=100)
    ours, theirs = lambda: tp.problems.basis_pursuit(a, b), lambda: linprog(np.ones(800), A_eq=np.c_[a, -a], b_eq=b).fun
    yield race("`basis_pursuit`, 100 × 400", lambda: ours().objective, "HiGHS", theirs)
    c, g = source.normal(size=(2, 500, 500))
    c, b = c + c.T, g @ g.T / 500 + np.eye(500) / 100
    for method in ("auto", "ialm"):
        ours, theirs = (
            partial(tp.problems.generalized_eigen, c, b, 3, method=method),
            partial(eigh, c, b, subset_by_index=(0, 2)),
        )
        yield race(
            f'`generalized_eigen`, dense 500², `"{method}"`',
            lambda: ours().objective,
            "`eigh`",
            lambda: theirs()[0].sum(),
        )


def run(options):
    yield head("Problem", "Objective", "Time", "Peer", "Its objective", "Our time over its")
    yield clusters("iris", datasets.load_iris().data, 3)
    if options.quick:
        return
    yield clusters("digits", datasets.load_digits().data, 10)
    yield clusters("50,000 points", datasets.make_blobs(50_000, 20, centers=30, cluster_std=6, random_state=1)[0], 20)
    for name in ("chr12a", "nug30", "bur26a", "esc128"):
        yield assignment(name, *(m.numpy() for m in tp.io.read_qaplib(options.data / "qaplib" / f"{name}.dat")))
    c, b = mesh(100)
    ours, theirs = lambda: tp.problems.generalized_eigen(c, b, 5).objective, lambda: eigsh(c, 5, b, sigma=0)[0].sum()
    yield race("`generalized_eigen`, 10,000 rows", ours, "`eigsh`", theirs)
    grid = np.linspace(-1, 1, 100) ** 2
    load = 1e-3 * (3 * np.add.outer(grid, grid).ravel() - 1)
    ours, theirs = lambda: tp.problems.linear_complementarity(c, load).x, lambda: active_set(c, load)
    yield race("Obstacle, 10,000 nodes: Σx", lambda: float(ours().sum()), "Active set", lambda: theirs().sum())
    yield from (logistic(*sizes) for sizes in ((500, 50, 5), (2000, 200, 10), (300, 1000, 8)))
    yield from relaxations(options)
