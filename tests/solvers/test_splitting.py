"""The solvers of f + g and of f over sets, on problems that CVXPY or brute force also solves."""

import itertools
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchprox as tp
from torchprox import losses, penalties, sets, solvers

stops = pytest.mark.filterwarnings("ignore::torchprox.ConvergenceWarning")
SCALES = pytest.mark.parametrize("scale", [1e-4, 1e4])


@pytest.fixture
def fit():
    return torch.randn(20, 8, dtype=torch.float64), torch.randn(20, dtype=torch.float64), torch.zeros(8).double()


def reference(a, b, penalty=lambda u: 0, rules=lambda u: []):
    u = cp.Variable(8)
    cp.Problem(cp.Minimize(cp.sum_squares(a.numpy() @ u - b.numpy()) / 2 + penalty(u)), rules(u)).solve(
        cp.SCS, eps=1e-11
    )
    return torch.from_numpy(u.value)


def squares(a, b):
    return lambda x: (a @ x - b).square().sum() / 2


LASSO = {
    "forward_backward": lambda a, b, g, x: solvers.forward_backward(squares(a, b), g, x),
    "plain": lambda a, b, g, x: solvers.forward_backward(losses.LeastSquares(a, b), g, x, accelerate=False),
    "douglas_rachford": lambda a, b, g, x: solvers.douglas_rachford(losses.LeastSquares(a, b), g, x),
    "swapped": lambda a, b, g, x: solvers.douglas_rachford(g, squares(a, b), x),
    "nips": lambda a, b, g, x: solvers.nips(squares(a, b), x, g),
    "incremental": lambda a, b, g, x: solvers.nips(list(map(squares, a.split(4), b.split(4))), x, g),
}


@SCALES
@pytest.mark.parametrize("solve", LASSO.values(), ids=LASSO)
def test_the_lasso_in_any_units(solve, fit, scale):
    a, b, x0 = fit
    expected = reference(a, b, lambda u: 2 * cp.norm1(u))
    for result, unit in (
        (solve(scale * a, scale * b, penalties.L1(2 * scale**2), x0), 1.0),
        (solve(a, scale * b, penalties.L1(2 * scale), x0), scale),
    ):
        assert_close(result.x / unit, expected, atol=1e-6, rtol=0)
        assert torch.equal(result.x == 0, expected.abs() < 1e-8)


@pytest.mark.parametrize("solve", LASSO.values(), ids=LASSO)
def test_float32_and_an_answer_of_zero(solve, fit):
    a, b, x0 = (t.float() for t in fit)
    assert solve(a, b, penalties.L1(2.0), x0).x.dtype == torch.float32
    assert not solve(a, b, penalties.L1(1e3), x0 + 1).x.any()


@pytest.mark.slow
@pytest.mark.parametrize(("method", "scale"), [("prox", 1e-4), ("gradient", 1e4), ("newton", 1e-4)])
def test_proximal_distance_on_sets_maps_and_a_domain(fit, method, scale):
    a, b, x0 = fit
    loss, rises = losses.LeastSquares(scale * a, scale * b), torch.eye(8).double().diff(dim=0)
    cases = [
        (sets.Simplex(), None, lambda u: [u >= 0, cp.sum(u) == 1]),
        ([sets.Nonnegative(), (sets.L2Ball(0.2), 3.0)], None, lambda u: [u >= 0, cp.norm(u) <= 0.2]),
        ([(sets.Nonnegative(), rises), sets.Box(-0.05, 1)], None, lambda u: [cp.diff(u) >= 0, u >= -0.05, u <= 1]),
        (sets.Hyperplane(1.0, 1.0), sets.Nonnegative(), lambda u: [u >= 0, cp.sum(u) == 1]),
    ]
    for constraints, domain, rules in {"prox": cases[:3], "gradient": cases, "newton": cases[2:3]}[method]:
        result = solvers.proximal_distance(loss, x0, constraints, domain=domain, method=method)
        assert_close(result.x, reference(a, b, rules=rules), atol=1e-5, rtol=0)


