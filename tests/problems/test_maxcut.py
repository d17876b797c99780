import itertools

import cvxpy as cp
import pytest
import torch

import torchprox as tp
from torchprox.problems import maxcut

pytestmark = pytest.mark.filterwarnings("ignore::torchprox.ConvergenceWarning")
methods = pytest.mark.parametrize("method", ["mixing", "ialm"])


def graph(n, density=0.5):
    upper = (torch.randn(n, n).double() * (torch.rand(n, n) < density)).triu(1)
    return upper + upper.T


def cut(weights, x):
    return (weights.sum() - ((x @ weights) * x).sum(-1)) / 4


@methods
@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_against_brute_force_and_cvxpy(method, scale):
    weights, x = graph(12), cp.Variable((12, 12), PSD=True)
    objective = cp.Maximize(cp.sum(cp.multiply(weights.numpy(), 1 - x)) / 4)
    relaxed = scale * cp.Problem(objective, [cp.diag(x) == 1]).solve(cp.CLARABEL)
    best = scale * cut(weights, torch.tensor(list(itertools.product([-1.0, 1], repeat=12))).double()).max()
    result = maxcut((scale * weights).to_sparse(), method=method)
    assert result.converged and result.objective == pytest.approx(float(best))
    assert result.objective == pytest.approx(scale * float(cut(weights, result.x)))
    assert result.relaxation <= relaxed * (1 + 1e-6) <= result.bound * (1 + 2e-6) <= relaxed * (1 + 1.1e-4)


@methods
@pytest.mark.parametrize("max_iter", [1, 2, 1000])
def test_the_bound_is_no_lower_than_a_dense_eigendecomposition_proves(method, max_iter):
    weights = graph(300, 0.03)
    result = maxcut(weights, 0, method=method, max_iter=max_iter)
    tight = maxcut(weights, 0, tol=1e-7).factor
    y = ((weights @ tight) * tight).sum(1)
    proven = (weights.sum() - y.sum() - 300 * torch.linalg.eigvalsh(weights - y.diag())[0].clamp(max=0)) / 4
    assert result.bound >= float(proven) * (1 - 2e-7)
    assert result.relaxation == pytest.approx(
        float(cut(weights, result.factor.T).sum() - weights.sum() / 4 * (result.factor.shape[1] - 1)), rel=1e-5
    )
    assert torch.equal(result.x, torch.where(result.factor[:, 0] >= 0, 1.0, -1.0).double())


def test_a_published_graph(data):
    result = maxcut(tp.io.read_gset(data / "gset" / "G11.txt"))
    assert result.converged and result.relaxation <= 629.1649 <= result.bound and result.objective >= 0.98 * 564


def test_trivial_and_bad_graphs():
    assert maxcut(torch.eye(3)).objective == 0
    assert maxcut([[0, 2, 0], [2, 0, 0], [0, 0, 0]]).objective == 2
    with pytest.raises(ValueError, match="symmetric"):
        maxcut(torch.ones(3, 3).triu())
