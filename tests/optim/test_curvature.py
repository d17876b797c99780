"""The method "curvature": what it finds, and that its hooks disturb nothing."""

import copy
import gc
import itertools
import pickle
import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.autograd.functional import jacobian
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchprox as tp
from tests.optim.digits import methods, steps, trained
from tests.optim.registry import PAIRS, batch, network
from tests.optim.test_modules import LAYERS
from torchprox import sets
from torchprox._core.private import hook_tables
from torchprox.optim import ProximalDistance


def hooks(model):
    tables = [table for module in model.modules() for table in hook_tables(module)]
    return sum(map(len, [*tables, nn.modules.module._global_forward_pre_hooks]))


def correlated(rows, inputs):
    return torch.randn(rows, inputs) @ (torch.randn(inputs, 3) @ torch.randn(3, inputs) + 0.3 * torch.eye(inputs)) + 2


def projected(layer, space, x, count=10):
    """The error of the outputs after a run at a rate of zero, in which only the projections move the weights."""
    dense = copy.deepcopy(layer)
    optimizer = ProximalDistance(torch.optim.SGD(layer.parameters(), 0.0), [(layer, space)], count)
    steps(optimizer, lambda: (lambda y: (y * torch.randn_like(y)).sum())(layer(x)), count)
    assert methods(optimizer) == {"curvature"} and optimizer.report()[0]["distance"] < 1e-4
    return float((layer(x) - dense(x)).detach().norm())


def test_a_support_lies_between_the_best_of_all_and_that_of_one_shot():
    layer, x = nn.Linear(6, 12), correlated(512, 6)
    y, best = layer(x).detach(), torch.full((12,), torch.inf)
    for support in itertools.combinations(range(6), 2):
        design = torch.cat([x[:, support], torch.ones(512, 1)], 1)
        best = best.minimum((design @ torch.linalg.lstsq(design, y).solution - y).square().sum(0))
    tp.compress.one_shot(other := copy.deepcopy(layer), [x], [(other, sets.Sparse(2, dim=1))], progress=False)
    assert best.sum().sqrt() <= projected(layer, sets.Sparse(2, dim=1), x) <= (other(x) - y).norm()


@pytest.mark.parametrize("space", [sets.NM(2, 4), sets.Rank(2), sets.Quantized(3)], ids=str)
@pytest.mark.parametrize("given", [(), ("model",), ("calibration",), ("model", "calibration")], ids=str)
def test_a_refit_is_one_shot(space, given):
    model, x = nn.Sequential(nn.Linear(8, 8), nn.ReLU(), nn.Linear(8, 4)).double(), correlated(4096, 8).double()
    tp.compress.one_shot(other := copy.deepcopy(model), [x], [(other, space)], progress=False)
    options = {name: {"model": model, "calibration": [x]}[name] for name in given}
    optimizer = ProximalDistance(torch.optim.SGD(model.parameters(), 0.0), [(model, space)], 8, **options)
    steps(optimizer, lambda: model(x[:3] if "calibration" in given else x).sum(), 8)
    assert_close(model.state_dict(), other.state_dict(), atol=1e-5, rtol=0)


def test_a_rank_is_near_the_truncated_svd_of_the_outputs():
    layer, x = nn.Linear(16, 16), correlated(512, 16)
    y = layer(x).detach()
    assert projected(layer, sets.Rank(2), x) <= 1.1 * torch.linalg.svdvals(y - y.mean(0))[2:].norm()


@pytest.mark.parametrize("space", [sets.NM(2, 4), sets.Sparse(density=0.4), sets.Rank(2), sets.Quantized(2)], ids=str)
@pytest.mark.parametrize("name", [name for name in LAYERS if name != "Conv3d-groups"])
def test_each_kind_of_layer_gains_on_a_plain_projection(name, space):
    make, shape = LAYERS[name]
    layer, x = make(), correlated(256, torch.Size(shape).numel()).view(-1, *shape)
    plain, before = copy.deepcopy(layer), layer(x)
    ProximalDistance(torch.optim.SGD(plain.parameters(), 0.0), [(plain, space)], 1).land()
    assert projected(layer, space, x) < 0.9 * (plain(x) - before).norm()


