"""Constraints that name modules, whose axes follow the layer."""

import itertools

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchprox as tp
from torchprox import sets


class Conv1D(nn.Module):
    """As in transformers: a linear layer whose weight is (inputs, outputs)."""

    def __init__(self, nf, nx):
        super().__init__()
        self.nf, self.weight, self.bias = nf, nn.Parameter(torch.randn(nx, nf) / 4), nn.Parameter(torch.randn(nf))

    def forward(self, x):
        return torch.addmm(self.bias, x.flatten(0, -2), self.weight).view(*x.shape[:-1], -1)


# Each has 8 inputs and 6 outputs.
LAYERS = {
    "Linear": (lambda: nn.Linear(8, 6), (8,)),
    "Conv1D": (lambda: Conv1D(6, 8), (8,)),
    "Conv1d": (lambda: nn.Conv1d(8, 6, 3), (8, 3)),
    "Conv2d": (lambda: nn.Conv2d(8, 6, 2).to(memory_format=torch.channels_last), (8, 2, 2)),
    "Conv3d-groups": (lambda: nn.Conv3d(8, 6, 2, groups=2), (8, 2, 2, 2)),
    "ConvTranspose2d": (lambda: nn.ConvTranspose2d(8, 6, 2), (8, 1, 1)),
    "ConvTranspose1d-groups": (lambda: nn.ConvTranspose1d(8, 6, 3, groups=2), (8, 1)),
}


def trained(name, space, steps):
    """The layer's Jacobian as (outputs, positions, inputs), and its outputs as (outputs, anything)."""
    make, shape = LAYERS[name]
    layer, x = make(), torch.randn(16, *shape)
    optimizer = tp.optim.ProximalDistance(torch.optim.Adam(layer.parameters(), 0.05), [(layer, space)], steps)
    for _ in range(steps):
        optimizer.zero_grad()
        (layer(x) - x[:, :1].flatten(1)[:, :1].view(-1, *[1] * len(shape)) - 1).square().mean().backward()
        optimizer.step()
    jacobian = torch.autograd.functional.jacobian(lambda v: layer(v[None])[0], x[0])
    inputs_last = jacobian.movedim(len(shape), -1)
    return inputs_last.reshape(6, -1, 8), layer(x).transpose(0, 1).flatten(1)


@pytest.mark.parametrize("steps", [10, 110])
@pytest.mark.parametrize("name", LAYERS)
def test_two_of_four_runs_along_the_inputs(name, steps):
    counts = trained(name, sets.NM(2, 4), steps)[0].reshape(-1, 4).count_nonzero(1)
    assert counts.max() == 2 and (counts == 2).float().mean() == (0.5 if "groups" in name else 1)


@pytest.mark.parametrize("name", LAYERS)
def test_groups_are_outputs_with_their_biases(name):
    assert trained(name, sets.GroupSparse(2), 10)[1].any(1).sum() == 2


@pytest.mark.parametrize("name", [name for name in LAYERS if "groups" not in name])
def test_a_rank_is_that_of_the_map_to_the_output_channels(name):
    assert torch.linalg.matrix_rank(trained(name, sets.Rank(2), 20)[0].flatten(1), rtol=1e-5) == 2


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (0, 2, 1, 3), (1, 0, 2, 3)])
def test_a_listed_bias_counts_toward_its_row(order):
    tensors = [torch.tensor(v) for v in ([[3.0], [1.0]], [0.0, 4.0], [[2.0], [1.0]], [0.0, 3.0])]
    right = [torch.tensor(v) for v in ([[0.0], [1.0]], [0.0, 4.0], [[0.0], [1.0]], [0.0, 3.0])]
    weights = [nn.Parameter(tensors[i]) for i in order]
    tp.optim.NIPS(weights, 1.0, sets.GroupSparse(2)).step(lambda: sum(0 * w.sum() for w in weights).backward())
    assert_close([w.data for w in weights], [right[i] for i in order])


