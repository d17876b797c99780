"""SDPs with Hermitian data, in batches and with gradients, and those that splitting solves best."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import sparse
from torch.autograd import gradcheck
from torch.testing import assert_close

import torchprox as tp
from benchmarks import _sdps
from torchprox import _kernels
from torchprox.problems import SDP, sdp


def hermitian(*shape, dtype=torch.complex128):
    a = torch.randn(*shape, shape[-1], dtype=dtype)
    return (a + a.mH) / 2


def optimum(C, A, b):
    """With tr X ≤ 2, and the last constraint as an inequality."""
    X = cp.Variable(C.shape, hermitian=True)
    cost, *values = (cp.real(cp.trace(m.to(torch.complex128).numpy() @ X)) for m in (C, *A))
    constraints = [X >> 0, cp.real(cp.trace(X)) <= 2, values[0] == b[0].item(), values[1] >= b[1].item()]
    return cp.Problem(cp.Maximize(cost), constraints).solve(cp.CLARABEL)


OPTIONS = {"sense": ["=", ">="], "trace_bound": 2.0, "maximize": True}


@pytest.mark.parametrize("method", ["interior", "ialm", "splitting"])
@pytest.mark.parametrize("form", [lambda m: m, lambda m: m.numpy(), lambda m: sparse.csr_array(m.numpy())])
def test_hermitian_data(method, form):
    C, A, b = hermitian(4), hermitian(2, 4), torch.tensor([0.3, 0.2], dtype=torch.float64)
    result = sdp(SDP(form(C), [form(m) for m in A], b, **OPTIONS), method)
    X = result.x[0] @ result.x[0].mH
    assert result.objective == pytest.approx(optimum(C, A, b), rel=1e-4)
    assert_close(
        (torch.stack([C, A[0]]) @ X).diagonal(0, 1, 2).sum(1).real,
        b.new_tensor([result.objective, 0.3]),
        atol=1e-4,
        rtol=0,
    )


def test_hermitian_entries_and_refusals():
    problem = SDP.from_entries([2], [0, 1, 1], [0] * 3, [0, 0, 1], [1, 0, 1], [1j, 1, 1], [1.0])
    (u,) = sdp(problem, tol=1e-8).x
    assert_close(u @ u.mH, torch.tensor([[0.5, -0.5j], [0.5j, 0.5]], dtype=u.dtype), atol=1e-6, rtol=0)
    with pytest.raises(ValueError, match="Hermitian"):
        SDP(torch.tensor([[1, 1j], [1j, 1]]), [torch.eye(2)], [1.0])


@pytest.mark.parametrize("method", ["auto", "interior"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_batch(method, dtype):
    C, A, b = hermitian(2, 2, 4, dtype=dtype), hermitian(2, 2, 4, dtype=dtype), 0.3 * torch.rand(2, 1, 2).double()
    result = sdp(SDP(C, A, b, **OPTIONS), method)
    best = [[optimum(C[i, j], A[j], b[i, 0]) for j in range(2)] for i in range(2)]
    assert_close(result.objective, b.new_tensor(best), rtol=1e-4, atol=0)
    assert result.x[0].shape[:3] == (2, 2, 4) and result.multipliers.shape == (2, 2, 2) and result.solved.all()


def test_an_infeasible_sample_is_named():
    b = torch.tensor([[1.0], [-1.0], [2.0]], requires_grad=True)
    with pytest.warns(tp.ConvergenceWarning) as caught:
        result = sdp(SDP(torch.tensor([3.0, 1.0]).diag(), [torch.eye(2)], b), differentiable=True)
    assert "sample 1 is infeasible" in str(caught[0].message) and result.status == "infeasible"
    (result.objective.sum() + result.x[0].square().sum()).backward()
    assert_close(b.grad[:, 0], torch.tensor([2.0, 0.0, 2.0]))


@pytest.mark.slow
@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_gradients(batch, dtype):
    def solve(C, prices, A, b):
        constraints = [[m + m.mH, torch.ones(2)] for m in A]
        result = sdp(SDP([C + C.mH, prices], constraints, b, **OPTIONS), differentiable=True)
        return result.x[0] @ result.x[0].mH, result.x[1].square(), result.objective, result.multipliers

    b = torch.tensor([0.5, 0.4], dtype=torch.float64).expand(*batch, 2)
    inputs = hermitian(*batch, 3, dtype=dtype), torch.tensor([3.0, -1]).double(), hermitian(2, 3, dtype=dtype), b
    assert gradcheck(solve, [v.clone().requires_grad_() for v in inputs], eps=1e-3, atol=1e-4, fast_mode=True)


def test_the_gradient_of_an_eigenvector():
    C, weights = hermitian(12, dtype=torch.float64).requires_grad_(), hermitian(12, dtype=torch.float64)
    (u,) = sdp(SDP(C, [torch.eye(12)], [1.0]), differentiable=True).x
    v = torch.linalg.eigh(C).eigenvectors[:, :1]
    ours, exact = (torch.autograd.grad((weights * (w @ w.T)).sum(), C)[0] for w in (u, v))
    assert_close(ours, (exact + exact.T) / 2, atol=1e-5, rtol=1e-5)


def test_a_learned_cost_is_read_at_each_call():
    C = torch.tensor([3.0, 1.0]).diag().requires_grad_()
    problem = SDP(C, [torch.eye(2)], [1.0])
    with torch.no_grad():
        C[1, 1] = 5
    sdp(problem, differentiable=True).objective.backward()
    assert_close(C.grad, torch.tensor([1.0, 0.0]).diag())


def test_independent_blocks_keep_the_schur_complement_sparse():
    problem = _sdps.small_blocks(np.random.default_rng(0), 250)
    result = sdp(problem)
    assert result.method == "interior"
    assert result.objective == pytest.approx(sdp(problem, "splitting").objective, rel=3e-5)


def test_many_constraints_on_a_small_matrix_go_to_splitting():
    problem = _sdps.theta(np.random.default_rng(0), 60, 1100)
    result = sdp(problem)
    assert result.method == "splitting"
    assert result.objective == pytest.approx(sdp(problem, "interior").objective, rel=3e-5)


@pytest.mark.parametrize("size", [1, 2, 5, 12])
def test_the_kernel_for_small_matrices(size):
    x = hermitian(70, size, dtype=torch.float64) * 10 ** (50 * torch.randn(70, 1, 1).double().clamp(-3, 3))
    x[0], x[1], x[2, 0, 0] = 0, torch.eye(size), torch.nan
    values, vectors = _kernels.run("jacobi.eigh", x[3:])
    scales = x.abs().amax((1, 2), keepdim=True).clamp(min=1e-300)
    assert_close(values / scales[3:, 0], torch.linalg.eigvalsh(x[3:] / scales[3:]), atol=1e-13, rtol=0)
    assert_close(vectors * values[:, None] @ vectors.mT / scales[3:], x[3:] / scales[3:], atol=1e-13, rtol=0)
    with tp.use_kernels(False):
        expected = tp.functional.project_psd(x)
    assert_close(tp.functional.project_psd(x) / scales, expected / scales, atol=1e-13, rtol=0, equal_nan=True)
