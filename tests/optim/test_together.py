"""A list of inner optimizers."""

import copy
import pickle

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict
from torch.testing import assert_close

from tests.optim.registry import network, train
from torchprox import sets
from torchprox.optim import ProximalDistance

SPACES = [sets.Sphere(2.0), sets.SpectralBall(0.5), sets.Sparse(density=0.3), sets.Rank(2), sets.Quantized(3)]


def build(space):
    model = network(width=8)
    matrices, others = [model[0].weight, model[2].weight], [model[4].weight, *(layer.bias for layer in model[::2])]
    kind = getattr(torch.optim, "Muon", torch.optim.RMSprop)  # torch has had it since 2.9
    inner = [kind(matrices, 0.02), torch.optim.AdamW(others, 0.01)]
    return model, ProximalDistance(inner, [(layer, space) for layer in model[::2]], 12)


def test_a_list_of_one_kind_takes_the_steps_of_one_optimizer():
    models = network(), network()
    inner = (
        torch.optim.Adam(models[0].parameters(), 0.01),
        [torch.optim.Adam([p], 0.01) for p in models[1].parameters()],
    )
    for model, own in zip(models, inner, strict=True):
        optimizer = ProximalDistance(own, [(model, sets.Sparse(30))], 12, method="latent")
        train(model, optimizer, range(12), torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 12))
    assert_close(models[0].state_dict(), models[1].state_dict())


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("space", SPACES, ids=str)
def test_one_checkpoint_holds_them_all(space, tmp_path):
    (model, optimizer), loaded, distributed = (build(space) for _ in range(3))
    train(model, optimizer, range(8))
    for run in loaded, distributed:
        run[0].load_state_dict(model.state_dict())
    loaded[1].load_state_dict(copy.deepcopy(optimizer.state_dict()))
    dcp.save(get_optimizer_state_dict(model, optimizer), checkpoint_id=tmp_path)
    dcp.load(state := get_optimizer_state_dict(*distributed), checkpoint_id=tmp_path)
    set_optimizer_state_dict(*distributed, state)
    for run in (model, optimizer), loaded, distributed, pickle.loads(pickle.dumps((model, optimizer))):
        train(*run, range(8, 12))
        assert_close(run[0].state_dict(), model.state_dict(), rtol=0, atol=0)
    assert all(row["distance"] < 1e-5 for row in optimizer.report())


def test_a_parameter_in_two_optimizers_is_refused():
    model = network()
    with pytest.raises(ValueError, match="separate parameters"):
        ProximalDistance([torch.optim.SGD(model.parameters()), torch.optim.SGD([model[0].bias])], [], 5)


@pytest.mark.parametrize("dim", [None, 0, 1])
def test_adam_finds_the_nearest_point_of_a_sphere(dim):
    """The pair's two tensors form one point, unless the set has a `dim`."""
    targets = torch.randn(2, 4, 6, dtype=torch.float64) * torch.logspace(-1, 1, 6)
    weights = [torch.randn(4, 6, dtype=torch.float64, requires_grad=True) for _ in targets]
    optimizer = ProximalDistance(torch.optim.Adam(weights, 0.1), [(weights, sets.Sphere(2.0, dim=dim))], 600)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 600)
    for _ in range(600):
        optimizer.zero_grad()
        (torch.stack(weights) - targets).square().sum().backward()
        optimizer.step()
        scheduler.step()
    lengths = targets.norm() if dim is None else targets.norm(dim=dim + 1, keepdim=True)
    assert_close(torch.stack(weights), 2 * targets / lengths, atol=1e-3, rtol=0)
