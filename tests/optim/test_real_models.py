"""Fused experts, recurrent layers, LoRA adapters and low-bit optimizers."""

import copy
import warnings

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchprox as tp
from tests.optim.digits import language_model, steps
from torchprox import sets
from torchprox.optim import ProximalDistance


class Experts(nn.Module):
    """Three experts from 8 inputs to 12 outputs, stored either way round, as transformers has them."""

    def __init__(self, is_transposed):
        super().__init__()
        self.is_transposed = is_transposed
        self.proj = nn.Parameter(torch.randn(3, 8, 12) if is_transposed else torch.randn(3, 12, 8))

    def matrices(self):
        return self.proj.mT if self.is_transposed else self.proj


def two_of_four(weight):
    return bool((weight.reshape(-1, 4).count_nonzero(1) == 2).all())


CHECKS = [
    (sets.NM(2, 4), two_of_four),
    (sets.Sparse(50), lambda m: m.count_nonzero() == 50),
    (sets.Sparse(3, dim=1), lambda m: (m.count_nonzero(2) == 3).all()),
    (sets.GroupSparse(7), lambda m: m.any(2).sum() == 7),
    (sets.Signs(), lambda m: (m.abs() == m[..., :1].abs()).all()),
    (sets.Rank(2), lambda m: (torch.linalg.matrix_rank(m, rtol=1e-4) == 2).all()),
    (sets.RankBudget(120), lambda m: (torch.linalg.matrix_rank(m, rtol=1e-4) == 2).all()),
    (sets.Stiefel(), lambda m: torch.allclose(m.mT @ m, torch.eye(8), atol=1e-4)),
]


@pytest.mark.mostly_slow(every=5)
@pytest.mark.filterwarnings("ignore:no pair has the choice")
@pytest.mark.parametrize("method", ["curvature", "latent", "mask", "subspace"])
@pytest.mark.parametrize("is_transposed", [False, True])
@pytest.mark.parametrize(("space", "check"), CHECKS, ids=[str(space) for space, _ in CHECKS])
def test_each_expert_is_a_matrix_of_its_own(space, check, is_transposed, method):
    model = nn.Sequential(experts := Experts(is_transposed))
    optimizer = ProximalDistance(torch.optim.Adam(model.parameters(), 0.01), [(model, space)], 6, method=method)
    steps(optimizer, lambda: (experts.matrices() @ torch.randn(8, 16)).square().mean(), 7)
    assert check(experts.matrices().detach()) and optimizer.report()[0]["distance"] < 1e-4


@pytest.mark.filterwarnings("error:.*left out")
def test_no_matrix_of_a_mixture_of_experts_stays_dense():
    model, x = language_model("Mixtral", num_local_experts=4), torch.randint(50, (4, 8))
    optimizer = ProximalDistance(torch.optim.AdamW(model.parameters()), [(model.model.layers, sets.NM(2, 4))], 5)
    steps(optimizer, lambda: model(x, labels=x).loss, 5)
    assert all(two_of_four(p) for p in model.model.layers.parameters() if p.ndim > 1)


@pytest.mark.parametrize("layer", [nn.LSTM(8, 12, 2, bidirectional=True, proj_size=4), nn.GRUCell(8, 12)], ids=str)
def test_recurrent_layers(layer):
    model = nn.Sequential(copy.deepcopy(layer))
    optimizer = ProximalDistance(torch.optim.Adam(model.parameters()), [(model, sets.NM(2, 4))], 5)
    steps(optimizer, lambda: model(torch.randn(5, 8))[0].square().mean(), 5)
    assert all(two_of_four(p) if p.ndim == 2 else p.all() for p in model.parameters())


