import itertools

import numpy as np
import pytest
import scipy.linalg
import torch
from scipy import optimize, sparse

import torchprox as tp
from torchprox import problems

pytestmark = pytest.mark.filterwarnings("ignore::torchprox.ConvergenceWarning")


@pytest.mark.parametrize("max_iter", [1, None])
def test_qap_against_brute_force(max_iter):
    flows, distances = np.random.default_rng(0).integers(-2, 9, size=(2, 6, 6))
    best = min((flows * distances[np.ix_(p, p)]).sum() for p in itertools.permutations(range(6)))
    result = problems.qap(flows, distances, max_iter=max_iter)
    assert result.objective == best == (flows * distances[np.ix_(result.x, result.x)]).sum()
    assert result.bound <= best <= result.unpolished


def test_qap_on_published_files(data):
    for name, best in (("esc16f", 0), ("esc16j", 8)):
        result = problems.qap(*tp.io.read_qaplib(data / "qaplib" / f"{name}.dat"), max_iter=3)
        assert result.bound <= result.objective == best


def test_clustering_against_brute_force():
    points = torch.randn(9, 2).double()
    members = torch.nn.functional.one_hot(torch.tensor(list(itertools.product(range(3), repeat=9)))).double()
    explained = ((members.mT @ points).square().sum(-1) / members.sum(1).clamp(min=1)).sum(-1).max()
    result = problems.cluster(points, 3)
    assert result.converged and result.objective == pytest.approx(float(points.square().sum() - explained))
    v = result.factor
    assert v.min() >= 0 and (v @ v.sum(0) - 1).abs().max() <= 1e-5 and v.square().sum() <= 3 + 1e-9


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_basis_pursuit_against_highs(form, scale):
    source = np.random.default_rng(0)
    matrix, b = source.normal(size=(15, 40)), source.normal(size=15)
    best = scale * optimize.linprog(np.ones(80), A_eq=np.c_[matrix, -matrix], b_eq=b).fun
    result = problems.basis_pursuit(form(matrix), scale * b)
    assert result.converged and result.objective == pytest.approx(best, rel=1e-6) and result.bound <= best * (1 + 1e-9)


def test_basis_pursuit_without_a_solution():
    assert problems.basis_pursuit([[1, 1], [1, 1]], [1, 2]).status == "infeasible"


@pytest.mark.parametrize("method", ["auto", "ialm"])
@pytest.mark.parametrize("largest", [False, True])
def test_eigenvalues_against_scipy(method, largest):
    c, g = np.random.default_rng(0).normal(size=(2, 30, 30))
    c, b = c + c.T, g @ g.T + np.eye(30)
    result = problems.generalized_eigen(c, b, 3, largest, method=method)
    values = scipy.linalg.eigh(c, b)[0]
    assert result.converged
    np.testing.assert_allclose(result.eigenvalues, values[:-4:-1] if largest else values[:3], rtol=1e-8)
    np.testing.assert_allclose(result.x.numpy().T @ b @ result.x.numpy(), np.eye(3), atol=1e-9)
    with pytest.raises(ValueError, match="positive definite"):
        problems.generalized_eigen(c, c, method=method)