@stops
def test_the_papers_schedule_is_its_update(fit):
    a, b, x = fit
    result = solvers.proximal_distance(
        losses.LeastSquares(a, b), x, sets.Simplex(), rho=lambda k: 2.0 ** (k // 3), accelerate=False, max_iter=9
    )
    for k in range(9):
        rho = 2.0 ** (k // 3)
        x = torch.linalg.solve(a.T @ a + rho * torch.eye(8), a.T @ b + rho * sets.Simplex().project(x))
    assert result.history["objective"][-1] == pytest.approx(float(squares(a, b)(sets.Simplex().project(x))))
    pure = solvers.proximal_distance(losses.LeastSquares(a, b), 0 * x, sets.Simplex(), shift=False, tol=1e-4)
    assert pure.converged and (pure.x - reference(a, b, rules=lambda u: [u >= 0, cp.sum(u) == 1])).norm() < 1e-2


@pytest.mark.slow
@stops
def test_no_success_on_nonsense(fit):
    a, b, x0 = fit
    apart, free = [sets.Box(1, 2), sets.Box(-2, -1)], losses.Linear(-1.0)
    for f in (losses.LeastSquares(a, b), squares(a, b)):
        assert solvers.proximal_distance(f, x0, apart).status == "infeasible"
    assert solvers.douglas_rachford(*apart, x0).status == "infeasible"
    assert solvers.douglas_rachford(free, sets.Nonnegative(), x0).status == "unbounded"
    assert solvers.forward_backward(free, sets.Nonnegative(), x0).status == "unbounded"
    for solve in (solvers.proximal_distance, solvers.nips):
        assert not solve(lambda x: -x.sum(), x0.float() + 1, sets.Nonnegative(), max_iter=500).converged
    for solve in (solvers.forward_backward, solvers.douglas_rachford):
        assert solve(lambda x: (x - 1).sqrt().sum(), sets.Nonnegative(), x0).status == "nonfinite"
    for solve in (solvers.nips, solvers.proximal_distance, solvers.nexos):
        assert solve(lambda x: (x - 1e3).sqrt().sum(), x0, sets.Nonnegative()).status == "nonfinite"


def best_subset(a, b, k):
    return min(np.linalg.lstsq(a[:, s], b)[1][0] / 2 for s in map(list, itertools.combinations(range(8), k)))


@SCALES
@pytest.mark.parametrize("solve", [solvers.nexos, solvers.proximal_distance])
def test_a_sparse_fit_is_the_best_one(fit, solve, scale):
    a, b, x0 = fit
    result = solve(losses.LeastSquares(a, scale * (b + 2 * a[:, 0])), x0, sets.Sparse(3))
    assert result.x.count_nonzero() == 3
    assert result.objective / scale**2 == pytest.approx(best_subset(a, b + 2 * a[:, 0], 3))


def test_nexos_with_a_function_a_nonsmooth_loss_or_another_set(fit):
    a, b, x0 = fit
    found = solvers.nexos(squares(a, b), x0, sets.Sparse(7), starts=2, max_inner=5)
    assert found.objective == pytest.approx(best_subset(a, b, 7))
    found = solvers.nexos(tp.calculus.Shifted(penalties.L1(), b[:8]), x0, sets.Sparse(3))
    assert found.objective == pytest.approx(float(b[:8].abs().sort().values[:5].sum()))
    found = solvers.nexos(losses.MaskedSquares(b[:8]), x0, [sets.Sparse(2), sets.Box(-0.1, 0.9)])
    assert_close(found.x, sets.SparseBox(2, -0.1, 0.9).project(b[:8]))


@stops
def test_nexos_follows_algorithms_1_and_2(fit):
    a, b, z = fit
    paper = {"gamma": 1e-3, "mu": 2, "mu_min": 0.9, "beta": 0.5, "inner_tol": 0, "delta": 0, "max_inner": 7}
    result = solvers.nexos(losses.LeastSquares(a, b), z, sets.Sparse(3), starts=1, polish=False, **paper)
    kappa = 1 / (0.5e-3 + 1)
    for mu in [2] * 7 + [1] * 7:
        x, theta = torch.linalg.solve(torch.eye(8) + 1e-3 * a.T @ a, z + 1e-3 * a.T @ b), mu / (1e-3 * kappa + mu)
        y = kappa * (2 * x - z)
        z = z + theta * y + (1 - theta) * sets.Sparse(3).project(y) - x
    assert result.history["objective"][1] == pytest.approx(float(squares(a, b)(sets.Sparse(3).project(x))), rel=1e-12)


@stops
def test_the_rule_of_nexos_is_its_published_settings(fit):
    a, b, x0 = fit
    published = {"gamma": 1e-3, "mu": 2, "mu_min": 1e-8, "beta": 1e-8, "inner_tol": 1e-4, "delta": 1e-6}
    solve = partial(solvers.nexos, losses.LeastSquares(a, b), x0, sets.Sparse(3), max_iter=3)
    assert torch.equal(solve(rule="paper").x, solve(starts=1, polish=False, max_inner=1000, **published).x)
    assert not torch.equal(solve(rule="paper").x, solve(rule="paper", gamma=1e-2).x)
    with pytest.raises(ValueError, match="rule"):
        solve(rule="published")


@stops
def test_a_schedule_that_rises_for_ever_ends_where_the_loss_is_lost_in_rounding(fit):
    a, b, x0 = fit
    result = solvers.proximal_distance(losses.LeastSquares(a, b), x0, sets.Simplex(), rho=lambda k: 2.0**k)
    assert result.status == "stalled" and result.iterations < 53


def test_a_bar_shows_no_infinite_error(fit, capsys, monkeypatch):
    monkeypatch.setattr("tqdm.std.tqdm.update", lambda bar, *_: bar.refresh())
    solvers.nexos(losses.LeastSquares(*fit[:2]), fit[2], sets.Sparse(3), progress=True)
    shown = capsys.readouterr().err
    assert "objective" in shown and "inf" not in shown


@pytest.mark.parametrize("squared", [False, True])
def test_the_rank_bound_proves_an_easy_case_and_never_a_wrong_one(squared):
    target, g = torch.tensor([9.0, 6, 0.1, 0.1]).diag().double(), penalties.NormWithRank(2, squared=squared)
    for solve in (solvers.douglas_rachford, solvers.forward_backward):
        result = solve(losses.MaskedSquares(target), g, 0 * target)
        assert_close(result.x, g.prox(target, 1.0), atol=1e-6, rtol=0)
        assert result.certified and result.bound <= result.objective + 1e-6
        tied = solve(losses.MaskedSquares(flat := target.clamp(max=0.1) * 50 + target / 50), g, 0 * target)
        assert not tied.certified and tied.bound < float(
            g(best := g.prox(flat, 1.0)) + (best - flat).square().sum() / 2
        )


@stops
def test_the_nips_residual_scales_with_the_error(fit):
    a, b, x0 = fit
    g, residuals = penalties.L1(0.5), []
    for level in (1e-2, 1e-4, 1e-6):
        noisy = lambda x: (squares(a, b)(x), a.T @ (a @ x - b) + level * torch.randn_like(x))  # noqa: B023, E731
        result = solvers.nips(noisy, x0, g, tol=1e-12)
        residuals.append(float((result.x - g.prox(result.x - a.T @ (a @ result.x - b))).norm()) / level)
        assert result.status == "stalled" and min(result.history["step"]) > 1e-3
    assert min(residuals) > 0.1 and max(residuals) < 10


@stops
@pytest.mark.parametrize(("minor", "limit"), [("prox", 0.988), ("scaled", 0.9), ("corrected", 0.9)])
def test_the_minor_steps_of_nips(minor, limit):
    terms, last = [lambda x: (x - 1).square().sum() / 2] * 5, []
    solvers.nips(terms, torch.zeros(1), penalties.L1(0.5), step=0.1, minor=minor, max_iter=60, callback=last.append)
    assert float(last[-1].x) == pytest.approx(limit, abs=1e-3)


def test_a_dict_of_variables():
    x0, f = (
        {"a": torch.zeros(2), "b": torch.zeros(1, 1)},
        lambda x: (x["a"] - 2).square().sum() + (x["b"] + 3).square().sum(),
    )
    expected, box = {"a": torch.ones(2), "b": -torch.ones(1, 1)}, sets.Box(-1, 1)
    results = [s(f, box, x0) for s in (solvers.forward_backward, solvers.douglas_rachford)]
    for result in [
        *results,
        solvers.nips(f, x0, box),
        solvers.proximal_distance(f, x0, box),
        solvers.nexos(f, x0, box, starts=1),
    ]:
        assert_close(result.x, expected, atol=1e-3, rtol=0)