def test_every_layer_but_some():
    block = nn.TransformerEncoderLayer(8, 2, 16)
    model = nn.ModuleDict({"embed": nn.Embedding(5, 8), "stem": nn.Conv2d(3, 8, 1), "block": block})
    inner = torch.optim.Adam(model.named_parameters())
    with pytest.raises(ValueError, match=r"does not fit stem\.weight.*exclude"):
        tp.optim.ProximalDistance(inner, [(model, sets.NM())], 5)
    layers = tp.nn.layers(model, exclude=[model["stem"], "block.self_attn.out_proj"])
    optimizer = tp.optim.ProximalDistance(inner, [(layers, sets.NM())], 5)
    optimizer.land()
    names = ["block.self_attn.in_proj_weight", "block.linear1.weight", "block.linear2.weight"]
    assert [(row["name"], row["density"]) for row in optimizer.report()] == [(name, 0.5) for name in names]
    with pytest.raises(ValueError, match="exclude must hold"):
        tp.nn.layers(model, exclude="head")


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_frozen_and_parametrized_tensors_are_refused_by_name():
    new, old = nn.utils.parametrizations.weight_norm(nn.Linear(4, 4)), nn.utils.weight_norm(nn.Linear(4, 4))
    model = nn.ModuleDict({"frozen": nn.Linear(4, 4).requires_grad_(False), "new": new, "old": old})
    inner = torch.optim.Adam(model.named_parameters())
    for target, message in [
        (model["frozen"].weight, "frozen.weight is frozen"),
        (tp.nn.layers(model, exclude=["new", "old"]), "frozen.weight is frozen"),
        (tp.nn.layers(model, exclude=["frozen", "old"]), "new.weight is computed"),
        (old, "Linear.* is computed"),
        (new.weight, "is computed"),
        (new.parametrizations.weight.original1, "original1 .* weight_norm"),
        (old.weight_v, "weight_v .* weight_norm"),
    ]:
        with pytest.raises(ValueError, match=message):
            tp.optim.ProximalDistance(inner, [(target, sets.Sparse(2))], 5)


@pytest.mark.parametrize("budget", [0, 7, 12, 19, 26, 33, 41, 200])
def test_a_rank_budget_keeps_the_most_that_it_can_pay_for(budget):
    matrices = [torch.randn(shape, dtype=torch.float64) for shape in ((3, 4), (5, 6), (2, 3), (4, 4))]
    energies = [[0.0, *torch.linalg.svdvals(x).square().cumsum(0).tolist()] for x in matrices]
    best = max(
        sum(energy[r] for energy, r in zip(energies, ranks, strict=True))
        for ranks in itertools.product(*(range(len(energy)) for energy in energies))
        if sum(r * sum(x.shape) for r, x in zip(ranks, matrices, strict=True)) <= budget
    )
    found = sets.RankBudget(budget).prox_parameters(matrices, 1.0)
    assert sum(float(x.square().sum()) for x in found) == pytest.approx(best)
    assert sum(torch.linalg.matrix_rank(x) * sum(x.shape) for x in found) <= budget


def test_a_rank_budget_goes_where_the_loss_needs_it():
    layers = nn.ModuleList(nn.Linear(12, 12, bias=False) for _ in range(2))
    truths = [torch.linalg.qr(torch.randn(12, r)).Q @ torch.linalg.qr(torch.randn(12, r)).Q.T for r in (1, 5)]
    optimizer = tp.optim.ProximalDistance(
        torch.optim.Adam(layers.parameters(), 0.03), [(layers, sets.RankBudget(144))], 400
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 400)
    for _ in range(400):
        optimizer.zero_grad()
        x = torch.randn(64, 12)
        sum((layer(x) - x @ truth.T).square().mean() for layer, truth in zip(layers, truths, strict=True)).backward()
        optimizer.step()
        schedule.step()
    assert_close([layer.weight.data for layer in layers], truths, atol=0.01, rtol=0)
