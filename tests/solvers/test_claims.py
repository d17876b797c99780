"""A status and a bound have to be true on data in any units."""

import math
import time

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch

import torchprox as tp
from tests.solvers import badly_scaled, draws
from torchprox import losses, penalties, problems, sets, solvers

pytestmark = pytest.mark.filterwarnings("ignore::torchprox.ConvergenceWarning")
DTYPES = torch.float32, torch.float64
SOLVERS = {
    "forward_backward": lambda f, g, x0, **o: solvers.forward_backward(f, g, x0, **o),
    "douglas_rachford": lambda f, g, x0, **o: solvers.douglas_rachford(f, g, x0, **o),
    "proximal_distance": lambda f, g, x0, **o: solvers.proximal_distance(f, x0, g, **o),
    "nips": lambda f, g, x0, **o: solvers.nips([f], x0, prox=g, **o),
    "ialm": lambda f, g, x0, **o: solvers.ialm(f, x0, prox=g, **o),
    "nexos": lambda f, g, x0, **o: solvers.nexos(f, x0, g, starts=2, **o),
}
each_solver = pytest.mark.parametrize("solve", SOLVERS.values(), ids=list(SOLVERS))


def converged_draws(family, seeds):
    outcomes = {(seed, dtype): draws.outcome(family, seed, dtype) for seed in seeds for dtype in DTYPES}
    assert not [key for key, outcome in outcomes.items() if outcome.is_false]
    return sum(outcome.result.converged for outcome in outcomes.values())


@pytest.mark.mostly_slow(every=7)
@pytest.mark.parametrize("family", draws.FAMILIES)
def test_no_claim_is_false(family):
    assert converged_draws(family, [100]) >= 1


@pytest.mark.slow
@pytest.mark.parametrize("family", draws.FAMILIES)
def test_no_claim_is_false_in_a_long_run(family, record_property):
    count = converged_draws(family, range(101, 109))
    record_property("report", f"{family}: {count} of 16 draws converge")
    assert count >= 8


@pytest.mark.slow
def test_eigenvalues_by_ialm_with_variables_in_small_units():
    outcome = draws.outcome("generalized_eigen", 110, torch.float32)
    assert outcome.result.converged and outcome.objective == pytest.approx(3, abs=outcome.rounding)


@each_solver
def test_columns_in_other_units(solve):
    f = losses.LeastSquares(torch.tensor([1e3, 1.0]).diag(), torch.tensor([1e3, 1.0]))
    assert solve(f, sets.Nonnegative(), torch.zeros(2)).x.tolist() == pytest.approx([1, 1], abs=1e-2)


@each_solver
def test_a_far_start(solve):
    result = solve(lambda x: ((x - 1) ** 4 + (x - 1) ** 2).sum(), sets.Nonnegative(), torch.tensor([1e4]).double())
    assert result.x.item() == pytest.approx(1, abs=1e-3)


@each_solver
def test_inference_mode(solve):
    with torch.inference_mode():
        target, weights = torch.tensor([3.0, -1.0]), torch.tensor([1.0, 2.0])
        result = solve(lambda x: weights @ (x - target).square(), sets.Nonnegative(), torch.zeros(2))
    assert result.x.tolist() == pytest.approx([3, 0], abs=1e-3)


@each_solver
@pytest.mark.parametrize("f", [lambda x: torch.tensor(np.sum((x.detach().numpy() - 3) ** 2)), lambda x: torch.ones(())])
def test_a_function_without_a_gradient_is_refused(solve, f):
    with pytest.raises((TypeError, ValueError), match="gradient"):
        solve(f, sets.Nonnegative(), torch.zeros(2))


@pytest.mark.parametrize("yes", [True, np.True_, torch.tensor(True)])
def test_a_callback_stops_with_any_true_boolean(yes):
    f = losses.LeastSquares(torch.eye(5).cumsum(0), torch.arange(5.0) ** 2)
    assert solvers.forward_backward(f, None, torch.zeros(5), callback=lambda _: yes).status == "interrupted"


@pytest.mark.parametrize("name", ["forward_backward", "nips"])
def test_an_early_stop_returns_the_best_point(name):
    f = losses.LeastSquares(torch.randn(9, 6).double().cumsum(1), torch.randn(9).double())
    result = SOLVERS[name](f, penalties.L1(0.1), torch.zeros(6).double(), step=3.0, max_iter=8)
    assert result.objective <= min(result.history["objective"]) < result.history["objective"][-1]
    assert result.objective == pytest.approx(float(f(result.x) + 0.1 * result.x.abs().sum()))


@pytest.mark.parametrize("number", [19, 74, 116])
def test_ialm_meets_no_point_that_is_better_in_every_figure_than_its_result(number):
    (f, x0, eq, ineq, lower, upper, _), seen = badly_scaled.problem(number), []
    options = {"inner": "apgm", "max_iter": 6, "max_inner": 20, "callback": seen.append}
    result = solvers.ialm(f, x0, eq, ineq, sets.Box(lower, upper), **options)
    figures = "objective", "infeasibility", "stationarity"
    assert seen and not any(all(getattr(r, name) < getattr(result, name) for name in figures) for r in seen)


def test_the_time_limit_reaches_into_an_iterative_prox(monkeypatch):
    ticks = iter(range(10**9))
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks))
    g = tp.calculus.Composed(penalties.L1(), torch.eye(200).diff(n=2, dim=0), tol=1e-30, max_iter=10**6)
    result = solvers.forward_backward(losses.MaskedSquares(torch.randn(200)), g, torch.zeros(200), time_limit=50)
    assert result.status == "time_limit" and result.seconds < 60


@pytest.mark.parametrize("dtype", DTYPES)
def test_logistic_regression_on_raw_columns(dtype):
    table, labels = pytest.importorskip("sklearn.datasets").load_breast_cancer(return_X_y=True)
    f = tp.calculus.Composed(losses.Logistic(labels), torch.tensor(table, dtype=dtype))
    result = solvers.forward_backward(f, penalties.L1(1.0), torch.zeros(30, dtype=dtype))
    assert result.objective == pytest.approx(59.784, rel=1e-3)


@pytest.mark.slow
def test_nmf_passes_a_plateau():
    assert problems.nmf(pytest.importorskip("sklearn.datasets").load_breast_cancer().data, 10).objective <= 23.7


def test_a_hankel_certificate_with_an_offset():
    series = np.random.default_rng(21).normal(size=15) + 1e4
    result = problems.hankel_approximation(scipy.linalg.hankel(series[:8], series[7:]), 3)
    assert result.bound <= 34.0 and (result.objective <= 34.0 or not result.certified)  # 33.99 is feasible


@pytest.mark.parametrize("seed", range(3))
def test_the_bound_of_basis_pursuit_with_dependent_rows(seed):
    rng = np.random.default_rng(seed)
    a = np.vstack([rows := rng.normal(size=(10, 40)), rows[:3] + rows[3:6]])
    b = a @ (rng.normal(size=40) * (rng.random(40) < 0.2))
    optimum = scipy.optimize.linprog(np.ones(80), A_eq=np.hstack([a, -a]), b_eq=b).fun
    bound = problems.basis_pursuit(torch.tensor(a).float(), torch.tensor(b).float()).bound
    assert bound <= optimum * (1 + 1e-6) and math.isclose(bound, optimum, rel_tol=1e-3)
