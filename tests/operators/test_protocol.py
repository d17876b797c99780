"""A user's own operator gets what the library's get, by declaring the same traits."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchprox as tp


class OnePerRow(tp.sets.SupportSet):
    def support_masks(self, scores, tightness=1.0):
        return [torch.arange(s.shape[-1]) == s.abs().argmax(-1, keepdim=True) for s in scores]


class UnitRows(tp.sets.Set):
    convex, on_matrices, needs_data, vmappable = False, True, False, True

    def project(self, x):
        return x / x.norm(dim=-1, keepdim=True)


class Shrink(tp.Operator):
    separable = ignores_signs = True
    calls = 0

    def __call__(self, x):
        return x.abs().sum()

    def prox(self, x, step=1.0):
        self.calls += 1
        return x - x.clamp(-step, step)


class ByNumpy(tp.sets.Sparse):
    def project(self, x):
        return torch.from_numpy(np.where(np.arange(len(x)) == np.abs(x.numpy()).argmax(), x.numpy(), 0))


def test_a_pattern_of_ones_own_is_trained_by_masks():
    layer, truth = nn.Linear(5, 3, bias=False), torch.eye(3, 5).roll(1, 1)
    optimizer = tp.optim.ProximalDistance(torch.optim.Adam(layer.parameters(), 0.05), [(layer, OnePerRow())], 300)
    for _ in range(300):
        layer.weight.grad = layer.weight.detach() - truth
        optimizer.step()
    assert_close(layer.weight.data, truth, atol=1e-3, rtol=0)
    assert layer.weight.count_nonzero() == 3


def test_a_matrix_set_of_ones_own_sees_kernels_and_refuses_biases():
    conv = nn.Conv2d(2, 3, 2)
    inner = torch.optim.SGD(conv.parameters(), 0.1)
    tp.optim.ProximalDistance(inner, [(conv, UnitRows())], 5).land()
    assert_close(conv.weight.flatten(1).norm(dim=1), torch.ones(3))
    with pytest.raises(ValueError, match="biases"):
        tp.optim.ProximalDistance(inner, [(conv.bias, UnitRows())], 5)


def test_traits_give_a_sum_its_closed_form():
    own = Shrink()
    assert_close((own + tp.sets.Nonnegative()).prox(torch.tensor([3.0, -2.0])), torch.tensor([2.0, 0.0]))
    assert own.calls == 1


def test_a_subclass_with_another_map_loses_the_traits_that_it_may_not_have():
    assert tp.sets.Sparse(1).vmappable and not ByNumpy(1).vmappable and ByNumpy(1).needs_data
    result = tp.solvers.nexos(tp.losses.MaskedSquares([1.0, 3.0]), torch.zeros(2), ByNumpy(1), starts=3)
    assert_close(result.x, torch.tensor([0.0, 3.0]), atol=1e-3, rtol=0)
