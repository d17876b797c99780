import copy
import json
import os
import zlib
from pathlib import Path

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import save_file
from torch import nn
from torch.testing import assert_close

import torchprox as tp
from tests.compress.models import correlated, fit, llama, mlp
from torchprox import sets
from torchprox._weights.record import Record, remember
from torchprox.compress import Quantized, load, save, shrink
from torchprox.compress._files.saving import _checksum
from torchprox.linalg._exact_product import exact_product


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
        (Quantized(4, 96), 0.15),
        (sets.SparsePlusLowRank(sets.Sparse(density=0.1), 4), 0.16),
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
    future = whole.replace(b'"torchprox":"3"', b'"torchprox":"9"')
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


def format_2_model():
    """The codings and the layers that format 2 has added, again without random values."""
    model, ramp = mlp(*[32] * 6), torch.arange(1024.0).view(32, 32)
    waves, rows = (ramp**2 % 1021 - 500) / 1024, (ramp[0, :, None] + 1) / 64
    codes = ramp**2 % 1021 % 16 - 7
    with_outliers = rows * waves[3] + (ramp % 37 == 0)
    weights = [codes * rows * (1 + (ramp[0] > 23) / 64), with_outliers, rows * waves[5], codes * rows, with_outliers]
    for layer, weight in zip(model[::2], weights, strict=True):
        layer.weight.data, layer.bias.data = weight.clone(), waves[0].clone()
    for layer in (model[2], model[8]):
        remember(layer, "weight", Record(factors=(rows, waves[3:4])))
    model[6], model[8] = (shrink(layer, waves) for layer in (model[6], model[8]))
    model.register_buffer("unsaved", waves[1].clone(), persistent=False)
    return model


def test_format_2():
    blank, wanted = mlp(*[32] * 6), format_2_model()
    blank.register_buffer("unsaved", torch.zeros(32), persistent=False)
    loaded = load(blank, Path(__file__).with_name("format_2.safetensors"))
    assert [type(m).__name__ for m in loaded[6::2]] == ["QuantizedLinear", "SparsePlusLowRankLinear"]
    assert_close(loaded.state_dict(), wanted.state_dict(), rtol=0, atol=0)
    assert torch.equal(loaded.unsaved, wanted.unsaved)


def format_3_model():
    """The floats, and a packed layer that keeps its dense weight."""
    model, wanted = mlp(*[32] * 5), format_2_model()
    for layer, name in zip(model[::2], ["nvfp4", "mxfp4", "fp8"], strict=False):
        layer.weight.data = sets.FloatGrid(name).project((torch.arange(1024.0).view(32, 32) ** 2 % 1021 - 500) / 1024)
        layer.bias.data = wanted[0].bias.data
    model[6] = wanted[6]
    return model


def test_format_3():
    loaded = load(mlp(*[32] * 5), Path(__file__).with_name("format_3.safetensors"))
    assert loaded[6].keeps_dense
    assert_close(loaded.state_dict(), format_3_model().state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_the_product_of_factors_is_accurate_and_has_no_order(dtype):
    left, right, order = torch.randn(40, 300).to(dtype), torch.randn(300, 50).to(dtype), torch.randperm(300)
    found, wanted = exact_product(left, right, dtype), left.double() @ right.double()
    assert torch.equal(found, exact_product(left[:, order], right[order], dtype))
    assert (found - wanted).norm() <= 4 * torch.finfo(dtype).eps * wanted.norm()


@pytest.mark.parametrize("to_empty", [False, True])
def test_a_model_that_was_built_on_the_meta_device(to_empty, tmp_path):
    model, ids = llama(tie_word_embeddings=not to_empty), torch.randint(50, (2, 9))
    save(model, tmp_path / "file")
    with torch.device("meta"):
        empty = llama(tie_word_embeddings=not to_empty)
    if to_empty:
        empty.to_empty(device="cpu").model.rotary_emb.inv_freq.fill_(7)
    assert torch.equal(load(empty, tmp_path / "file")(ids).logits, model(ids).logits)
    assert to_empty or empty.lm_head.weight is empty.model.embed_tokens.weight


def test_a_file_of_format_1_lacks_the_unsaved_buffers():
    model, path = mlp(*[32] * 6), Path(__file__).with_name("format_1.safetensors")
    model.register_buffer("unsaved", torch.ones(3), persistent=False)
    with pytest.warns(UserWarning, match="does not hold the buffer unsaved"):
        load(model, path)
    with pytest.raises(ValueError, match="must not be built on the meta device"):
        load(model.to("meta"), path)


def rewritten(path, change):
    """The file with another description and other parts, under a checksum that fits."""
    with safe_open(path, "pt") as file:
        description, parts = json.loads(file.metadata()["description"]), {k: file.get_tensor(k) for k in file.keys()}  # noqa: SIM118
    change(description, parts)
    text = json.dumps(description)
    save_file(parts, path, {"torchprox": "2", "description": text, "checksum": _checksum(text, parts)})
    return path


def inflating(name):
    def change(description, parts):
        bitmap = torch.frombuffer(bytearray(zlib.compress(bytes(125_000))), dtype=torch.uint8)
        entry = {"coding": "sparse", "shape": [31_250, 32], "dtype": "float32", "parts": ["values", "positions"]}
        description["tensors"][name] = entry
        parts |= {f"{name}:values": torch.ones(0), f"{name}:positions": bitmap}

    return change


@pytest.mark.parametrize(
    "change",
    [
        inflating("0.weight"),
        inflating("4.0.weight"),
        inflating("2.sparse.values"),
        inflating("nowhere.weight"),
        lambda description, parts: description["sizes"]["0"].update(group=8),
        lambda description, parts: description["sizes"]["0"].update(out_features=10**6),
        lambda description, parts: description["sizes"]["2.sparse"].update(in_features=3),
        lambda description, parts: description["replaced"].update({"0": "Unknown"}),
        lambda description, parts: description["tensors"]["0.bias"].update(dtype="nothing"),
        lambda description, parts: description.pop("tensors"),
        lambda description, parts: parts.pop("0.bias"),
    ],
)
def test_a_file_that_declares_other_sizes_changes_nothing(change, tmp_path):
    model, x = mlp(32, 32, 32, 32), correlated(99, 32)
    spaces = Quantized(4), sets.SparsePlusLowRank(sets.Sparse(90), 2), sets.Rank(2)
    fit(model, [x], list(zip(model[::2], spaces, strict=True)))
    save(shrink(model, x), tmp_path / "file")
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match="another architecture|damaged"):
        load(model, rewritten(tmp_path / "file", change))
    assert_close(model.state_dict(), before, rtol=0, atol=0)
