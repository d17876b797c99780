import copy
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchprox as tp
from tests.compress.models import correlated, error, fit, llama, mlp, project, resnet, size, transformer
from torchprox import sets
from torchprox.compress import channels, load, save, shrink


def test_dead_constant_and_unread_units():
    model = nn.Sequential(
        *(nn.Conv2d(2, 8, 3), nn.BatchNorm2d(8), nn.Sigmoid(), nn.Conv2d(8, 6, 3, padding=1), nn.ReLU(inplace=True)),
        *(nn.Flatten(), nn.Linear(6 * 16, 10), nn.Tanh(), nn.Linear(10, 3, bias=False)),
    )
    model[0].weight.data[:4] = model[3].weight.data[:2] = model[6].weight.data[:3] = model[8].weight.data[:, 8:] = 0
    smaller, x = shrink(model, torch.randn(2, 2, 6, 6)), torch.randn(9, 2, 6, 6)
    assert [len(smaller[i].weight) for i in (0, 3, 6)] == [5, 4, 5] and smaller.training and len(model[0].weight) == 8
    assert_close(smaller.eval()(x), model.eval()(x))


@pytest.mark.parametrize("between", [nn.LayerNorm(6), nn.Softmax(1), nn.GLU()])
@pytest.mark.filterwarnings("ignore:the idle channels of 0 left out")
def test_a_zero_that_counts_stays(between):
    model, x = (
        nn.Sequential(nn.Linear(4, 6), between, nn.Linear(len(between(torch.ones(1, 6)).T), 2)),
        torch.randn(9, 4),
    )
    model[0].weight.data[0] = model[0].bias.data[0] = 0
    assert_close(shrink(model, x[:2])(x), model(x))


@pytest.mark.slow
def test_a_resnet_at_half_its_channels(tmp_path):
    model, x = resnet(), torch.randn(2, 3, 32, 32)
    project(channels(model, x, 0.5))
    smaller = shrink(model, x[:1])
    assert smaller.fc.in_features == 256 and size(smaller) < 0.26 * size(model)
    assert_close(smaller(x), model(x), atol=1e-4, rtol=1e-4)
    save(smaller, tmp_path / "file")
    assert torch.equal(load(resnet(), tmp_path / "file")(x), smaller(x))


def test_a_residual_sum_and_a_concatenation():
    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.a, self.b, self.c = (
                nn.Sequential(nn.Conv1d(n, 8, 3, padding=1), nn.BatchNorm1d(8)) for n in (2, 8, 8)
            )
            self.deep, self.last = nn.Conv1d(8, 8, 3, padding=1, groups=8), nn.Conv1d(16, 3, 1)

        def forward(self, x):
            x = (x := self.a(x).relu()) + self.b(self.deep(x))
            return self.last(torch.cat([x, self.c(x).relu()], 1))

    model, x = Net().eval(), torch.randn(4, 2, 9)
    project(channels(model, x, 0.5))
    assert (smaller := shrink(model, x[:1])).last.in_channels == 8 and smaller.deep.groups == 4
    assert_close(smaller(x), model(x))


