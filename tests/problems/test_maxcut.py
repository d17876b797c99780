import itertools

import cvxpy as cp
import pytest
import torch
from scipy import sparse

import torchprox as tp
from torchprox._programs.factored.unit_rows import CutGraph
from torchprox.problems import maxcut

pytestmark = pytest.mark.filterwarnings("ignore::torchprox.ConvergenceWarning")
methods = pytest.mark.parametrize("method", ["sweeps", "ialm"])


def graph(n, density=0.5):
    upper = (torch.randn(n, n).double() * (torch.rand(n, n) < density)).triu(1)
    return upper + upper.T


def cut(weights, x):
    return (weights.sum() - ((x @ weights) * x).sum(-1)) / 4


@pytest.mark.slow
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


def test_a_graph_large_enough_for_stages_and_bands():
    """An even ring with chords between unlike nodes: every edge can be cut. One node has no edge."""
    n, nodes = 70_000, torch.arange(70_000)
    ends = torch.stack([nodes.repeat(3), torch.cat([nodes + 1, *(nodes + 2 * torch.randint(n, (2, n)) + 1)]) % n])
    half = torch.sparse_coo_tensor(ends, torch.ones(3 * n), (n + 1, n + 1), check_invariants=True)
    result = maxcut(half + half.T, 1, method="sweeps", rank=32, anneal=0, tol=1e-3)
    assert result.converged and result.objective == 3 * n == pytest.approx(result.bound, rel=1e-3)
    assert torch.allclose(result.factor.norm(dim=1), torch.ones(n + 1))


def test_the_lanczos_kernel_matches_torch_over_several_bands():
    ends = torch.randint(70_000, (2, 100_000))
    half = sparse.coo_array((torch.randn(100_000).double().numpy(), tuple(ends.numpy())), shape=(70_000, 70_000))
    ring = sparse.eye_array(70_000, k=1)
    model, values = CutGraph((half + ring + (half + ring).T).tocsr(), torch.device("cpu")), torch.randn(70_000).double()
    found = []
    for kernels in (True, False):
        with tp.use_kernels(kernels):
            least = model.certify(values, torch.Generator().manual_seed(0), lambda *_: True)
        found.append((least.lower, least.estimate))
    assert found[0] == pytest.approx(found[1], rel=1e-9)