def test_what_is_left_out_is_named():
    model = nn.ModuleDict({"table": nn.Embedding(4, 8), "odd": nn.RNN(3, 4), "plain": nn.Linear(8, 8)})
    model.own, model.frozen = nn.Parameter(torch.randn(3, 3)), nn.GRU(4, 4).requires_grad_(False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        optimizer = ProximalDistance(torch.optim.Adam(model.named_parameters()), [(model, sets.NM(2, 4))], 5)
    said = " ".join(str(warning.message) for warning in caught)
    assert all(name in said for name in ("own", "table.weight", "odd.weight_ih_l0", "frozen.weight_hh_l0"))
    assert [row["name"] for row in optimizer.report()] == ["odd.weight_hh_l0", "plain.weight"]


def test_one_shot_covers_the_recurrent_layer_in_a_container():
    model = nn.Sequential(nn.Linear(8, 8), nn.GRUCell(8, 8))
    tp.compress.one_shot(model, [torch.randn(32, 8)], [(model, sets.NM(2, 4))], progress=False)
    assert two_of_four(model[0].weight) and two_of_four(model[1].weight_hh)


def test_an_inner_optimizer_with_eight_bit_state():
    low_bits, layer = pytest.importorskip("torchao.optim"), nn.Linear(128, 64, bias=False)
    for method in ("curvature", "mask", "latent"):
        nn.Linear.reset_parameters(layer)
        inner = low_bits.AdamW8bit(layer.parameters(), lr=1e-4)
        optimizer = ProximalDistance(inner, [(layer, sets.NM(2, 4))], 8, method=method)
        with torch.compiler.set_stance("force_eager"):
            steps(optimizer, lambda: layer(torch.randn(8, 128)).square().mean(), 4)
            layer.load_state_dict(layer.state_dict())
            optimizer.load_state_dict(optimizer.state_dict())
            steps(optimizer, lambda: layer(torch.randn(8, 128)).square().mean(), 2)
            layer.load_state_dict(layer.state_dict())
            steps(optimizer, lambda: layer(torch.randn(8, 128)).square().mean(), 2)
        assert two_of_four(layer.weight)


def adapted(base, **options):
    peft = pytest.importorskip("peft")
    base.weight.data *= torch.rand_like(base.weight) < 0.5
    return peft.get_peft_model(nn.Sequential(base), peft.LoraConfig(r=2, target_modules=["0"], **options))


@pytest.mark.filterwarnings("ignore:fan_in_fan_out")
@pytest.mark.parametrize("kind", ["Linear", "Conv1D", "Conv2d"])
@pytest.mark.parametrize("safe", [False, True])
def test_a_masked_adapter_trains_and_merges_within_the_zeros(kind, safe):
    base, x = nn.Linear(8, 6), torch.randn(4, 8)
    if kind == "Conv1D":
        base = pytest.importorskip("transformers.pytorch_utils").Conv1D(6, 8)
    elif kind == "Conv2d":
        base, x = nn.Conv2d(3, 6, 3, 2, 1), torch.randn(4, 3, 5, 5)
    model = tp.nn.mask_adapters(adapted(base, lora_bias=True))
    before = base.weight.detach().clone()
    steps(torch.optim.Adam(model.parameters(), 0.05), lambda: (model(x) - 1).square().mean(), 5)
    trained = model(x)
    model.merge_adapter(), model.unmerge_adapter()
    assert_close(base.weight.data, before)
    assert_close(copy.deepcopy(model).merge_and_unload(safe_merge=safe)(x), trained)
    merged = model.merge_and_unload(safe_merge=safe)[0].weight
    assert torch.equal(merged != 0, before != 0) and (merged - before).norm() > 0.01


def test_adapters_that_cannot_be_masked():
    with pytest.raises(ValueError, match="LoRA layers"):
        tp.nn.mask_adapters(nn.Linear(2, 2))
    with pytest.raises(ValueError, match="DoRA"):
        tp.nn.mask_adapters(adapted(nn.Linear(8, 6), use_dora=True))
    with pytest.raises(ValueError, match="Embedding"):
        tp.nn.mask_adapters(adapted(nn.Embedding(8, 6)))
