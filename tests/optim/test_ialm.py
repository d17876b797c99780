import pytest
import torch
from torch import nn

import torchprox as tp


def solve(noise, steps=3000, **options):
    """min |x − (2, 2, 0)|²/2 with x₀ + x₁ = 2, x₀ ≤ 1/2 and x₂ ≤ 1: x = (1/2, 3/2, 0) and y = (1/2, 1, 0)."""
    x = torch.zeros(3, requires_grad=True)
    optimizer = tp.optim.IALM(torch.optim.SGD([x], 0.02), **options)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        loss, errors = (x - torch.tensor([2.0, 2, 0])).square().sum() / 2, noise * torch.randn(3)
        optimizer.lagrangian(loss, x[0] + x[1] - 2 + errors[0], x[::2] - torch.tensor([0.5, 1]) + errors[1:]).backward()
        optimizer.step()
        scheduler.step()
    return x.detach().tolist(), optimizer.multipliers.tolist()


def test_exact_constraints_give_the_kkt_point():
    x, y = solve(0.0, 1500)
    assert x == pytest.approx([0.5, 1.5, 0], abs=1e-3) and y == pytest.approx([0.5, 1, 0], abs=1e-2)


@pytest.mark.slow
def test_noise_does_not_bias_the_point():
    assert solve(0.5)[0] == pytest.approx([0.5, 1.5, 0], abs=0.08)


def test_the_papers_rule():
    x, _ = solve(0.0, 1000, dual_step="paper", penalty=2.0, period=100, growth=1.4)
    assert x == pytest.approx([0.5, 1.5, 0], abs=0.03)


def test_misuse_is_named():
    x = torch.ones(2, requires_grad=True)
    optimizer = tp.optim.IALM(torch.optim.SGD([x], 0.1))
    x.sum().backward()
    with pytest.raises(RuntimeError, match="lagrangian"):
        optimizer.step()
    optimizer.lagrangian(x.sum(), eq=x)
    with pytest.raises(ValueError, match="keep their sizes"):
        optimizer.lagrangian(x.sum(), eq=x[0])


def minority(batch, steps, unit=1.0, mean=lambda errors, group: errors[group].mean(), loss=lambda value: value):
    """Regression in which a tenth of the rows may have an error of 0.5 at most. Without that limit it is 1.7."""
    torch.manual_seed(0)
    x, group = torch.randn(2000, 4), torch.rand(2000) < 0.1
    y = x @ torch.tensor([1.0, -1.0, 0.5, 0.0]) + 1.5 * group * x[:, 3] + 0.1 * torch.randn(2000)
    w = nn.Parameter(torch.zeros(4))
    optimizer = tp.optim.IALM(torch.optim.Adam([w], 0.02, eps=1e-20))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for rows in torch.randint(2000, (steps, batch)):
        errors = (x[rows] @ w - y[rows]).square()
        optimizer.zero_grad()
        total = optimizer.lagrangian(loss(errors.mean()), ineq=unit * (mean(errors, group[rows]) - 0.5))
        assert total.isfinite()
        total.backward()
        optimizer.step()
        schedule.step()
    return float((x @ w.detach() - y)[group].square().mean())


@pytest.mark.parametrize("scale", [1e-4, 1e3])
def test_the_run_is_the_same_in_any_units(scale):
    plain = minority(128, 200)
    assert minority(128, 200, unit=scale) == pytest.approx(plain, rel=1e-3)
    assert minority(128, 200, loss=lambda value: scale * value) == pytest.approx(plain, rel=1e-3)


@pytest.mark.parametrize("loss", [lambda value: value, lambda value: value - 100], ids=["plain", "offset"])
def test_a_limit_in_small_units_is_met(loss):
    assert 0.35 < minority(128, 1000, unit=0.01, loss=loss) < 0.55


@pytest.mark.parametrize("mean", [lambda e, group: e[group].mean(), lambda e, group: (e * group).sum() / group.sum()])
def test_a_limit_on_a_group_that_many_batches_lack_is_met(mean):
    assert 0.4 < minority(8, 2000, mean=mean) < 0.6


def test_an_absent_group_spoils_no_gradient_of_another():
    w = nn.Parameter(torch.ones(2))
    optimizer = tp.optim.IALM(torch.optim.SGD([w], 0.1), penalty=1.0)
    means = w * torch.tensor([1.0, 0.0]) / torch.tensor([1.0, 0.0])
    optimizer.lagrangian(w.sum(), eq=[means, (means[0] - means[1]).square()]).backward()
    assert w.grad.tolist() == [2, 1]


@pytest.mark.parametrize("inner", [torch.optim.SGD, torch.optim.Adam])
@pytest.mark.parametrize("start", [0.0, 1e-3])
@pytest.mark.parametrize("is_feasible", [False, True])
def test_a_loss_or_a_constraint_that_starts_near_zero(inner, start, is_feasible):
    """The point of the plane Σx = 2 that is nearest to 0, from next to either."""
    x = nn.Parameter(torch.tensor([2.0, 0.0]) * is_feasible + start)
    optimizer = tp.optim.IALM(inner([x], 0.02))
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 1500)
    for _ in range(1500):
        optimizer.zero_grad()
        optimizer.lagrangian(x.square().sum(), eq=x.sum() - 2).backward()
        optimizer.step()
        scheduler.step()
    assert x.tolist() == pytest.approx([1, 1], abs=0.01)
