"""Training on grids."""

from statistics import mean

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchprox as tp
from tests.optim.digits import Digits, steps
from torchprox import sets
from torchprox.optim import ProximalDistance


@pytest.mark.slow
@pytest.mark.parametrize("space", [sets.Signs(), sets.Ternary(), sets.Quantized(2)], ids=str)
def test_it_is_level_with_straight_through_gradients(space):
    def straight_through(seed):
        task = Digits(seed)
        for layer in task.model[::2]:
            tp.nn.constrain(layer, "weight", space, gradient="straight-through")
        return task.train(150, 3e-3)

    assert (
        mean(Digits(seed).train(150, 3e-3, space) for seed in range(2)) >= mean(map(straight_through, range(2))) - 0.01
    )


@pytest.mark.parametrize("space", [sets.Quantized(4, 32), sets.Quantized(3, symmetric=True), sets.Signs(8)], ids=str)
def test_a_negligible_rate_leaves_quantized_weights_alone(space):
    layer, x = nn.Linear(64, 32), torch.randn(512, 64)
    y = layer(x).detach()
    tp.compress.one_shot(layer, [x], [(layer, space)], progress=False)
    start = layer.weight.detach().clone()
    optimizer = ProximalDistance(torch.optim.Adam(layer.parameters(), 1e-7), [(layer, space)], 100)
    steps(optimizer, lambda: (layer(x) - y).square().mean(), 100)
    assert (layer.weight - start).norm() < 1e-3 * start.norm()


@pytest.mark.parametrize("inner", [torch.optim.SGD, torch.optim.Adam])
def test_planted_signs_and_their_scales_are_found(inner):
    truth, layer = torch.randn(4, 16).sign() * torch.tensor([[0.2], [0.5], [1.0], [2.0]]), nn.Linear(16, 4, bias=False)
    # At this rate the scales ring until the codes are fixed, so the run goes on for a while after that.
    optimizer = ProximalDistance(inner(layer.parameters(), 0.1), [(layer, sets.Signs())], 200)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 300)
    for x in torch.randn(300, 64, 16):
        steps(optimizer, lambda x=x: (layer(x) - x @ truth.T).square().sum(1).mean(), 1)
        schedule.step()
    assert_close(layer.weight.data, truth, rtol=0.02, atol=0)


def test_a_layer_of_zeros_finds_weights_of_both_signs():
    truth, w = torch.randint(-2, 2, (4, 16)) / 4, nn.Parameter(torch.zeros(4, 16))
    optimizer = ProximalDistance(torch.optim.SGD([w], 0.1), [(w, sets.Quantized(2))], 200)
    steps(optimizer, lambda: (w - truth).square().sum(), 200)
    assert_close(w.data, truth, atol=0.01, rtol=0)


def test_weights_that_the_user_loads_replace_the_latent_ones():
    layer, x = nn.Linear(16, 4), torch.randn(8, 16)
    optimizer = ProximalDistance(torch.optim.Adam(layer.parameters(), 1e-6), [(layer, sets.Quantized(3))], 20, land=0)
    steps(optimizer, lambda: layer(x).square().mean(), 3)
    layer.weight.data.copy_(loaded := sets.Quantized(3).project(torch.randn(4, 16)))
    steps(optimizer, lambda: layer(x).square().mean(), 1)
    assert_close(layer.weight.data, loaded, rtol=2e-3, atol=0)


def test_symmetric_grids_have_a_fixed_zero_point():
    space, codes = sets.Quantized(4, symmetric=True), torch.arange(-8.0, 8)[None]
    assert space.contains(0.25 * codes) and not space.contains(0.25 * (codes + 1))
    assert sets.Quantized(4).contains(0.25 * (codes + 1))
    assert tp.compress.Quantized is sets.Quantized and repr(sets.Quantized(4, 32)) == "Quantized(bits=4, group=32)"
    with pytest.raises(ValueError, match="Signs"):
        sets.Quantized(1, symmetric=True)


@pytest.mark.parametrize(
    "grid", [sets.Quantized(4, 8), sets.Quantized(8), sets.Ternary(), sets.Integer(-2, 2)], ids=str
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_support_and_a_grid_meet_without_iterating(grid, dtype, monkeypatch):
    monkeypatch.setattr("torchprox.calculus._sums._dykstra", None)
    monkeypatch.setattr("torchprox.optim._rules.overlaps.Momentum", None)
    both, layer, x = [sets.NM(2, 4), grid], nn.Linear(16, 8).to(dtype), torch.randn(8, 16).to(dtype)
    steps(ProximalDistance(torch.optim.Adam(layer.parameters(), 0.1), [(layer, both)], 10), lambda: layer(x).sum(), 10)
    for found in (layer.weight.data, tp.calculus.Intersection(*both).project(x)):
        assert found.any() and all(space.contains(found) for space in both)


def test_signs_have_no_zero_for_a_support():
    with pytest.raises(ValueError, match="no zero.*Ternary"):
        tp.calculus.Intersection(sets.NM(2, 4), sets.Signs())
