"""Every optimizer and method on the device, and a whole small run."""

import pytest
import torch
from torch import nn

import torchprox as tp
from tests.optim import registry

pytestmark = [pytest.mark.gpu, pytest.mark.many_launches]

RUNS = registry.OPTIMIZERS | registry.METHOD_RUNS


@pytest.mark.parametrize("name", RUNS)
def test_a_run_lands_and_is_as_good_as_on_the_cpu(name, device, device_dtype, plain_passes):
    def loss_after_a_run(device, dtype):
        model = registry.network(device_dtype, 8).to(device, dtype)
        optimizer = RUNS[name](model)
        registry.train(model, optimizer, range(12))
        if isinstance(optimizer, tp.optim.ProximalDistance):
            assert all(row["distance"] <= 10 * torch.finfo(dtype).eps for row in optimizer.report())
        x = torch.cat([registry.batch(step, model[0].weight) for step in range(32)])
        return float((model(x).detach() - x[:, :4]).float().square().mean())

    with tp.use_kernels(False):
        expected = loss_after_a_run("cpu", torch.float64)
    assert loss_after_a_run(device, device_dtype) <= 1.25 * expected  # rounding can change a support


def test_a_default_run_finds_the_support(device, device_dtype):
    model = nn.Linear(100, 10).to(device, device_dtype)
    optimizer = tp.optim.ProximalDistance(
        torch.optim.Adam(model.parameters(), 0.03), [(model, tp.sets.Sparse(10))], 150
    )
    for x in torch.randn(150, 64, 100).to(device, device_dtype):
        optimizer.zero_grad()
        (model(x) - x[:, :10]).square().mean().backward()
        optimizer.step()
    assert torch.equal(model.weight.cpu() != 0, torch.eye(10, 100, dtype=torch.bool))


def test_constrained_layers_train(device, device_dtype):
    from tests.nn.test_layers import network

    model, x = network().to(device, device_dtype), torch.randn(8, 2, 3, 3).to(device, device_dtype)
    optimizer, before = torch.optim.Adam(model.parameters(), 0.03), float(model(x).detach()[:, 0].sum())
    for _ in range(10):
        optimizer.zero_grad()
        model(x)[:, 0].sum().backward()
        optimizer.step()
    assert model(x)[:, 0].sum() < before - 0.5 and tp.sets.Simplex(dim=-1).contains(model(x).detach()).all()
    assert tp.sets.SpectralBall(0.2).contains(model[3].weight.detach())
    assert tp.sets.Rank(1).contains(model[0].weight.detach().flatten(1))
