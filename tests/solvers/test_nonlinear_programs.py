"""`ialm` against published optima."""

import pytest
import torch

from tests.solvers import badly_scaled, control
from torchprox import sets, solvers


@pytest.mark.mostly_slow(every=11)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["single", "double"])
@pytest.mark.parametrize("number", badly_scaled.PROBLEMS)
def test_badly_scaled(number, dtype):
    f, x0, eq, ineq, lower, upper, best = badly_scaled.problem(number, dtype)
    result = solvers.ialm(f, x0, eq, ineq, sets.Box(lower, upper))
    assert result.converged and result.objective == pytest.approx(best, rel=1e-3 if dtype == torch.float32 else 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "error"), [(20, 0.05), pytest.param(1000, 1e-3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", control.PROBLEMS)
def test_control(name, n, error):
    f, x0, eq, ineq, lower, upper, best = control.PROBLEMS[name](n)
    result = solvers.ialm(f, x0, eq, ineq, sets.Box(lower, upper))
    assert result.converged and result.objective == pytest.approx(best, rel=error)


def test_maximum_entropy_is_a_gibbs_distribution():
    faces = torch.arange(1.0, 7.0, dtype=torch.float64)

    def moments(p):
        return torch.stack([p.sum() - 1, p @ faces - 5.9])

    result = solvers.ialm(lambda p: torch.xlogy(p, p).sum(), faces * 0 + 1 / 6, eq=moments, prox=sets.Box(0, 1))
    assert result.converged and result.objective == pytest.approx(-0.3351, abs=1e-4)
    assert result.x.log().diff(n=2).abs().max() < 1e-2
