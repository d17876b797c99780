"""Generated SDPs with many constraints and small matrices."""

import itertools

import cvxpy as cp
import numpy as np
from scipy import sparse

from torchprox.problems import SDP


def theta(random, nodes=300, edges=4374):
    """Lovász's number of a random graph. The defaults are the size of SDPLIB's theta6."""
    i, j = np.triu_indices(nodes)
    chosen = random.choice(np.flatnonzero(i != j), edges, replace=False)
    matrix = np.r_[np.zeros(len(i)), np.ones(nodes), 2 + np.arange(edges)].astype(int)
    rows, columns = (np.r_[v, np.arange(nodes), v[chosen]] for v in (i, j))
    b = np.r_[1.0, np.zeros(edges)]
    return SDP.from_entries([nodes], matrix, 0 * matrix, rows, columns, np.ones(len(matrix)), b, maximize=True)


def small_blocks(random, count, size=4):
    """Independent blocks with a random cost, a fixed trace and two more equations each."""
    entries, b = [], []
    for block in range(count):
        entries += [(0, block, i, j, random.normal()) for i, j in zip(*np.triu_indices(size), strict=True)]
        entries += [(len(b) + 1, block, i, i, 1.0) for i in range(size)]
        b.append(size)
        for _ in range(2):
            i, j = sorted(random.choice(size, 2, replace=False))
            b.append(0.0)
            entries += [(len(b), block, i, j, 1.0), (len(b), block, i, i, 0.1), (len(b), block, j, j, -0.1)]
    table = np.array(entries)
    return SDP.from_entries([size] * count, *table[:, :4].T.astype(int), table[:, 4], b)


def _complex(random, *shape):
    return (random.normal(size=shape) + 1j * random.normal(size=shape)) / 2**0.5


def _intensities(vectors, X):
    """aᴴXa for each row a, as an expression."""
    outer = np.einsum("ij,ik->ijk", vectors.conj(), vectors).reshape(len(vectors), -1)
    values = outer @ cp.vec(X, order="C")
    return cp.real(values) if values.is_complex() else values


def tomography(random, size=32, count=400, noise=0.02):
    """The quantum state that fits noisy measurements of rank one best."""
    vectors, state, X = _complex(random, count, size), _complex(random, size), cp.Variable((size, size), hermitian=True)
    seen = abs(vectors.conj() @ state / np.linalg.norm(state)) ** 2 + noise * random.normal(size=count)
    misfit = cp.sum_squares(_intensities(vectors, X) - seen)
    return cp.Problem(cp.Minimize(misfit), [X >> 0, cp.real(cp.trace(X)) == 1])


def phase_retrieval(random, size=32, count=192, real=False):
    """PhaseLift: the least trace that explains the intensities."""
    vectors, signal = _complex(random, count, size), _complex(random, size)
    if real:
        vectors, signal = vectors.real, signal.real
    X = cp.Variable((size, size), **{"symmetric" if real else "hermitian": True})
    trace = cp.trace(X) if real else cp.real(cp.trace(X))
    return cp.Problem(cp.Minimize(trace), [X >> 0, _intensities(vectors, X) == abs(vectors.conj() @ signal) ** 2])


def moment_matrix(random, settings=9):
    """The bound on a random Bell inequality from the products of one observable of each party."""
    words, unknowns = list(itertools.product(range(settings + 1), repeat=2)), {((), ()): 0}
    places = []
    for left, right in itertools.product(words, repeat=2):
        u, v = (tuple(t for t in pair if t and pair[0] != pair[1]) for pair in zip(left, right, strict=True))
        places.append(unknowns.setdefault(min((u, v), (u[::-1], v[::-1])), len(unknowns)))
    y = cp.Variable(len(unknowns))
    spread = sparse.csr_array((np.ones(len(places)), (np.arange(len(places)), places)))
    correlations = [unknowns[(a,), (b,)] for a, b in itertools.product(range(1, settings + 1), repeat=2)]
    matrix = cp.reshape(spread @ y, (len(words), len(words)), order="C")
    return cp.Problem(cp.Maximize(random.normal(size=settings**2) @ y[correlations]), [matrix >> 0, y[0] == 1])


def completion(random, size=100, rank=3, share=0.3):
    """The least nuclear norm with some entries of a matrix of low rank."""
    truth, X = random.normal(size=(size, rank)) @ random.normal(size=(rank, size)), cp.Variable((size, size))
    seen = np.nonzero(random.random((size, size)) < share)
    return cp.Problem(cp.Minimize(cp.normNuc(X)), [X[seen] == truth[seen]])


def long_cone(random, rows=2000, columns=100):
    """The square-root lasso, whose one second-order cone is as long as the data."""
    A, x = random.normal(size=(rows, columns)), cp.Variable(columns)
    return cp.Problem(cp.Minimize(cp.norm(A @ x - A[:, :5].sum(1) - random.normal(size=rows)) + 3 * cp.norm1(x)))


def dimacs(file):
    """From SeDuMi's arrays: min cᵀx with Ax = b, where x has nonnegative entries and then second-order cones."""
    b, c = (sparse.csr_array(file[key]).toarray().ravel().astype(float) for key in "bc")
    A, x = sparse.csr_array(file["A"] if "A" in file else file["At"].T, dtype=float), cp.Variable(len(c))
    linear, sizes = file["K"]["l"].item().item(), file["K"]["q"].item().ravel().astype(int)
    rules, starts = [A @ x == b, x[:linear] >= 0], linear + np.cumsum(sizes) - sizes
    for size in set(sizes):
        cones = x[starts[sizes == size, None] + np.arange(size)]
        rules.append(cp.SOC(cones[:, 0], cones[:, 1:], axis=1))
    return cp.Problem(cp.Minimize(c @ x), rules)
