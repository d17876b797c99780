import pytest
import torch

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
