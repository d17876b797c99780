import copy
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchprox as tp


def network():
    return nn.Sequential(
        tp.nn.ConstrainedConv2d(2, 4, 3, constraint=tp.sets.Rank(1)),
        nn.Flatten(),
        tp.nn.Prox(tp.penalties.L1(nn.Parameter(torch.rand(4))), 0.01, learn=True),
        tp.nn.ConstrainedLinear(4, 3, constraint=tp.sets.SpectralBall(0.2)),
        tp.nn.Project(tp.sets.Simplex(dim=-1)),
    )


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_constraints_hold_while_every_parameter_trains(layout):
    model, x = network().to(memory_format=layout), torch.randn(8, 2, 3, 3)
    before, optimizer = copy.deepcopy(list(model.parameters())), torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(5):
        optimizer.zero_grad()
        model(x)[:, 0].sum().backward()
        optimizer.step()
    assert len(before) == 6 and not any(map(torch.equal, before, model.parameters()))
    assert torch.linalg.matrix_rank(model[0].weight.flatten(1)) == 1
    assert torch.linalg.matrix_norm(model[3].weight, 2) <= 0.2 + 1e-6


def test_layers_survive_moving_copying_and_loading():
    model, other, x = network(), network(), torch.randn(8, 2, 3, 3)
    other.load_state_dict(copy.deepcopy(model.state_dict()), assign=True)
    twin = copy.deepcopy(model).double()
    assert_close((other(x), twin(x.double()).float()), (model(x), model(x)))
    tp.nn.unconstrain(twin[3], "weight")
    assert isinstance(twin[3].weight, nn.Parameter)
    assert_close(twin(x.double()).float(), model(x))


def test_adding_a_constraint_redraws_nothing():
    layer = nn.Linear(3, 3)
    nn.init.eye_(weight := layer.weight)
    rng = torch.get_rng_state()
    tp.nn.constrain(layer, "weight", tp.sets.Stiefel())
    assert torch.equal(layer.weight, torch.eye(3)) and torch.equal(rng, torch.get_rng_state())
    assert any(p is weight for p in layer.parameters())


@pytest.mark.parametrize(("gradient", "expected"), [("exact", 0.0), ("straight-through", 1.0)])
def test_both_kinds_of_gradient(gradient, expected):
    layer = tp.nn.constrain(nn.Linear(3, 2), "weight", tp.sets.Binary(-1, 1), gradient)
    layer.weight.sum().backward()
    assert (layer.weight.abs() == 1).all() and (layer.parametrizations.weight.original.grad == expected).all()


def test_a_set_that_does_not_fit_changes_nothing():
    layer = nn.Linear(3, 2)
    with pytest.raises(ValueError, match="square"):
        tp.nn.constrain(layer, "weight", tp.sets.PSD())
    assert type(layer) is nn.Linear


@pytest.mark.parametrize(
    "make",
    [
        lambda: tp.nn.ConstrainedLinear(4, 3, constraint=tp.sets.Stiefel()),
        lambda: tp.nn.constrain(nn.Linear(4, 3), "bias", tp.sets.Simplex()),
    ],
)
def test_a_constrained_layer_is_pickled_whole(make):
    layer, x = make(), torch.randn(2, 4)
    loaded = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(layer))))
    for module in (layer, loaded):
        module(x).square().sum().backward()
        torch.optim.SGD(module.parameters(), 0.1).step()
    assert_close(loaded(x), layer(x))
    assert_close(loaded.state_dict(), layer.state_dict())
