import copy
import os
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchprox as tp
from tests.compress.models import correlated, mlp, project, resnet, transformer
from torchprox import sets
from torchprox.compress import Quantized, channels, load, save, shrink


def size(model):
    return sum(p.numel() for p in model.parameters())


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
def test_a_zero_that_counts_stays(between):
    model, x = (
        nn.Sequential(nn.Linear(4, 6), between, nn.Linear(len(between(torch.ones(1, 6)).T), 2)),
        torch.randn(9, 4),
    )
    model[0].weight.data[0] = model[0].bias.data[0] = 0
    assert_close(shrink(model, x[:2])(x), model(x))


@pytest.mark.further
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


@pytest.mark.further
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


def test_low_rank_and_sparse_layers(tmp_path, monkeypatch):
    monkeypatch.setattr(tp.compress._lighter, "_seconds", lambda layer, x: size(layer))
    model, x = mlp(64, 64, 64, 4), torch.randn(5, 64)
    project([([model[0].weight], sets.Rank(3)), ([model[2].weight], sets.Sparse(6, dim=-1))])
    smaller = shrink(model, x)
    assert [type(m).__name__ for m in smaller[::2]] == ["Factorized", "SparseLinear", "Linear"]
    assert_close(smaller(x), model(x))
    save(smaller, tmp_path / "file")
    assert torch.equal(load(mlp(64, 64, 64, 4), tmp_path / "file")(x), smaller(x))


def test_thin_layers_load_into_the_original(tmp_path):
    save(model := tp.nn.thin(mlp(), 2), tmp_path / "file")
    assert_close(load(mlp(), tmp_path / "file").state_dict(), model.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float64])
@pytest.mark.parametrize(
    ("space", "share"),
    [
        (sets.Sparse(density=0.02), 0.04),
        (sets.NM(2, 4), 0.54),
        (sets.Rank(4), 0.045),
        (Quantized(4), 0.14),
        (Quantized(3, 32), 0.13),
        (sets.Grid([-0.05, 0.0, 0.02, 0.05]), 0.07),
    ],
    ids=str,
)
def test_files_are_exact_and_small(space, share, dtype, tmp_path):
    layer, path = nn.Linear(256, 256, bias=False).to(dtype), tmp_path / "file"
    tp.compress.one_shot(layer, [correlated(99, 256).to(dtype)], [(layer, space)], progress=False)
    for model, limit in ((layer, share), (copy.deepcopy(layer), 2 * share + 0.15)):
        save(model, path)
        assert torch.equal(load(nn.Linear(256, 256, bias=False).to(dtype), path).weight, layer.weight)
        assert path.stat().st_size <= limit * max(4, dtype.itemsize) * 256**2


def test_a_bad_file_changes_nothing(tmp_path, monkeypatch):
    path, model = tmp_path / "file", mlp()
    save(mlp(), path)
    whole, before = path.read_bytes(), copy.deepcopy(model.state_dict())
    flipped = whole[:-9] + bytes([whole[-9] ^ 1]) + whole[-8:]
    future = whole.replace(b'"torchprox":"2"', b'"torchprox":"9"')
    for data, message in ((whole[:-5], "cut"), (b"", "cut"), (flipped, "damaged"), (future, "format 9")):
        path.write_bytes(data)
        with pytest.raises(ValueError, match=message):
            load(model, path)
    for other in (
        mlp(16, 32, 32, 9),
        mlp(16, 32, 8),
        tp.nn.thin(mlp(16, 32, 30, 8), 2),
        shrink(mlp(16, 9), torch.ones(16)),
    ):
        save(other, path)
        with pytest.raises(ValueError, match="another architecture"):
            load(model, path)
    assert_close(model.state_dict(), before, rtol=0, atol=0)
    kept = path.read_bytes()
    monkeypatch.setattr(os, "fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        save(model, path)
    assert path.read_bytes() == kept and os.listdir(tmp_path) == ["file"]


def formats_model():
    """One layer in each coding, with values that no random generator decides."""
    model, ramp = mlp(*[32] * 6), torch.arange(1024.0).view(32, 32)
    waves = (ramp**2 % 1021 - 500) / 1024
    rows = (ramp[0, :, None] + 1) / 64
    weights = [
        waves,
        waves * (ramp % 7 == 0),
        (ramp**2 % 1021 % 3) / 8,
        (ramp**2 % 1021 % 16 - 7) * rows,
        rows * waves[3],
    ]
    for layer, weight in zip(model[::2], weights, strict=True):
        layer.weight.data, layer.bias.data = weight, waves[0]
    return model


def test_format_1():
    loaded = load(mlp(*[32] * 6), Path(__file__).with_name("format_1.safetensors"))
    assert_close(loaded.state_dict(), formats_model().state_dict(), rtol=0, atol=0)
