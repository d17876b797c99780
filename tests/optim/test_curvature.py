"""The method "curvature": what it finds, and that its hooks disturb nothing."""

import copy
import gc
import itertools
import pickle

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.autograd.functional import jacobian
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchprox as tp
from tests.optim.digits import language_model, methods, steps, trained
from tests.optim.registry import PAIRS, batch, network
from tests.optim.test_modules import LAYERS
from torchprox import sets
from torchprox.optim import ProximalDistance
from torchprox.optim._sampling.plan import packed, unpacked


def hooks(model):
    return sum(len(module._forward_hooks) for module in model.modules())


def state(optimizer):
    entries = [entry for own in optimizer.state_dict()["state"].values() for entry in own.items()]
    return [value for name, value in entries if "torchprox" in name and torch.is_tensor(value)]


def correlated(rows, inputs):
    return torch.randn(rows, inputs) @ (torch.randn(inputs, 3) @ torch.randn(3, inputs) + 0.3 * torch.eye(inputs)) + 2


def projected(layer, space, x, count=10):
    """The error of the outputs after a run at a rate of zero, in which only the projections move the weights."""
    dense = copy.deepcopy(layer)
    optimizer = ProximalDistance(torch.optim.SGD(layer.parameters(), 0.0), [(layer, space)], count)
    steps(optimizer, lambda: (lambda y: (y * torch.randn_like(y)).sum())(layer(x)), count)
    assert methods(optimizer) == {"curvature"} and optimizer.report()[0]["distance"] < 1e-4
    return float((layer(x) - dense(x)).detach().norm())


@pytest.mark.parametrize("width", [1, 2, 5, 8])
def test_a_packed_gram_matrix_comes_back_whole(width):
    x = torch.randn(3, 20, width)
    assert_close(unpacked(packed((x.mT @ x).triu()), x.square().sum(1, True)), x.mT @ x)


def test_a_support_lies_between_the_best_of_all_and_that_of_one_shot():
    layer, x = nn.Linear(6, 12), correlated(512, 6)
    y, best = layer(x).detach(), torch.full((12,), torch.inf)
    for support in itertools.combinations(range(6), 2):
        design = torch.cat([x[:, support], torch.ones(512, 1)], 1)
        best = best.minimum((design @ torch.linalg.lstsq(design, y).solution - y).square().sum(0))
    tp.compress.one_shot(other := copy.deepcopy(layer), [x], [(other, sets.Sparse(2, dim=1))], progress=False)
    assert best.sum().sqrt() <= projected(layer, sets.Sparse(2, dim=1), x) <= (other(x) - y).norm()


def test_a_rank_is_near_the_truncated_svd_of_the_outputs():
    layer, x = nn.Linear(16, 16), correlated(512, 16)
    y = layer(x).detach()
    assert projected(layer, sets.Rank(2), x) <= 1.1 * torch.linalg.svdvals(y - y.mean(0))[2:].norm()


@pytest.mark.parametrize("space", [sets.NM(2, 4), sets.Sparse(density=0.4), sets.Rank(2), sets.Quantized(2)], ids=str)
@pytest.mark.parametrize("name", [name for name in LAYERS if name != "Conv3d-groups"])
def test_each_kind_of_layer_gains_on_a_plain_projection(name, space, monkeypatch):
    monkeypatch.setattr("torchprox.optim._sampling.plan.STATE_BYTES", 100)  # six outputs pay for little
    make, shape = LAYERS[name]
    layer, x = make(), correlated(256, torch.Size(shape).numel()).view(-1, *shape)
    plain, before = copy.deepcopy(layer), layer(x)
    ProximalDistance(torch.optim.SGD(plain.parameters(), 0.0), [(plain, space)], 1).land()
    assert projected(layer, space, x) < 0.9 * (plain(x) - before).norm()


BEHIND = pytest.mark.xfail(reason="one_shot also makes up for earlier layers, which gains it 1 to 2 points here")


@pytest.mark.slow
@pytest.mark.parametrize(
    "space",
    [pytest.param(sets.Sparse(density=0.05), marks=BEHIND), sets.NM(1, 4), sets.Rank(5), sets.Quantized(2)],
    ids=str,
)
def test_fine_tuning_is_no_worse_than_one_shot_and_the_same_run(space):
    leads = []
    for seed in range(3):
        ours, peer = trained(seed), trained(seed)
        tp.compress.one_shot(peer.model, [peer.x], [(peer.model, space)], progress=False)
        leads.append(ours.train(60, 1e-4, space) - peer.train(60, 1e-4, space))
    assert sum(leads) / 3 >= -0.01 and methods(ours.optimizer) == {"curvature"}


def run(name="Sparse", forward=lambda model: model, pieces=1, count=12, between=lambda model: None):
    model = network(torch.float64, 8)
    optimizer = ProximalDistance(torch.optim.Adam(model.parameters(), 1e-3), PAIRS[name](model), 12)
    call = forward(model)
    for step in range(count):
        optimizer.zero_grad()
        for x in batch(step, model[0].weight).requires_grad_().chunk(pieces):
            ((call(x) - x[:, :4]).square().mean() / pieces).backward()
        between(model)
        optimizer.step()
    return model, optimizer


def compiled(model):
    torch.compiler.reset()
    return torch.compile(model, backend="aot_eager", fullgraph=True)


def forward_mode(model):
    with forward_ad.dual_level():
        model(forward_ad.make_dual(*torch.ones(2, 6).double()))


