"""The quick routes, against brute force and dense linear algebra."""

import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp
import torch

import torchprox as tp
from torchprox import problems


def mesh(n):
    stiff, mass = (sp.diags(v, [-1, 0, 1], (n, n)) for v in ([-1.0, 2.0, -1.0], [1 / 6, 4 / 6, 1 / 6]))
    return sp.kron(stiff, mass) + sp.kron(mass, stiff), sp.kron(mass, mass)


@pytest.mark.parametrize("seed", range(3))
def test_quick_clusters_and_their_bound(seed):
    points = np.random.default_rng(seed).normal(size=(8, 2)) + 1e5

    def cost(labels):
        return sum(points[labels == j].var(0).sum() * (labels == j).sum() for j in set(labels))

    best = min(cost(np.array((0, *rest))) for rest in itertools.product(range(3), repeat=7))
    assert problems.cluster(points, 3, relax=False).objective == pytest.approx(best)
    assert 0.8 * best <= problems.cluster(points, 3, tol=1e-2).bound <= best * (1 + 1e-9)


def test_the_bound_over_samples_is_tight_on_clear_clusters():
    points = torch.randn(200, 2).double() + 30 * (torch.arange(200) % 4)[:, None]
    result = problems.cluster(points, 4, tol=1e-2)
    assert 0.9 * result.objective <= result.bound < result.objective


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_quick_assignment(seed):
    f, d = np.random.default_rng(seed).integers(-3, 9, (2, 7, 7))
    best = min((f * d[np.ix_(p, p)]).sum() for p in itertools.permutations(range(7)))
    result = problems.qap(f, d, relax=False)
    assert result.bound <= result.objective == best == (f * d[np.ix_(result.x, result.x)]).sum()


@pytest.mark.parametrize("largest", [False, True])
def test_a_sparse_pencil_with_repeated_eigenvalues(largest):
    c, b = mesh(35)
    values = scipy.linalg.eigvalsh(c.toarray(), b.toarray())[:: -1 if largest else 1]
    result = problems.generalized_eigen(c, b, 6, largest=largest)
    assert result.converged and result.eigenvalues.tolist() == pytest.approx(values[:6], rel=1e-8)


def test_an_obstacle_problem():
    a, b = mesh(12)[0], np.sin(np.arange(144) / 9)
    root = np.linalg.cholesky(a.toarray())
    result = problems.linear_complementarity(a, b)
    assert result.x.numpy() == pytest.approx(scipy.optimize.nnls(root.T, -np.linalg.solve(root, b))[0], abs=1e-8)


def test_nexos_on_a_logistic_loss_against_every_support():
    a = torch.randn(60, 6).double() + torch.randn(60, 1)
    labels = a[:, 1] - a[:, 4] + torch.randn(60) > 0

    def loss(columns):
        return tp.calculus.Composed(tp.losses.Logistic(labels), a[:, columns])

    pairs = itertools.combinations(range(6), 2)
    best = min(tp.solvers.forward_backward(loss(list(pair)), None, a[0, :2] * 0).objective for pair in pairs)
    result = tp.solvers.nexos(loss(slice(None)), a[0] * 0, tp.sets.Sparse(2))
    assert result.converged and result.objective == pytest.approx(best)