@pytest.mark.slow
@pytest.mark.parametrize(
    "space",
    [sets.Sparse(density=0.05), sets.NM(1, 4), sets.Rank(5), sets.Quantized(2)],
    ids=str,
)
def test_fine_tuning_is_no_worse_than_one_shot_and_the_same_run(space):
    leads = []
    for seed in range(3):
        ours, peer = trained(seed), trained(seed)
        tp.compress.one_shot(peer.model, [peer.x], [(peer.model, space)], progress=False)
        leads.append(ours.train(60, 1e-4, space) - peer.train(60, 1e-4, space))
    assert sum(leads) / 3 >= -0.01 and methods(ours.optimizer) == {"curvature"}


def run(name="Sparse", forward=lambda model: model, count=12, between=lambda model: None):
    model = network(torch.float64, 8)
    optimizer = ProximalDistance(torch.optim.Adam(model.parameters(), 1e-3), PAIRS[name](model), 12)
    call = forward(model)
    for step in range(count):
        optimizer.zero_grad()
        x = batch(step, model[0].weight).requires_grad_()
        (call(x) - x[:, :4]).square().mean().backward()
        between(model)
        optimizer.step()
    return model, optimizer


def compiled(model):
    torch.compiler.reset()
    return torch.compile(model, backend="aot_eager", fullgraph=True)


def compiled_and_run(model):
    (call := compiled(model))(torch.ones(8, 6).double().requires_grad_())
    return call


def forward_mode(model):
    with forward_ad.dual_level():
        model(forward_ad.make_dual(*torch.ones(2, 6).double()))


VARIANTS = {
    "a compiled model that has run": {"forward": compiled_and_run},
    "a compiled function that has run": {"forward": lambda model: compiled_and_run(lambda x: model(x))},
    "keywords": {"forward": lambda model: lambda x: model(input=x)},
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
def test_hooks_go_at_the_landing(name):
    model, optimizer = run(name, count=2)
    assert hooks(model) and methods(optimizer) == {"curvature"}
    assert not nn.modules.module._global_forward_pre_hooks  # the model has been found
    model, optimizer = run(name)
    assert not hooks(model)


def test_hooks_go_with_the_optimizer_and_a_copy_of_the_model_takes_nothing_along():
    model, optimizer = run(count=2)
    twin, x = pickle.loads(pickle.dumps(model)), torch.ones(2, 6).double()
    assert torch.equal(twin(x), model(x)) and not hooks(twin)
    del optimizer
    gc.collect()
    assert not hooks(model)


def test_two_optimizers_leave_the_compiler_on_in_whatever_order_they_end():
    runs = [run(forward=lambda model: compiled_and_run(lambda x: model(x)), count=2) for _ in range(2)]
    for _, optimizer in runs:
        optimizer.land()
    assert torch.compile(lambda x: x + torch.compiler.is_compiling(), backend="eager")(torch.zeros(())) == 1


class Noisy(nn.Module):
    """It counts its calls and draws from every generator, in eval mode too."""

    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x):
        self.calls += 1
        return x + 1e-3 * (torch.rand(()) + random.random() + np.random.rand())


def test_a_replay_changes_no_running_statistic_and_no_random_state():
    def final_state(space):
        torch.manual_seed(0), random.seed(0), np.random.seed(0)
        model = nn.Sequential(nn.BatchNorm1d(8), Noisy(), nn.Linear(8, 8), nn.Dropout())
        optimizer = ProximalDistance(torch.optim.SGD(model.parameters(), 1e-4), [(model[2], space)], 12)
        steps(optimizer, lambda: model(torch.randn(16, 8)).square().mean(), 12)
        assert all(module.training for module in model.modules())
        return dict(model.named_buffers()), torch.rand(()), random.random(), np.random.rand()

    assert_close(final_state(sets.Sparse(20)), final_state(sets.Box(-1, 1)), rtol=0, atol=0)


