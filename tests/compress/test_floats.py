"""NVFP4, MXFP4 and FP8, against compressed-tensors and torch's own types; and compressions in any order."""

import copy
import itertools

import pytest
import torch
from torch import nn

import torchprox as tp
from tests.compress.models import correlated, error, fit, mlp
from torchprox import sets
from torchprox.compress import channels, load, save, shrink
from torchprox.compress._files.schemes import Quantization
from torchprox.functional._low_bits.floats import E2M1, E4M3

FORMATS = {"nvfp4": "NVFP4A16", "mxfp4": "MXFP4A16", "fp8": "FP8_DYNAMIC"}


def weights(dtype=torch.float32):
    return (torch.randn(24, 128) * torch.randn(24, 1).exp() * torch.randn(128).exp() / 50).to(dtype)


def their_rounding(w, name):
    quantization = pytest.importorskip("compressed_tensors.quantization")
    settings = quantization.preset_name_to_scheme(FORMATS[name], []).weights
    whole = quantization.utils.generate_gparam(w.min(), w.max()) if name == "nvfp4" else None
    scale, zero = quantization.utils.calculate_qparams(
        *w.view(len(w), -1, settings.group_size or 128).aminmax(dim=2), settings, whole
    )
    return quantization.fake_quantize(w, scale, zero, settings, global_scale=whole)


def test_the_elements_bit_for_bit():
    x = torch.cat([torch.arange(-(2**13), 2**13) / 2**10, torch.arange(-448, 448.0), torch.randn(999) / 99])
    assert torch.equal(E4M3.nearest(x), x.to(torch.float8_e4m3fn).float())
    assert torch.equal(
        E2M1.nearest(x), pytest.importorskip("compressed_tensors.quantization").FP4_E2M1_DATA.cast_to_fp4(x.clone())
    )


@pytest.mark.parametrize("name", FORMATS)
def test_the_usual_rounding_is_a_member_and_is_no_nearer(name):
    space, theirs = sets.FloatGrid(name), their_rounding(w := weights(), name)
    assert torch.equal(space.project(theirs), theirs) and not space.contains(w)
    assert error(space.project(w), w) <= error(theirs, w)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("name", FORMATS)
def test_compressed_tensors_reads_our_codes_bit_for_bit(name, dtype):
    compressors = pytest.importorskip("compressed_tensors.compressors")
    from compressed_tensors.quantization import QuantizationScheme

    own = Quantization.of(w := sets.FloatGrid(name).project(weights(dtype)), None)
    scheme = QuantizationScheme(**own.scheme.described(["Linear"]))
    state = {f"weight{suffix}": part for suffix, part in own.parts().items()}
    found = compressors.BaseCompressor.get_value_from_registry(scheme.format).decompress(state, scheme)["weight"]
    assert own.scheme.floats == name and torch.equal(found.to(dtype), w)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e9])
@pytest.mark.parametrize("name", FORMATS)
def test_a_projection_stays_a_member_in_any_units_and_after_a_cast(name, unit):
    space, w = sets.FloatGrid(name), unit * weights()[:, :100] * 10.0 ** -torch.arange(24).clamp(max=9)[:, None]
    w[3] = 0
    member = space.project(w)
    assert error(member, w) < 0.15 and space.contains(member) and torch.equal(member.bfloat16().float(), member)


@pytest.mark.parametrize("name", FORMATS)
def test_a_fit_beats_rounding_and_is_saved_in_its_bits(name, tmp_path):
    layer, x, space = nn.Linear(128, 96, bias=False), correlated(999, 128), sets.FloatGrid(name)
    dense, rounded = layer(x), x @ space.project(layer.weight).T
    fit(layer, [x], [(layer, space)])
    assert space.contains(layer.weight) and error(layer(x), dense) < 0.7 * error(rounded, dense)
    save(layer, tmp_path / "file")
    assert 8 * (tmp_path / "file").stat().st_size < (9 if name == "fp8" else 5.2) * layer.weight.numel()
    assert torch.equal(load(nn.Linear(128, 96, bias=False), tmp_path / "file").weight, layer.weight)


STEPS = {
    "channels": lambda model, x: channels(model, x, density=0.5),
    "rank": lambda model, x: [(model[i], sets.Rank(6)) for i in (0, 2)],
    "2:4": lambda model, x: [(model, sets.NM(2, 4))],
    "grid": lambda model, x: [(model, sets.Quantized(4, 16))],
}


@pytest.mark.filterwarnings("ignore:.*left out")
@pytest.mark.mostly_slow(every=6)
@pytest.mark.parametrize("order", itertools.permutations(STEPS), ids=" ".join)
def test_compressions_in_any_order_survive_a_cast_and_a_training_step(order):
    model, x = mlp(32, 64, 64, 8), torch.randn(512, 32)
    dense = model(x).detach()
    for name in order:
        fit(model, x.split(256), STEPS[name](model, x))
        assert max(p.abs().max() for p in model.parameters()) < 10
    model = shrink(model, x, pack=False)
    assert error(copy.deepcopy(model).half()(x.half()), model(x)) < 0.01
    before = (model(x) - dense).square().mean()
    before.backward()
    torch.optim.Adam(model.parameters(), 1e-4).step()
    assert (model(x) - dense).square().mean() < 1.5 * before


def test_a_packed_layer_keeps_its_dense_weight_only_for_a_batch_on_which_it_would_be_slower(tmp_path):
    layer, x = nn.Linear(1024, 512).requires_grad_(False), torch.randn(64, 1024)
    layer.weight.copy_(torch.randint(-8, 8, layer.weight.shape) / 256)
    few, many, small = shrink(layer, x[:1]), shrink(layer, x), shrink(layer, x, pack=True)
    assert many.keeps_dense and not small.keeps_dense and few.keeps_dense == (few.kernel == "unpack")
    save(many, tmp_path / "file")
    again = load(nn.Linear(1024, 512), tmp_path / "file")
    assert torch.equal(again(x), layer(x)) and error(again(x[:1]), layer(x[:1])) < 1e-5


def test_every_output_counts_and_a_mask_is_found_in_a_dict():
    class Detector(nn.Module):
        def __init__(self):
            super().__init__()
            self.classes, self.boxes = nn.Linear(16, 8), nn.Linear(16, 8)

        def forward(self, features):
            return {"logits": self.classes(features["x"]), "boxes": 1e-4 * self.boxes(features["x"])}

    model, features = (
        Detector(),
        {"x": torch.randn(16, 32, 16), "attention_mask": (torch.arange(32) < 8).expand(16, 32)},
    )
    report = tp.compress.one_shot(model, [(features,)], [(model, sets.Sparse(density=0.5))], progress=False)
    assert all(row["rows"] == 16 * 8 and 0.2 < row["density"] < 0.8 for row in report)
