"""Batched polyhedra and quadratic programs, against CVXPY and finite differences."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchprox as tp
from torchprox import functional as P
from torchprox._programs.active_set.geometry import Geometry
from torchprox.problems import quadratic_program


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def program(kind, n, m, own=False, batch=3):
    root = randn(*[batch] * own, n, {"definite": 2 * n, "singular": n // 2, "linear": 0}[kind])
    A = randn(*[batch] * own, m, n)
    values = (A @ randn(batch, n, 1))[..., 0]
    b, lower = values + randn(batch, m).abs(), values - randn(batch, m).abs()
    b[:, 0] = lower[:, 0] = values[:, 0]
    if kind == "definite":
        lower[:, -1] = -torch.inf
    return root @ root.mT, 5 * randn(batch, n), A, b, lower


def optimum(Q, q, A, b, lower):
    x, finite = cp.Variable(len(q)), np.isfinite(lower)
    cost = cp.quad_form(x, Q, assume_PSD=True) / 2 + q @ x
    return cp.Problem(cp.Minimize(cost), [A @ x <= b, A[finite] @ x >= lower[finite]]).solve(solver="CLARABEL")


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize(
    ("kind", "n", "m"), [("definite", 12, 4), ("definite", 6, 30), ("singular", 8, 15), ("linear", 8, 15)]
)
def test_optima_in_any_units(kind, n, m, own):
    Q, q, A, b, lower = program(kind, n, m, own)
    best = [
        optimum(*(v.numpy() for v in sample))
        for sample in zip(Q.expand(3, n, n), q, A.expand(3, m, n), b, lower, strict=True)
    ]
    for spread in (0, 1.5):
        rows, columns = 10 ** (spread * randn(m)), 10 ** (spread * randn(n))
        result = quadratic_program(
            Q * columns * columns[:, None], q * columns, A * columns * rows[:, None], b * rows, lower * rows
        )
        assert result.converged
        assert_close(result.objective, torch.tensor(best), rtol=1e-6, atol=1e-6, check_dtype=False)
        slope = (Q @ (result.x * columns)[..., None] + A.mT @ (result.multipliers * rows)[..., None])[..., 0] + q
        assert slope.abs().max() < 1e-6


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize(("kind", "m"), [("definite", 2), ("definite", 7), ("linear", 7)])
def test_every_argument_gets_its_gradient(kind, m, own):
    Q, q, A, b, lower = program(kind, 4, m, own, batch=2)

    def solve(change, q, A, shift):
        curved = Q + change + change.mT if kind == "definite" else Q
        return quadratic_program(curved, q, A, b + shift, lower + shift, differentiable=True).x

    inputs = [v.requires_grad_() for v in (0 * Q, q, A, 0 * b)]
    assert gradcheck(solve, inputs, atol=1e-6, fast_mode=True) and gradgradcheck(solve, inputs, fast_mode=True)
    assert not quadratic_program(Q, q, A, b, lower, differentiable=False).x.requires_grad


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_repeated_rows_and_a_weakly_active_one_on_an_unbounded_set(dtype):
    x = torch.tensor([2.0, 1.0, 5.0], dtype=dtype, requires_grad=True)
    A = torch.tensor([[1.0, 0, 0], [1, 0, 0], [2, 0, 0], [0, 1, 0]], dtype=dtype, requires_grad=True)
    bounds = torch.ones(2, dtype=dtype, requires_grad=True)
    u = P.project_polyhedron(x, A, torch.stack([bounds[0], bounds[0], 2 * bounds[0], bounds[1]]))
    u.sum().backward()
    assert_close(u, torch.tensor([1.0, 1.0, 5.0], dtype=dtype))
    assert_close(
        torch.stack([x.grad[0], x.grad[2], bounds.grad[0], x.grad[1] + bounds.grad[1]]), u.new_tensor([0, 1, 1, 1])
    )
    assert A.grad.isfinite().all()


def test_a_sample_with_no_solution_is_named_and_spoils_no_other():
    A = torch.tensor([[1.0, 1.0], [-1.0, -1.0]], requires_grad=True)
    b = torch.tensor([[1.0, 0.0], [-1.0, -1.0], [0.0, 1.0]], requires_grad=True)
    with pytest.warns(tp.ConvergenceWarning, match="sample 1 is infeasible"):
        u = P.project_polyhedron(torch.ones(2), A, b)
    u.sum().backward()
    assert_close(u[[0, 2]], torch.tensor([[0.5, 0.5], [0.0, 0.0]]))
    assert_close(b.grad, torch.tensor([[1.0, 0.0], [0.0, 0.0], [1.0, 0.0]]))
    q = torch.tensor([[1.0, 1.0], [1.0, 1.0], [1.0, 0.0]])
    with pytest.warns(tp.ConvergenceWarning) as caught:
        result = quadratic_program(torch.zeros(2, 2), q, A, b)
    assert "sample 1 is infeasible; sample 2 is unbounded" in str(caught[0].message)
    assert result.solved.tolist() == [True, False, False] and result.status == "infeasible"


def test_degenerate_and_far_points():
    A = randn(200, 5)
    A[:, 0] = A[:, 0].abs() + 0.1  # a cone with 200 faces through its tip
    x = (A * torch.rand(200, 1)).sum(0)
    for far in (1.0, 1e6):
        assert P.project_polyhedron(far * x, A, 0.0).abs().max() < 1e-10 * far
    wedge = torch.tensor([[1e-4, 1.0], [1e-4, -1.0]], dtype=torch.float64)
    assert P.project_polyhedron(wedge.new_tensor([1.0, 0.3]), wedge, 0.0).abs().max() < 1e-6


def test_an_operator_or_a_warm_start_keeps_the_factors_while_its_matrix_is_unchanged(monkeypatch):
    calls, factor = [], Geometry.of
    monkeypatch.setattr(Geometry, "of", lambda *args: calls.append(1) or factor(*args))
    A, result = (randn(1, 3).abs() + 1).requires_grad_(), None
    space = tp.sets.Polyhedron(A, 0.0)
    for _ in range(3):
        space.project(randn(4, 3))
        result = quadratic_program(torch.eye(3).double(), randn(4, 3), A, 0.0, warm_start=result)
    assert len(calls) == 2
    A.data.fill_(1.0)
    assert_close(space.project(torch.ones(3)), torch.zeros(3))
    found = quadratic_program(torch.eye(3).double(), -torch.ones(4, 3).double(), A, 0.0, warm_start=result)
    assert found.x.abs().max() < 1e-12 and len(calls) == 4


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Q": -torch.eye(2)}, "semidefinite"),
        ({"Q": torch.ones(2, 2).triu()}, "symmetric"),
        ({"q": torch.ones(3)}, "last dim"),
        ({"q": torch.ones(3, 2), "b": torch.ones(2, 1)}, "batch dims"),
        ({"A": torch.full((1, 2), torch.nan)}, "finite"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        quadratic_program(
            **({"Q": torch.eye(2), "q": torch.ones(2), "A": torch.ones(1, 2), "b": torch.ones(1)} | changes)
        )