@pytest.mark.parametrize("is_given", [False, True])
def test_no_input_goes_into_a_checkpoint_or_a_pickle(is_given):
    model, x = nn.Linear(8, 8), torch.full((16, 8), 1234.5)
    options = {"model": model, "calibration": [x]} if is_given else {}
    optimizer = ProximalDistance(torch.optim.SGD(model.parameters(), 0.0), [(model, sets.Rank(2))], 40, **options)
    steps(optimizer, lambda: model(x).mean(), 5)
    assert x[0].numpy().tobytes() in pickle.dumps(x)
    assert x[0].numpy().tobytes() not in pickle.dumps((model, optimizer, optimizer.state_dict()))


@pytest.mark.parametrize(("pause", "landing"), [(5, 25), (21, 25), (23, 27)])
def test_after_a_resume_a_refit_waits_until_it_has_its_inputs(pause, landing):
    """Four batches of 1024 rows are enough."""

    def weights(resumes):
        torch.manual_seed(0)
        model, history = nn.Linear(8, 8), []
        optimizer = ProximalDistance(torch.optim.SGD(model.parameters(), 1e-3), [(model, sets.Rank(2))], 100)
        for step in range(30):
            if resumes and step == pause:
                model, optimizer = pickle.loads(pickle.dumps((model, optimizer)))
            steps(optimizer, lambda model=model: model(torch.randn(1024, 8)).square().mean(), 1)
            history.append(model.weight.detach().clone())
        return torch.stack(history)

    resumed = weights(True)
    assert torch.linalg.matrix_rank(resumed, rtol=1e-5).tolist().index(2) + 1 == landing
    assert torch.equal(resumed, weights(False)) == (landing == 25)


def test_a_loss_that_reads_the_weights_itself_trains_and_says_so():
    layer, target = nn.Linear(8, 8), torch.randn(8, 8)
    optimizer = ProximalDistance(torch.optim.Adam(layer.parameters(), 0.05), [(layer, sets.Rank(2))], 300)
    with pytest.warns(UserWarning, match="does not call the layers"):
        steps(optimizer, lambda: (layer.weight - target).square().sum(), 300)
    assert (layer.weight - target).norm() <= 1.02 * torch.linalg.svdvals(target)[2:].norm()


def test_a_loss_that_calls_the_parts_of_a_model_one_by_one():
    found, x = [], correlated(4096, 8)
    for is_whole in (False, True):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 8))
        optimizer = ProximalDistance(torch.optim.SGD(model.parameters(), 0.0), [(model, sets.Rank(3))], 8)
        wanted = model(x).detach()
        steps(optimizer, lambda m=model, is_whole=is_whole: (m(x) if is_whole else m[1](m[0](x))).sum(), 8)
        found.append((model(x) - wanted).norm())
    assert found[0] <= 1.2 * found[1]


def test_channels_get_the_refit_of_one_shot():
    dense, x = nn.Sequential(nn.Linear(16, 128), nn.GELU(), nn.Linear(128, 16)), torch.randn(4096, 16)
    y, pruned, tuned = dense(x).detach(), copy.deepcopy(dense), copy.deepcopy(dense)
    tp.compress.one_shot(pruned, x.split(512), tp.compress.channels(pruned, x, density=0.5), progress=False)
    optimizer = ProximalDistance(torch.optim.AdamW(tuned.parameters(), 1e-4), tp.compress.channels(tuned, x, 0.5), 128)
    for inputs, targets in zip(x.split(32), y.split(32), strict=True):
        optimizer.zero_grad()
        nn.functional.mse_loss(tuned(inputs), targets).backward()
        optimizer.step()
    assert (tuned(x) - y).norm() <= 1.15 * (pruned(x) - y).norm()


def test_a_frozen_bias_and_a_layer_that_is_never_called():
    model = nn.ModuleList([nn.Linear(8, 8), nn.Linear(8, 8)])
    bias, unused = model[0].bias.requires_grad_(False).clone(), model[1].weight.detach().clone()
    optimizer = ProximalDistance(torch.optim.Adam(model.parameters(), 1e-4), [(model, sets.NM(2, 4))], 5)
    steps(optimizer, lambda: model[0](torch.randn(16, 8) + 3).square().mean(), 5)
    assert torch.equal(model[0].bias, bias)
    assert (model[1].weight - unused).norm() <= 1.02 * sets.NM(2, 4).distance(unused)
