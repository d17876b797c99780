"""Codes, packed layers, and folders for someone who has no torchprox."""

import copy
import json
import pickle
import subprocess
import sys
from contextlib import nullcontext

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchprox as tp
from tests.compress.models import correlated, error, fit, llama, mlp, project, transformer
from torchprox import sets
from torchprox.compress import Quantized, QuantizedLinear, codes, export, load, save, shrink

pytestmark = pytest.mark.usefixtures("no_grad")
DTYPES = torch.float32, torch.bfloat16, torch.float16


def quantized(space, dtype=torch.float32, inputs=128, outputs=48):
    layer = nn.Linear(inputs, outputs).to(dtype)
    project([([layer.weight], space)])
    return layer


@pytest.mark.mostly_slow(every=5)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("space", "bits", "group"),
    [
        (Quantized(4, 32), 4, 32),
        (Quantized(3), 3, 128),
        (Quantized(4, 48, symmetric=True), 4, 48),
        (Quantized(8, 64), 8, 64),
        (Quantized(7, 24), 7, 24),
        (sets.Ternary(16), 2, 16),
        (sets.Signs(), 2, 128),
    ],
    ids=str,
)
def test_codes_give_the_weight_back(space, bits, group, dtype):
    layer = quantized(space, dtype)
    whole, scales, zeros = found = codes(layer)
    scales, zeros = (t.repeat_interleave(group, 1)[:, :128] for t in (scales, zeros))
    assert (found.bits, found.group) == (bits, group) and whole.min() >= 0 and whole.max() < 2**bits
    assert torch.equal((scales * (whole - zeros)).to(dtype), layer.weight)
    assert not getattr(space, "symmetric", False) or (zeros == 8).all()


def test_a_layer_without_codes():
    with pytest.raises(ValueError, match="quantized weight"):
        codes(nn.Linear(64, 8))
    with pytest.raises(TypeError, match="weight matrix"):
        codes(nn.ReLU())


@pytest.mark.mostly_slow(every=5)
@pytest.mark.parametrize("kernels", [True, False])
@pytest.mark.parametrize("dtype", [*DTYPES, torch.float64])
@pytest.mark.parametrize(("space", "inputs"), [(Quantized(4, 32), 128), (Quantized(3), 100), (Quantized(7, 24), 60)])
def test_a_packed_layer_against_the_dense_one(space, inputs, dtype, kernels):
    layer = quantized(space, dtype, inputs)
    with tp.use_kernels(kernels):
        packed = pickle.loads(pickle.dumps(QuantizedLinear(layer)))
        is_quick = torch.backends.cpu.get_cpu_capability() == "AVX512"
        is_torchs = (is_quick or not kernels) and dtype == torch.bfloat16 and inputs == 128
        assert packed.kernel == ("torch" if is_torchs else "numba" if kernels and dtype != torch.float64 else "unpack")
        for shape in ((inputs,), (2, 3, inputs), (200, inputs), (0, inputs)):
            x = torch.randn(shape).to(dtype)
            wanted = nn.functional.linear(x.double(), layer.weight.double(), layer.bias.double())
            assert_close(packed(x), wanted.to(dtype), rtol=0, atol=30 * torch.finfo(dtype).eps)
    assert torch.equal(packed.weight, layer.weight)


def test_a_packed_layer_with_threads_a_gradient_and_a_cast():
    layer, x = quantized(Quantized(4, 64), torch.bfloat16, 256, 5000), torch.randn(20, 256)
    packed, weight = QuantizedLinear(layer).float(), codes(layer).matrix()
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        assert_close(packed(x), x @ weight.T + layer.bias)
    finally:
        torch.set_num_threads(threads)
    with torch.enable_grad():
        assert_close(torch.autograd.grad(packed(x.requires_grad_()).sum(), x)[0][0], weight.sum(0), atol=1e-4, rtol=0)


