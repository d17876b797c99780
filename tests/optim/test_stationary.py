"""Every set under every optimizer, on a quadratic whose curvature differs by direction."""

import math
from dataclasses import replace
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import nn, optim
from torch.testing import assert_close

import torchprox as tp
from tests.operators.registry import NONCONVEX, SETS, TALL
from torchprox import sets

STEPS = 160


def muon():
    return getattr(optim, "Muon", None) or pytest.skip("this torch has no Muon")


INNER = {
    "SGD": lambda p: optim.SGD(p, 0.1, momentum=0.5),
    "Adam": lambda p: optim.Adam(p, 0.2, (0.8, 0.99)),
    "AdamW": lambda p: optim.AdamW(p, 0.2, weight_decay=0),  # a decoupled decay belongs to no objective
    "RMSprop": lambda p: optim.RMSprop(p, 0.1),
    "Adagrad": lambda p: optim.Adagrad(p, 0.7),
    "Adafactor": lambda p: optim.Adafactor(p, 0.1, eps=(None, 1.0)),
    "Muon": lambda p: muon()(p, 0.15, weight_decay=0, momentum=0.5),
    "LBFGS": optim.LBFGS,
    "LBFGS-wolfe": lambda p: optim.LBFGS(p, line_search_fn="strong_wolfe"),
}
OWN = {
    "ProxAdam": lambda p, op: tp.optim.ProxAdam(p, 0.3, op, betas=(0.7, 0.99)),
    "NIPS": lambda p, op: tp.optim.NIPS(p, 0.2, op),
}
CASES = {name: case for name, case in (SETS | NONCONVEX).items() if name in sets.__all__}
CASES["Polyhedron"] = replace(SETS["Polyhedron"], op=sets.Polyhedron(TALL, 0.3, tol=1e-6))


@cache
def problem(shape, seed=0):
    """The Hessian, with eigenvalues from 1 to 4, the free minimizer, and a start."""
    source, n = np.random.default_rng(seed), math.prod(shape)
    basis = np.linalg.qr(source.normal(size=(n, n)))[0]
    return basis * np.geomspace(1, 4, n) @ basis.T, 1.5 * source.normal(size=n), 0.5 * source.normal(size=n)


def solved(shape, constraints):
    hessian, target, _ = problem(shape)
    u = cp.Variable(shape)
    cp.Problem(cp.Minimize(cp.quad_form(cp.vec(u, "C") - target, hessian)), constraints(u)).solve(cp.CLARABEL)
    return torch.from_numpy(u.value)


@cache
def solution(name):
    return solved(SETS[name].shape, SETS[name].reference)


def steps_for(name):
    return 6 if name.startswith("LBFGS") else STEPS


def minimized(name, space, shape, seed=0):
    """The last weight and its gradient. A vector is one row, as Muon needs."""
    hessian, target, start = map(torch.from_numpy, problem(shape, seed))
    w, steps = nn.Parameter(start.reshape(-1, shape[-1]).clone()), steps_for(name)
    if not all(term.convex for term in (space if isinstance(space, list) else [space])):
        steps *= 3  # most of the run comes before the landing
    total = (
        steps // 2 if getattr(space, "scaled_grid", None) else steps
    )  # scales come to rest only once the codes are fixed
    opt = OWN[name]([w], space) if name in OWN else tp.optim.ProximalDistance(INNER[name]([w]), [(w, space)], total)
    rate = opt.param_groups[0]["lr"]

    def closure():
        error = w.detach().flatten() - target
        w.grad = (hessian @ error).view_as(w)
        return error @ w.grad.flatten() / 2

    for step in range(steps):
        opt.param_groups[0]["lr"] = rate * min(1, 2.5 * (1 - step / steps)) ** 2
        opt.step(closure)
    closure()
    return w.detach(), w.grad


def test_the_table_has_the_whole_catalogue():
    assert {type(case.op).__name__ for case in CASES.values()} == set(sets.__all__) - {"Set", "SupportSet"}


# `make test` runs each set under Adam and under every fourth optimizer, in turns. `make test-all` runs all pairs.
PAIRS = [
    pytest.param(name, inner, marks=() if inner == "Adam" or (row + column) % 4 == 0 else pytest.mark.slow)
    for row, name in enumerate(CASES)
    for column, inner in enumerate([*INNER, *OWN])
    if not (CASES[name].searches and (inner in OWN or "LBFGS" in inner))  # those rely on the nearest point
]


@pytest.mark.mostly_slow(every=11)
@pytest.mark.parametrize(("name", "inner"), PAIRS)
def test_a_run_ends_at_a_stationary_point(name, inner):
    case = CASES[name]
    w, gradient = minimized(inner, case.op, case.shape)
    assert case.op.contains(w, 1e-5).all()
    if name in SETS:
        assert_close(w.view(case.shape), solution(name), atol=5e-3, rtol=0)
    elif name == "FloatGrid":  # its scales are powers of two, so ask that no row gains from twice or half of its own
        hessian = torch.from_numpy(problem(case.shape)[0])
        for move in (factor * (w * row[:, None]).flatten() for row in torch.eye(len(w)) for factor in (1, -0.5)):
            assert move @ gradient.flatten() + move @ hessian @ move / 2 > 0
    elif case.searches:  # its projection may jump to other codes, so ask only that no row gains from another scale
        assert ((w * gradient).sum(1) / w.norm(dim=1)).norm() < 0.02
    else:  # a short projected gradient step goes nowhere; the projections are checked by brute force elsewhere
        assert (w - case.op.project(w - 1e-3 * gradient)).norm() / 1e-3 < 0.02


