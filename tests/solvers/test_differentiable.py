"""Gradients through a solve, against finite differences of the solve itself."""

import pytest
import torch

import torchprox as tp
from torchprox import losses, penalties, problems, sets, solvers

START = torch.zeros(4, dtype=torch.float64)


def squares(A, b):
    return lambda x: (A @ x - b).square().sum() / 2


def by_ialm(A, b, w, **options):
    eq, ineq = (lambda x: x.sum() - w), (lambda x: torch.stack([x @ x - w, x[0] - 10]))
    return solvers.ialm(squares(A, b), START, eq, ineq, sets.Box(-w / 10, None), **options)


def in_two_blocks(A, b, w, **options):
    f, start = squares(A, b), {"u": START[:2], "v": START[2:]}
    result = solvers.forward_backward(
        lambda x: f(torch.cat([x["u"], x["v"]])), {"u": penalties.L1(w)}, start, **options
    )
    result.x = torch.cat(list(result.x.values()))
    return result


SOLVES = {
    "lasso": lambda A, b, w, **o: solvers.forward_backward(losses.LeastSquares(A, b), penalties.L1(w), START, **o),
    "smooth": lambda A, b, w, **o: solvers.forward_backward(
        lambda x: (A @ x - w * b).cosh().log().sum() + x @ x, None, START, **o
    ),
    "sparse": lambda A, b, w, **o: solvers.forward_backward(squares(A, w * b), sets.Sparse(2), START, **o),
    "blocks": in_two_blocks,
    "envelope": lambda A, b, w, **o: solvers.forward_backward(
        tp.calculus.SquaredDistance(sets.L2Ball(w / 9)), losses.LeastSquares(A, b), START, **o
    ),
    "splitting": lambda A, b, w, **o: solvers.douglas_rachford(
        losses.LeastSquares(A, b), sets.Simplex(4 * w), START, **o
    ),
    "nonsmooth splitting": lambda A, b, w, **o: solvers.douglas_rachford(
        penalties.L1(w), sets.Affine(A[:2], b[:2]), START, **o
    ),
    "distance": lambda A, b, w, **o: solvers.proximal_distance(
        squares(A, b), START, [sets.L2Ball(w / 2), (sets.Box(None, w / 9), A[:2])], **o
    ),
    "distance of a prox": lambda A, b, w, **o: solvers.proximal_distance(
        losses.MaskedSquares(b[:4]), START, [sets.L2Ball(w), sets.Halfspace(A[0], -w / 4)], **o
    ),
    "ialm": by_ialm,
    "least squares": lambda A, b, w, **o: problems.constrained_least_squares(A, b, sets.L1Ball(w), **o),
    "cone": lambda A, b, w, **o: problems.cone_projection(b[:4], A[:3], b[:3] / 9, A[4], w, **o),
    "kinship": lambda A, b, w, **o: problems.nearest_kinship(A[:4] + A[:4].T, w, **o),
}


@pytest.mark.mostly_slow(every=5)
@pytest.mark.parametrize("name", SOLVES)
def test_the_gradient_is_the_change_of_the_solution(name):
    solve, inputs = SOLVES[name], [torch.randn(7, 4).double(), 3 * torch.randn(7).double(), torch.ones(()).double()]
    moves = [1e-4 * torch.randn_like(v) for v in inputs]
    ends = [solve(*(v + sign * m for v, m in zip(inputs, moves, strict=True)), tol=1e-10).x for sign in (1, -1)]
    change, weights = (ends[0] - ends[1]) / 2, torch.randn_like(ends[0])
    leaves = [v.requires_grad_() for v in inputs]
    assert not solve(*leaves).x.requires_grad
    grads = torch.autograd.grad(solve(*leaves, differentiable=True).x, leaves, weights, materialize_grads=True)
    predicted = sum((grad * move).sum() for grad, move in zip(grads, moves, strict=True))
    assert change.norm() > 1e-6 and abs(predicted - (change * weights).sum()) < 1e-3 * change.norm()


def test_columns_in_different_units_in_float32():
    units, b = torch.tensor([1e3, 1.0, 1e-2]), torch.tensor([1.0, -1.0, 2.0], requires_grad=True)
    x = problems.constrained_least_squares(units.diag(), b, sets.Nonnegative(), differentiable=True).x
    torch.testing.assert_close(torch.autograd.grad(x @ units, b)[0], torch.tensor([1.0, 0.0, 1.0]), rtol=0, atol=1e-3)


def test_an_unfinished_solve_warns_of_its_gradient():
    with pytest.warns(tp.ConvergenceWarning) as caught:
        SOLVES["lasso"](torch.randn(7, 4).double(), torch.randn(7), torch.tensor(0.1), differentiable=True, max_iter=1)
    assert any("gradient of its x is unreliable" in str(warning.message) for warning in caught)


def test_a_solution_that_is_not_unique_warns():
    b = torch.ones((), requires_grad=True)
    x = solvers.forward_backward(lambda x: (x.sum() - b) ** 2, None, START, differentiable=True).x
    with pytest.warns(tp.ConvergenceWarning, match="not unique"):
        x[0].backward()


def test_the_keyword_is_refused_where_there_is_no_gradient():
    with pytest.raises(ValueError, match="two sets"):
        solvers.douglas_rachford(sets.Box(0, 1), sets.L2Ball(), START, differentiable=True)
    with pytest.raises(TypeError, match="differentiable"):
        problems.maxcut(1 - torch.eye(3), differentiable=True)