@pytest.mark.slow
def test_shrink_packs_into_three_tenths_of_the_memory(tmp_path):
    def network():
        return nn.Sequential(nn.Linear(256, 256, bias=False), nn.Tanh(), nn.Linear(256, 64, bias=False)).bfloat16()

    model, x = network(), correlated(99, 256).bfloat16()
    fit(model, [x], [(model, Quantized(4, 32))])
    smaller = shrink(model, x[:1])
    memory = [sum(t.nbytes for t in m.state_dict().values()) for m in (smaller, model)]
    assert memory[0] <= 0.3 * memory[1] and error(smaller(x[:9]), model(x[:9])) < 0.01
    save(smaller, tmp_path / "file")
    assert torch.equal(load(network(), tmp_path / "file")(x[:9]), smaller(x[:9]))
    assert type(shrink(model, x, pack=False)[0]) is type(shrink(model, x, sparse=False)[0]) is nn.Linear


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_packed_layers_on_cuda(tmp_path):
    model, x = mlp(256, 256, 256).bfloat16().cuda(), torch.randn(64, 256).bfloat16().cuda()
    fit(model, [x], [(model[0], Quantized(4, 32)), (model[2], sets.NM(2, 4))])
    smaller = shrink(model, x)
    assert smaller[0].kernel == ("torch" if torch.cuda.get_device_capability() >= (8, 0) else "triton")
    save(smaller, tmp_path / "file")
    assert error(smaller(x), model(x)) < 0.02
    assert error(load(mlp(256, 256, 256).bfloat16(), tmp_path / "file")(x.cpu()), model(x).cpu()) < 0.02


COLLEAGUE = """
import sys
sys.modules["torchprox"] = None
import torch, transformers
for folder in sys.argv[1:]:
    model, info = transformers.AutoModelForCausalLM.from_pretrained(folder, output_loading_info=True)
    assert not any(info.values()), (folder, info)
    ids, wanted = torch.load(folder + ".pt")
    found = model(ids).logits
    assert found.dtype == wanted.dtype and (found - wanted).norm() <= 1e-5 * wanted.norm(), folder
    assert model.generate(ids, max_new_tokens=2, min_new_tokens=2).shape == (2, 11)
"""


def exports():
    """A name, a model, and the warning that its export gives."""
    for dtype in DTYPES:
        model = llama(tie_word_embeddings=True, hidden_size=96)
        for parameter in model.parameters():  # as from_pretrained does, which keeps the rotary frequencies in float32
            parameter.data = parameter.data.to(dtype)
        first, second = model.model.layers
        pairs = [(first.mlp, Quantized(4, 32)), (first.self_attn, Quantized(3, 64, symmetric=True))]
        pairs += [(second.mlp, Quantized(6)), (second.self_attn.o_proj, [sets.NM(2, 4), Quantized(4)])]
        yield f"grids {dtype}", model, pairs, None
    model = llama()
    first, second = model.model.layers
    pairs = [(first.mlp.down_proj, sets.GroupSparse(40, dim=0)), (first.mlp.up_proj, Quantized(4))]
    pairs += [(second.mlp, sets.Rank(3)), (second.self_attn, sets.SparsePlusLowRank(sets.Sparse(99), 2))]
    yield "shrunk", model, pairs, "stored dense"
    model = transformer("gpt2").eval()
    yield "gpt2", model, [(model.transformer.h, Quantized(4))], "only linear layers"
    model = llama("Mixtral", num_local_experts=2)
    yield "experts", model, [([b.mlp.experts for b in model.model.layers], Quantized(4))], None


@pytest.mark.slow
def test_a_colleague_without_torchprox_gets_the_same_outputs(tmp_path):
    pytest.importorskip("compressed_tensors")
    ids, folders = torch.randint(3, 50, (2, 9)), []
    for name, model, pairs, warning in exports():
        fit(model, [ids], pairs)
        before, source = copy.deepcopy(model.state_dict()), shrink(model, ids) if name == "shrunk" else model
        with pytest.warns(UserWarning) if warning else nullcontext() as caught:
            export(source, folder := tmp_path / name)
        assert not warning or any(warning in str(each.message) for each in caught)
        assert_close(model.state_dict(), before, rtol=0, atol=0)
        torch.save((ids, model(ids).logits), f"{folder}.pt")
        folders.append(folder)
    config = json.loads((folders[0] / "config.json").read_text())["quantization_config"]
    found = {
        tuple(map(g["weights"].get, ("num_bits", "group_size", "symmetric"))) for g in config["config_groups"].values()
    }
    assert found == {(4, 32, False), (3, 32, True), (6, None, False), (4, None, False)}
    assert "sparsity_config" not in config and config["format"] == "pack-quantized"
    subprocess.run([sys.executable, "-c", COLLEAGUE, *folders], check=True, cwd=tmp_path)


def test_export_says_what_it_needs_before_it_writes(tmp_path, monkeypatch):
    with pytest.raises(TypeError, match="model of transformers"):
        export(mlp(), tmp_path / "folder")
    model = llama()
    project([([model.lm_head.weight], Quantized(4))])
    monkeypatch.setitem(sys.modules, "compressed_tensors.compressors.pack_quantized.helpers", None)
    with pytest.raises(ImportError, match=r"torchprox\[compress\]"):
        export(model, tmp_path / "folder")
    assert not (tmp_path / "folder").exists()