@pytest.mark.mostly_slow(every=7)
@pytest.mark.parametrize("inner", INNER)
def test_sets_that_share_a_tensor(inner):
    w, _ = minimized(inner, [sets.L2Ball(1.5), sets.Box(-0.5, 0.7), sets.Hyperplane(torch.ones(6), 1.0, dim=-1)], (6,))
    right = solved((6,), lambda u: [cp.norm(u) <= 1.5, u >= -0.5, u <= 0.7, cp.sum(u) == 1])
    assert_close(w[0], right, atol=5e-3, rtol=0)


@pytest.mark.mostly_slow(every=7)
@pytest.mark.parametrize("inner", INNER)
def test_a_support_within_a_ball(inner):
    w, _ = minimized(inner, [sets.Sparse(3), sets.L2Ball(1.0)], (6,))
    assert w.count_nonzero() == 3
    assert_close(w[0], solved((6,), lambda u: [cp.norm(u) <= 1, u[(w[0] == 0).numpy()] == 0]), atol=5e-3, rtol=0)


@pytest.mark.parametrize("inner", INNER)
def test_a_dense_copy_ends_at_the_optimum_of_its_support(inner):
    w, _ = minimized(inner, sets.Sparse(5), (3, 4))
    assert w.count_nonzero() == 5
    assert_close(w, solved((3, 4), lambda u: [u[(w == 0).numpy()] == 0]), atol=5e-3, rtol=0)


@pytest.mark.mostly_slow(every=7)
@pytest.mark.parametrize("inner", INNER)
def test_ialm_ends_at_the_solution(inner):
    hessian, target, start = map(torch.from_numpy, problem((6,)))
    w, steps = nn.Parameter(start[None].clone()), 10 * steps_for(inner)
    opt = tp.optim.IALM(INNER[inner]([w]))
    rate = opt.param_groups[0]["lr"]

    def closure():
        opt.zero_grad()
        error = w[0] - target
        value = opt.lagrangian(error @ hessian @ error / 2, eq=w.sum() - 1, ineq=[w.square().sum() - 1, w[0] - 0.6])
        value.backward()
        return value

    for step in range(steps):
        opt.param_groups[0]["lr"] = rate * (1 - step / steps) ** 2
        opt.step(closure)
    right = solved((6,), lambda u: [cp.sum(u) == 1, cp.norm(u) <= 1, u <= 0.6])
    assert_close(w.data[0], right, atol=5e-3, rtol=0)


@pytest.mark.mostly_slow(every=5)
@pytest.mark.parametrize("inner", ["SGD", "Adam", "LBFGS"])
@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e3])
def test_leading_eigenvectors_whatever_the_scale_of_the_loss(inner, scale):
    root = torch.randn(20, 20)
    matrix, w = scale * root @ root.T, nn.Parameter(torch.eye(20, 3))
    inside = optim.SGD([w], 0.005 / scale) if inner == "SGD" else INNER[inner]([w])
    opt = tp.optim.ProximalDistance(inside, [(w, sets.Stiefel())], steps := 2 * steps_for(inner))
    schedule = optim.lr_scheduler.CosineAnnealingLR(opt, steps)

    def closure():
        w.grad = -2 * matrix @ w.detach()
        return (w.grad * w.detach()).sum() / 2

    for _ in range(steps):
        opt.step(closure)
        schedule.step()
    assert float(-closure()) == pytest.approx(float(torch.linalg.eigvalsh(matrix)[-3:].sum()), rel=1e-3)


@pytest.mark.parametrize("maximize", [False, True])
def test_one_simplex_over_groups_with_different_rates(maximize):
    a, b = nn.Parameter(torch.zeros(1)), nn.Parameter(torch.zeros(1))
    inner = optim.Adam([{"params": [a]}, {"params": [b], "lr": 0.01}], 0.05, maximize=maximize)
    opt = tp.optim.ProximalDistance(inner, [([a, b], sets.Simplex())], 600)
    for _ in range(600):
        a.grad, b.grad = ((-1) ** maximize * (p.detach() - t) for p, t in ((a, 1.8), (b, 1.2)))
        opt.step()
    assert [a.item(), b.item()] == pytest.approx([0.8, 0.2], abs=2e-3)


@pytest.mark.parametrize("inner", ["SGD", "Adam", "RMSprop", "Adagrad", "Adafactor", "Muon"])
def test_two_of_four_does_not_cycle_under_an_exact_gradient(inner):
    w, _ = minimized(inner, sets.NM(2, 4), (3, 4))
    assert w.count_nonzero() == 6
    assert_close(w, solved((3, 4), lambda u: [u[(w == 0).numpy()] == 0]), atol=5e-3, rtol=0)
