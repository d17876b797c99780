import cvxpy as cp
import pytest
import torch
from torch.testing import assert_close

import torchprox as tp
from torchprox import functional as P

NORMS = pytest.mark.parametrize("norm", ["frobenius", "spectral"])


@NORMS
@pytest.mark.parametrize("squared", [False, True])
def test_theorem_1_in_both_directions(norm, squared):
    z, steps = (
        torch.randn(60, 5, 4, dtype=torch.float64),
        torch.logspace(-1.5, 1, 60, dtype=torch.float64).view(-1, 1, 1),
    )
    nonconvex = P.prox_norm_with_rank(z, steps, 2, norm, squared)
    coincide = (nonconvex - P.prox_low_rank_norm(z, steps, 2, norm, squared)).abs().amax((1, 2)) < 1e-9
    condition = torch.linalg.svdvals(P.project_rank(z, 2) - nonconvex)[:, 1] >= torch.linalg.svdvals(z)[:, 2]
    assert torch.equal(coincide, condition) and 0 < coincide.sum() < 60


@NORMS
@pytest.mark.parametrize("rank", [1, 3, 7])
def test_the_optimality_conditions_of_all_three_maps(norm, rank, both_paths):
    z, op = torch.randn(20, 7, dtype=torch.float64), tp.penalties.LowRankNorm(rank, norm=norm, matrix=False, dim=-1)
    height = torch.linspace(-6, 8, 20, dtype=torch.float64)
    on_epigraph, t = op.project_epigraph(z, height)
    squared = P.prox_low_rank_norm(z, 0.6, rank, norm, True, matrix=False, dim=-1)
    for x, pull in ((op.prox(z, 1.5), 1.5), (squared, 0.6 * op(squared)), (on_epigraph, t - height)):
        assert_close((x * (z - x)).sum(1), op(x) * op.dual(z - x))
        miss = op.dual(z - x) - pull
        assert torch.where(x.any(1), miss.abs(), miss).max() < 1e-9


def test_the_epigraph_against_cvxpy():
    z, u, t = torch.randn(3, 4, dtype=torch.float64), cp.Variable((3, 4)), cp.Variable()
    rules = [cp.sigma_max(u) <= t, cp.normNuc(u) <= 2 * t]
    cp.Problem(cp.Minimize(cp.sum_squares(u - z.numpy()) + (t - 0.2) ** 2), rules).solve(cp.SCS, eps=1e-10)
    x, height = P.project_low_rank_epigraph(z, 0.2, 2, "spectral")
    assert_close((x.numpy(), float(height)), (u.value, float(t.value)), atol=1e-6, rtol=0)
