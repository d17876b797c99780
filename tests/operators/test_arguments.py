"""Every argument of an operator may have batch dims, and gets its gradient."""

import pytest
import torch
from torch import nn
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchprox as tp
from torchprox import calculus, losses, penalties, sets

ENTRY, POINT, MATRIX, ROWS = (4,), (1,), (3, 4), (3,)
# How an operator is made, and the shapes of its arguments for one point of 4 entries. All are drawn from [1, 2].
MAKERS = {
    "Affine": (sets.Affine, MATRIX, ROWS),
    "Graph": (sets.Graph, (2, 2)),
    "Polyhedron": (lambda A, b: sets.Polyhedron(A, b, -b), MATRIX, ROWS),
    "Halfspace": (lambda a, b: sets.Halfspace(a, -b, dim=-1), ENTRY, POINT),
    "Box": (lambda a, b: sets.Box(-a, b), ENTRY, ENTRY),
    "Simplex": (lambda r: sets.Simplex(3 * r, dim=-1), POINT),
    "Intersection": (
        lambda r, b: calculus.Intersection(sets.L2Ball(r, dim=-1), sets.Box(-b / 2, b / 2), tol=1e-13),
        POINT,
        ENTRY,
    ),
    "Sum": (
        lambda w, r: calculus.Sum(penalties.Linf(w / 2, dim=-1), sets.L1Ball(2 * r, dim=-1), tol=1e-13),
        POINT,
        POINT,
    ),
    "Composed": (lambda A: calculus.Composed(penalties.L1(0.5), A - 1.5, tol=1e-13), MATRIX),
    "LeastSquares": (losses.LeastSquares, MATRIX, ROWS),
    "tall LeastSquares": (losses.LeastSquares, (6, 4), (6,)),
    "Quadratic": (lambda R, q: losses.Quadratic(R.mT @ R, q), MATRIX, ENTRY),
    "Huber": (lambda w, d: penalties.Huber(w, d, dim=-1), ENTRY, ENTRY),
    "MCP": (lambda a, g: penalties.MCP(a, g + 2, dim=-1), ENTRY, POINT),
    "SCAD": (lambda a, g: penalties.SCAD(a / 2, g + 2, dim=-1), ENTRY, POINT),
    "LogSum": (lambda w, s: penalties.LogSum(w, s, dim=-1), POINT, ENTRY),
    "ElasticNet": (lambda a, b: penalties.ElasticNet(a, b, dim=-1), ENTRY, POINT),
    "SparseGroup": (lambda a, b: penalties.SparseGroup(a / 2, b / 2), ENTRY, POINT),
    "SortedL1": (lambda w: penalties.SortedL1(w.cumsum(-1).flip(-1) / 4, dim=-1), ENTRY),
    "Sublevel": (lambda w, t: sets.Sublevel(penalties.L1(w, dim=-1), 2 * t), ENTRY, POINT),
    "Binary": (lambda a, b: sets.Binary(-a, b), ENTRY, POINT),
    "Integer": (lambda a, b: sets.Integer(-a, b), ENTRY, POINT),
    "Scaled": (lambda w: calculus.Scaled(penalties.L2(dim=-1), w), POINT),
    "Shifted": (lambda c, s: calculus.Shifted(penalties.L2(dim=-1), c, s), ENTRY, POINT),
    "Regularized": (lambda w, c: calculus.Regularized(penalties.L2(dim=-1), w, c), POINT, ENTRY),
    "SquaredDistance": (lambda r, w: calculus.SquaredDistance(sets.L2Ball(r, dim=-1), w), POINT, POINT),
}


@pytest.mark.mostly_slow(every=5)
@pytest.mark.parametrize("name", MAKERS)
def test_a_batch_of_arguments_and_their_gradients(name):
    make, *shapes = MAKERS[name]
    x, arguments = 3 * torch.randn(2, 4).double(), [1 + torch.rand(2, *shape).double() for shape in shapes]
    op, alone = make(*arguments), [make(*own) for own in zip(*arguments, strict=True)]
    u = op.prox(x, 0.7)
    assert_close(u, torch.stack([own.prox(point, 0.7) for own, point in zip(alone, x, strict=True)]))
    assert_close(op.finite_total(u), sum(own.finite_total(point) for own, point in zip(alone, u, strict=True)))
    for inputs in [x, *arguments], [x, *(argument[0] for argument in arguments)]:
        leaves = [v.clone().requires_grad_() for v in inputs]
        for check in (gradcheck, gradgradcheck)[: 1 if name == "Sublevel" else 2]:
            assert check(lambda x, *given: make(*given).prox(x, 0.7), leaves, fast_mode=True)


@pytest.mark.parametrize("name", ["Affine", "Polyhedron", "LeastSquares"])
def test_vmap_over_a_matrix(name):
    make, x, A, b = (
        MAKERS[name][0],
        torch.randn(2, 4).double(),
        torch.randn(2, 3, 4).double(),
        torch.rand(2, 3).double(),
    )
    assert_close(torch.vmap(lambda x, A, b: make(A, b).prox(x))(x, A, b), make(A, b).prox(x))


def test_a_scale_within_a_point_is_refused_where_it_would_change_the_metric():
    with pytest.raises(ValueError, match="scale"):
        calculus.Shifted(sets.L2Ball(), 0.0, torch.tensor([1.0, 2.0])).project(torch.ones(2))


def test_a_smooth_prox_reaches_what_its_function_closes_over():
    def prox(x, weight):
        return losses.Smooth(lambda u: (weight * u).cosh().sum(), tol=1e-13).prox(x)

    assert gradcheck(prox, [torch.randn(3).double().requires_grad_() for _ in range(2)])


def test_the_graph_of_an_iterative_map_does_not_grow_with_its_steps():
    def saved(tol):
        seen = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: seen.append(1) or t, lambda t: t):
            calculus.Intersection(sets.L2Ball(), sets.Box(0.4, 2), tol=tol).project(x)
            tp.functional.prox_total_variation_2d(x, 0.3, tol=tol)
        return len(seen)

    x = torch.randn(2, 2).double().mul(5).requires_grad_()
    assert saved(1e-2) == saved(1e-12)


@pytest.mark.parametrize("make", [sets.Affine, sets.Polyhedron, losses.LeastSquares])
def test_a_layer_learns_its_matrix_and_takes_a_right_side_at_each_call(make):
    A, x, b = nn.Parameter(torch.randn(2, 4)), torch.randn(3, 4), -torch.rand(3, 2) - 5
    layer = tp.nn.Prox(make(A, torch.zeros(2)))
    optimizer = torch.optim.SGD(layer.parameters(), 0.01)
    for _ in range(2):
        before = A.detach().clone()
        assert_close(layer(x), make(before, torch.zeros(2)).prox(x))
        assert_close(u := layer(x, b=b), torch.stack([make(before, c).prox(v) for v, c in zip(x, b, strict=True)]))
        u.square().sum().backward()
        optimizer.step()
        assert not torch.equal(A, before)
    with pytest.raises(TypeError, match="no argument 'radius'; it takes A, b"):
        layer(x, radius=1.0)
