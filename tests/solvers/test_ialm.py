import math

import pytest
import torch
from torch.testing import assert_close

import torchprox as tp
from tests.solvers.hock_schittkowski import PROBLEMS, problem
from torchprox.solvers import ialm

pytestmark = pytest.mark.filterwarnings("ignore::torchprox.ConvergenceWarning")


def vector(*values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize("number", [n for n in PROBLEMS if n != 106])  # that one is slow; the benchmark has it
def test_hock_schittkowski(number):
    *given, best = problem(number)
    result = ialm(*given)
    assert result.converged and result.infeasibility <= 1e-6
    assert result.objective == pytest.approx(best, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("inner", ["lbfgs", "apgm", "trust-region"])
@pytest.mark.parametrize("scale", [1e-4, 1.0, 1e4])
def test_point_and_multiplier_on_a_sphere(inner, scale):
    c = vector(3, 4) * scale
    result = ialm(lambda x: c @ x, vector(1, 0), eq=lambda x: x @ x - 1, inner=inner)
    assert result.converged
    assert_close(result.x, vector(-0.6, -0.8), atol=1e-6, rtol=0)
    assert float(result.multipliers) == pytest.approx(2.5 * scale, rel=1e-5)


def test_the_trust_region_leaves_a_saddle():
    def f(x):
        return x[0] ** 2 - x[1] ** 2

    result = ialm(f, vector(1, 0), eq=lambda x: x @ x - 1, inner="trust-region")
    assert result.converged and result.objective == pytest.approx(-1) and result.least_eigenvalue > -1e-3


def test_a_prox_and_a_dict_of_variables():
    x0 = {"a": vector(0, 0), "b": vector(0)}
    result = ialm(
        lambda v: (v["a"] - vector(3, 0.2)).square().sum() / 2 + v["b"].square().sum() / 2,
        x0,
        eq=lambda v: v["a"][0] - v["b"],
        prox={"a": tp.penalties.L1(1.0)},
    )
    assert result.converged and result.x["a"][1] == 0
    assert_close(result.x, {"a": vector(1, 0), "b": vector(1)}, atol=1e-6, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "eq", "status"),
    [
        (lambda x: x.sum(), lambda x: x @ x + 1, "infeasible"),
        (lambda x: x[0], lambda x: x[1] - 1, "unbounded"),
        (lambda x: (x - 1).abs().sqrt().sum(), lambda x: x[1] - 1, "nonfinite"),
    ],
)
def test_nonsense_is_diagnosed(f, eq, status):
    with pytest.warns(tp.ConvergenceWarning, match=status):
        assert ialm(f, vector(1, 1), eq=eq).status == status


def test_the_papers_rule_moves_the_multipliers_from_a_feasible_start():
    options = {"dual_step": "paper", "scale": False, "regularity": True, "tol": 1e-5, "growth": 2}
    result = ialm(lambda x: vector(3, 4) @ x, vector(1, 0), eq=lambda x: x @ x - 1, **options)
    assert result.converged and result.objective == pytest.approx(-5, abs=1e-4)
    assert result.history["penalty"][:3] == [10, 20, 40]
    assert result.history["regularity"][-1] == pytest.approx(2, abs=1e-3)  # ‖2x c‖ / |c| on the sphere


def test_a_warm_start_is_quicker():
    f, x0, eq, ineq, _ = problem(71)
    cold = ialm(f, x0, eq, ineq)
    warm = ialm(f, cold.x, eq, ineq, multipliers=cold.multipliers, penalty=cold.penalty)
    assert warm.converged and warm.iterations < cold.iterations / 2


@pytest.mark.parametrize(
    ("options", "status"),
    [({"max_iter": 1}, "max_iter"), ({"time_limit": 0}, "time_limit"), ({"callback": lambda r: True}, "interrupted")],
)
def test_an_early_stop_reports_the_figures_of_its_point(options, status):
    f, x0, eq, ineq, _ = problem(71)
    result = ialm(f, x0, eq, ineq, **options)
    assert result.status == status and not result.converged
    assert result.objective == pytest.approx(float(f(result.x)))
    assert result.infeasibility == pytest.approx(max(eq(result.x).abs().max(), ineq(result.x).max()))


def test_float32_meets_its_default_tolerance():
    result = ialm(lambda x: x.sum(), torch.tensor([1.0, 0.0]), ineq=lambda x: x @ x - 1)
    assert result.converged and result.objective == pytest.approx(-math.sqrt(2), abs=1e-3)


def test_a_penalty_that_only_slows_the_inner_solve_is_cut():
    """The least trace of UᵀEUN pairs the smallest entries of E with the largest of N."""
    values, weights = torch.logspace(0, 3, 100, dtype=torch.float64), vector(3, 2, 1)
    result = ialm(
        lambda u: (values[:, None] * u.square() * weights).sum(),
        torch.randn(100, 3, dtype=torch.float64),
        lambda u: (u.T @ u - torch.eye(3)).flatten(),
        inner="lbfgs",
        tol=1e-5,
    )
    assert result.converged and min(result.history["penalty"]) < 10
    assert result.objective == pytest.approx(float(values[:3] @ weights), rel=1e-4)