VARIANTS = {
    "accumulation": {"pieces": 2},
    "checkpointing": {"forward": lambda model: lambda x: checkpoint(model, x, use_reentrant=False)},
    "reentrant checkpointing": {"forward": lambda model: lambda x: checkpoint(model, x, use_reentrant=True)},
    "compile": {"forward": compiled},
    "compiled checkpointing": {"forward": lambda model: compiled(lambda x: checkpoint(model, x, use_reentrant=False))},
    "evaluation": {"between": lambda model: model(100 * torch.ones(5, 6).double())},
    "a Jacobian": {"between": lambda model: jacobian(model, torch.ones(6).double(), vectorize=True)},
    "forward mode": {"between": forward_mode},
    "training a copy": {"between": lambda model: copy.deepcopy(model)(torch.ones(5, 6).double()).sum().backward()},
}


@pytest.mark.mostly_slow(every=7)
@pytest.mark.parametrize("name", ["Sparse", "Rank"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_the_run_is_the_same_under(variant, name):
    assert_close(run(name, **VARIANTS[variant])[0].state_dict(), run(name)[0].state_dict())


def test_an_activation_in_place_and_an_input_that_changes_afterwards():
    model = nn.Sequential(nn.Linear(8, 8), nn.ReLU(inplace=True), nn.Linear(8, 8))
    optimizer = ProximalDistance(torch.optim.SGD(model.parameters(), 0.01), [(model, sets.Sparse(20))], 5)

    def loss():
        x = torch.randn(2, 3, 8)
        with torch.autocast("cpu", torch.bfloat16):
            return x.add_(model(x)).square().mean()

    steps(optimizer, loss, 5)
    assert sum(row["nonzeros"] for row in optimizer.report()) == 20


@pytest.mark.parametrize("name", PAIRS)
def test_hooks_and_statistics_go_at_the_landing(name):
    model, optimizer = run(name, count=2)
    assert hooks(model) and methods(optimizer) == {"curvature"}
    model, optimizer = run(name)
    assert not hooks(model) and not optimizer._pairs.run.recorder.memory


def test_hooks_go_with_the_optimizer_and_a_copy_of_the_model_takes_nothing_along():
    model, optimizer = run(count=2)
    twin, x = pickle.loads(pickle.dumps(model)), torch.ones(2, 6).double()
    assert torch.equal(twin(x), model(x)) and not hooks(twin)
    del optimizer
    gc.collect()
    assert not hooks(model)


@pytest.mark.parametrize("space", [sets.Sparse(density=0.2), sets.Rank(2), sets.Quantized(4)], ids=str)
def test_the_state_is_at_most_8_bytes_a_weight(space):
    model = nn.Sequential(nn.Conv2d(16, 8, 3), nn.Flatten(), nn.Linear(32, 16))
    optimizer = ProximalDistance(torch.optim.SGD(model.parameters(), 1e-4), [(model, space)], 10)
    sizes, weights = [], model[0].weight.numel() + model[2].weight.numel()
    for _ in range(10):
        steps(optimizer, lambda: model(torch.randn(8, 16, 4, 4)).square().mean(), 1)
        sizes.append(sum(tensor.nbytes for tensor in state(optimizer)) / weights)
    assert 4 < max(sizes) <= 8 and sizes[-1] <= 1


def test_layers_with_one_input_share_a_gram_matrix_while_they_have_it():
    model, x = language_model(), torch.randint(50, (4, 8))
    pairs = [(layer, sets.NM(1, 4)) for layer in tp.nn.layers(model.model.layers)]
    optimizer = ProximalDistance(torch.optim.Adam(model.parameters(), 1e-4), pairs, 10)
    steps(optimizer, lambda: model(x, labels=x).loss, 1)
    assert sum(name == "input_gram" for _, name in optimizer._pairs.run.recorder.memory) == 4  # of seven layers

    layers, x = nn.ModuleList([nn.Linear(4, 4), nn.Linear(4, 4)]), torch.randn(8, 4)
    optimizer = ProximalDistance(torch.optim.Adam(layers.parameters(), 1e-4), [(layers, sets.NM(1, 4))], 10)
    for shift, grams in (0, 1), (1, 2):
        steps(optimizer, lambda shift=shift: layers[0](x).sum() + layers[1](x + shift).sum(), 1)
        assert sum(name == "input_gram" for _, name in optimizer._pairs.run.recorder.memory) == grams


def test_rows_that_the_loss_ignores_do_not_count():
    found, x = [], torch.randn(10, 32, 8)
    for padding in (0, 40):
        torch.manual_seed(1)
        layer = nn.Linear(8, 8)
        optimizer = ProximalDistance(torch.optim.SGD(layer.parameters(), 1e-3), [(layer, sets.NM(2, 4))], 10)
        for rows in x:
            padded = torch.cat([rows, torch.full((padding, 8), 9.0)])
            steps(optimizer, lambda padded=padded, layer=layer: layer(padded)[:32].square().mean(), 1)
        found.append(layer.weight)
    assert_close(*found)


def test_a_frozen_bias_and_a_layer_that_is_never_called():
    model = nn.ModuleList([nn.Linear(8, 8), nn.Linear(8, 8)])
    bias, unused = model[0].bias.requires_grad_(False).clone(), model[1].weight.detach().clone()
    optimizer = ProximalDistance(torch.optim.Adam(model.parameters(), 1e-4), [(model, sets.NM(2, 4))], 5)
    steps(optimizer, lambda: model[0](torch.randn(16, 8) + 3).square().mean(), 5)
    assert torch.equal(model[0].bias, bias)
    assert (model[1].weight - unused).norm() <= 1.02 * sets.NM(2, 4).distance(unused)