@pytest.mark.slow
def test_a_shrunk_resnet_runs_in_onnx(tmp_path):
    import onnxruntime

    model, x = resnet(), torch.randn(2, 3, 32, 32)
    project(channels(model, x, 0.5))
    torch.onnx.export(shrink(model, x), (x,), tmp_path / "model.onnx", input_names=["x"])
    found = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, {"x": x.numpy()})[0]
    assert_close(torch.from_numpy(found), model(x), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("kind", ["gpt2", "llama", "bert"])
def test_attention_heads_and_hidden_units(kind, tmp_path):
    model, ids = transformer(kind).eval(), torch.randint(50, (2, 9))
    project(pairs := channels(model, ids, 0.5))
    smaller = shrink(model, ids[:1])
    assert sorted(space.count for _, space in pairs)[:2] == [4, 4] and len(pairs) == 4
    assert size(model) - size(smaller) >= 2 * (2 * 32 * 32 + 32 * 64)
    assert_close(smaller(ids)[0], model(ids)[0])
    save(smaller, tmp_path / "file")
    assert torch.equal(load(transformer(kind).eval(), tmp_path / "file")(ids)[0], smaller(ids)[0])


def test_training_ends_with_channels_that_can_go():
    model, x = nn.Sequential(nn.Linear(16, 12), nn.BatchNorm1d(12), nn.ReLU(), nn.Linear(12, 1)), torch.randn(64, 16)
    opt = tp.optim.ProximalDistance(torch.optim.Adam(model.parameters(), 0.03), channels(model, x, 0.25), 150)
    for _ in range(150):
        opt.zero_grad()
        (loss := (model(x) - x[:, :1].abs()).square().mean()).backward()
        opt.step()
    assert shrink(model, x)[0].out_features == 3 and loss < 0.05


def test_low_rank_and_sparse_layers(tmp_path):
    model, x = mlp(64, 512, 512, 4), torch.randn(64, 64)
    project([([model[0].weight], sets.Rank(3)), ([model[2].weight], sets.Sparse(20, dim=-1))])
    smaller = shrink(model, x)
    assert [type(m).__name__ for m in smaller[::2]] == ["Factorized", "SparseLinear", "Linear"]
    assert type(shrink(model, x[:1])[2]) is nn.Linear  # for one row, a sparse product's call alone takes longer
    assert_close(smaller(x), model(x))
    save(smaller, tmp_path / "file")
    assert torch.equal(load(mlp(64, 512, 512, 4), tmp_path / "file")(x), smaller(x))


def test_a_sparse_part_and_a_low_rank(tmp_path):
    model, x = mlp(64, 64, 4), correlated(300, 64)
    fit(model, [x], [(model[0], space := sets.SparsePlusLowRank(sets.Sparse(density=0.3), 5))])
    save(model, tmp_path / "whole")
    for source in (model, copy.deepcopy(model), load(mlp(64, 64, 4), tmp_path / "whole")):
        smaller = shrink(source, x)
        assert size(smaller[0]) == round(0.3 * 64**2) + 5 * 128 + 64 and space.contains(source[0].weight)
        assert error(smaller(x), model(x)) < 1e-5
    save(smaller, tmp_path / "file")
    assert torch.equal(load(mlp(64, 64, 4), tmp_path / "file")(x), smaller(x))
    assert type(shrink(model, x, sparse=False)[0]) is nn.Linear


def test_a_shrunk_model_can_be_shrunk_again():
    model, x = mlp(32, 64, 64, 64, 4), correlated(300, 32)
    spaces = sets.Quantized(4), sets.SparsePlusLowRank(sets.NM(1, 4), 3)
    fit(model, [x], [*zip(model[:4:2], spaces, strict=True), *channels(model, x, 0.5, exclude="0")])
    once = shrink(model, x[:4])
    assert [type(m).__name__ for m in once[:4:2]] == ["QuantizedLinear", "SparsePlusLowRankLinear"]
    assert once[2].out_features == 32 and error(shrink(once, x[:4])(x), model(x)) < 1e-5


def test_a_layer_that_does_more_than_multiply_stays_whole():
    class Padded(nn.Conv1d):
        def forward(self, x):
            return super().forward(nn.functional.pad(x, (0, x.shape[-1] % 2)))

    layer, x = Padded(16, 16, 2, 2), torch.randn(3, 16, 9)
    project([([layer.weight], sets.Rank(2))])
    assert_close(shrink(layer, x[..., :8])(x), layer(x))


def test_a_hook_of_weight_norm():
    with pytest.warns(FutureWarning):
        model = nn.Sequential(nn.utils.weight_norm(nn.Linear(4, 8)), nn.ReLU(), *mlp(8, 8, 2))
    model[2].weight.data[4:] = 0
    smaller, x = shrink(model, torch.randn(2, 4)), torch.randn(9, 4)
    assert smaller[2].out_features == 4
    assert_close(smaller(x), model(x))


@pytest.mark.parametrize("kind", ["gpt2", "llama"])
def test_even_widths_go_into_the_config(kind, tmp_path):
    model, ids = transformer(kind).eval(), torch.randint(50, (2, 9))
    project(channels(model, ids, 0.5, exclude="*attn" if kind == "gpt2" else ()))
    shrink(model, ids).save_pretrained(tmp_path)
    again = type(model).from_pretrained(tmp_path)
    assert size(again) < 0.9 * size(model) and size(type(model)(model.config)) == size(model)
    assert_close(again(ids)[0], model(ids)[0])


def test_what_no_config_describes_is_saved_with_a_module_that_builds_it(tmp_path):
    factored, uneven, ids = llama(), llama(), torch.randint(50, (2, 9))
    project([([factored.model.layers[0].mlp.down_proj.weight], sets.Rank(2))])
    uneven.model.layers[0].mlp.down_proj.weight.data[:, :9] = 0
    save(shrink(uneven, ids), tmp_path / "file")
    for model in (shrink(factored, ids), shrink(uneven, ids), load(llama(), tmp_path / "file")):
        pickle.loads(pickle.dumps(model)).save_pretrained(tmp_path / "folder")
        assert (tmp_path / "folder" / "modeling_narrow.py").exists()
        with pytest.raises(RuntimeError, match="mismatch"):
            type(model).from_pretrained(tmp_path / "folder")


def test_the_runs_of_the_model_do_not_grow_with_its_depth():
    runs = []
    for depth in (2, 12):
        model, calls = mlp(*[8] * (depth + 2)), []
        for layer in model[:-1:2]:
            layer.weight.data[:2] = 0
        model.register_forward_pre_hook(lambda *_, calls=calls: calls.append(1))
        assert shrink(model, torch.randn(3, 8))[-1].in_features == 6
        runs.append(len(calls))
    assert runs[0] == runs[1]
