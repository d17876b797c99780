import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import sparse

import torchprox as tp
from torchprox.problems import SDP, sdp

pytestmark = pytest.mark.filterwarnings("ignore::torchprox.ConvergenceWarning")


def symmetric(source, n):
    a = source.normal(size=(n, n))
    return a + a.T


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, torch.tensor])
def test_blocks_and_inequalities_against_cvxpy(form):
    source = np.random.default_rng(0)
    c, *a = [[symmetric(source, 5), source.normal(size=3)] for _ in range(4)]
    b, x, d = source.normal(size=3), cp.Variable((5, 5), PSD=True), cp.Variable(3, nonneg=True)
    cost, first, second, third = (cp.trace(m @ x) + v @ d for m, v in [c, *a])
    constraints = [first == b[0], second <= b[1], third >= b[2], cp.trace(x) + cp.sum(d) <= 4]
    best = cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
    c, *a = [[form(m), v] for m, v in [c, *a]]
    result = sdp(SDP(c, a, b, sense=["=", "<=", ">="], trace_bound=4))
    assert result.converged and result.objective == pytest.approx(best, rel=1e-4) and result.bound <= best + 1e-7
    x.value, d.value = (result.x[0] @ result.x[0].T).numpy(), result.x[1].square().numpy()
    assert cost.value == pytest.approx(result.objective) and max(k.violation() for k in constraints) < 1e-4


@pytest.mark.parametrize("max_iter", [0, 1, 3, 1000])
def test_matrix_free_data_and_a_bound_at_every_stop(max_iter):
    c = torch.tensor(symmetric(np.random.default_rng(1), 40))
    problem = SDP.matrix_free(40, lambda u: c @ u, lambda u, v: (u * v).sum()[None], [1.0], trace_bound=1.5)
    result, best = sdp(problem, max_iter=max_iter), float(torch.linalg.eigvalsh(c)[0])
    assert result.bound is None or result.bound <= best + 1e-9
    assert max_iter < 1000 or (result.converged and result.objective == pytest.approx(best, rel=1e-4))


@pytest.mark.parametrize(("name", "best"), [("truss1", -8.999996), ("theta1", 23.0), ("mcp250-1", 317.2643)])
def test_published_optima(data, name, best):
    result = sdp(tp.io.read_sdpa(data / "sdplib" / f"{name}.dat-s"), rank=2)
    assert result.converged and result.objective == pytest.approx(best, rel=1e-4)
    assert result.bound is None or result.bound >= best - 1e-4


@pytest.mark.parametrize(("name", "status"), [("infd1", "infeasible"), ("infp1", "unbounded")])
def test_published_diagnoses(data, name, status):
    assert sdp(tp.io.read_sdpa(data / "sdplib" / f"{name}.dat-s")).status == status


def test_small_diagnoses():
    assert sdp(SDP(np.eye(2), [np.eye(2)], [-1.0])).status == "infeasible"
    assert sdp(SDP(-np.eye(2), [np.diag([1.0, 0])], [1.0])).status == "unbounded"
