"""Exported folders open with the same outputs, keep the gain, and destroy nothing."""

import json
import os
import resource
import signal
import stat
import subprocess
import sys
import warnings
from contextlib import contextmanager

import pytest
import torch
from safetensors.torch import load_file
from torch import nn
from torch.testing import assert_close

import torchprox as tp
from tests.compress.models import error, fit, llama, mlp, project, size, transformer
from torchprox import sets
from torchprox.compress import Quantized, channels, export, load, save, shrink

pytest.importorskip("compressed_tensors")
hf = pytest.importorskip("transformers")
pytestmark = pytest.mark.usefixtures("no_grad")
IDS = torch.arange(3, 15).view(2, 6)

DECODERS = """llama mistral qwen2 qwen3 gemma gemma2 gemma3_text phi phi3 olmo2 granite cohere starcoder2 stablelm
gpt_neox gpt2 opt bloom falcon smollm3 mixtral qwen2_moe qwen3_moe olmoe mamba"""
OTHERS = """bert roberta distilbert electra albert mpnet deberta-v2 modernbert t5 bart vit dinov2 convnext clip siglip
gemma3"""
SMALL = {
    64: "hidden_size d_model embedding_size n_embd dim word_embed_proj_dim projection_size projection_dim",
    128: "intermediate_size d_ff ffn_dim hidden_dim encoder_ffn_dim decoder_ffn_dim shared_expert_intermediate_size",
    32: "head_dim d_kv moe_intermediate_size image_size",
    16: "patch_size",
    99: "vocab_size",
    2: """num_hidden_layers num_layers num_decoder_layers encoder_layers decoder_layers num_attention_heads num_heads
    num_key_value_heads encoder_attention_heads decoder_attention_heads num_local_experts num_experts eos_token_id""",
    1: "num_experts_per_tok bos_token_id",
    0: "pad_token_id",
}


def small_settings(config):
    known = {*config.to_dict(), *config.attribute_map}
    settings = {key: value for value, keys in SMALL.items() for key in keys.split() if key in known}
    return settings | {
        part: small_settings(getattr(config, part)) for part in config.sub_configs if getattr(config, part)
    }


def architecture(kind):
    """A small random model, and its inputs."""
    settings = small_settings(hf.AutoConfig.for_model(kind))
    if kind == "convnext":
        settings = {"hidden_sizes": [32, 64], "depths": [1, 1], "num_stages": 2}
    auto = hf.AutoModelForCausalLM if kind in DECODERS.split() else hf.AutoModel
    model, pixels = auto.from_config(hf.AutoConfig.for_model(kind, **settings)).eval(), torch.randn(2, 3, 32, 32)
    inputs = {"pixel_values": pixels} if model.main_input_name == "pixel_values" else {"input_ids": IDS}
    inputs |= {"input_ids": IDS, "pixel_values": pixels} if kind in ("clip", "siglip") else {}
    return model, inputs | ({"decoder_input_ids": IDS} if model.config.is_encoder_decoder else {})


def quantize(model, *spaces):
    """Each kind of layer takes the next set."""
    linear = [m for name, m in model.named_modules() if isinstance(m, nn.Linear) and m.in_features % 32 == 0]
    head = model.get_output_embeddings()
    for layer in (layer for layer in linear if layer is not head):
        layer.weight.copy_(spaces[(layer.in_features > 64) % len(spaces)].project(layer.weight))


def exported(model, folder, **options):
    """The warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        export(model, folder, **options)
    return " ".join(str(each.message) for each in caught)


def stored(folder):
    return load_file(folder / "model.safetensors")


def reopened(model, folder):
    return type(model).from_pretrained(folder, use_kernels=False)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.mostly_slow(every=11)
@pytest.mark.parametrize("spaces", [[Quantized(4, 32)], [Quantized(3, 32), Quantized(8)]], ids=["one", "two"])
@pytest.mark.parametrize("kind", [*DECODERS.split(), *OTHERS.split()])
def test_each_architecture_reopens_with_the_same_outputs(kind, spaces, tmp_path):
    model, inputs = architecture(kind)
    quantize(model, *spaces)
    exported(model, tmp_path)
    assert_close(reopened(model, tmp_path)(**inputs)[0], model(**inputs)[0])
    assert kind in ("gpt2", "dinov2") or any(name.endswith("weight_packed") for name in stored(tmp_path))
    if kind in DECODERS.split():
        assert_close(hf.AutoModel.from_pretrained(tmp_path, use_kernels=False)(IDS)[0], model.base_model(IDS)[0])


@pytest.mark.mostly_slow(every=4)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize(
    ("space", "bits"),
    [
        (Quantized(2, 32), 2),
        (Quantized(3), 3),
        *zip(map(sets.FloatGrid, ["nvfp4", "mxfp4", "fp8"]), [4, 4, 8], strict=True),
    ],
    ids=str,
)
def test_a_grid_survives_a_cast_and_is_stored_in_its_own_bits(space, bits, dtype, tmp_path):
    model = llama(hidden_size=64, tie_word_embeddings=True)
    fit(model, [torch.randint(50, (8, 32))], [(model.model.layers, space)])
    for parameter in model.parameters():
        parameter.data = parameter.data.to(dtype)
    project([([model.lm_head.weight], space)])
    assert not exported(model, tmp_path)
    assert_close(reopened(model, tmp_path).state_dict(), model.state_dict(), rtol=0, atol=0)
    codes = sum(t.nbytes for name, t in stored(tmp_path).items() if t.ndim == 2 and name.endswith(("packed", "weight")))
    assert 8 * codes == bits * sum(p.numel() for p in model.parameters() if p.ndim == 2)


@pytest.mark.slow
@pytest.mark.parametrize("space", [Quantized(4, 32), Quantized(4, symmetric=True), sets.FloatGrid("fp8")], ids=str)
@pytest.mark.parametrize("kind", ["mixtral", "qwen3_moe"])
def test_experts_are_packed(kind, space, tmp_path):
    model, inputs = architecture(kind)
    quantize(model, space)
    for stack in (p for p in model.parameters() if p.ndim == 3):
        stack.copy_(space.project(stack))
    assert not exported(model, tmp_path)
    assert sum("experts" in name and name.endswith("scale") for name in stored(tmp_path)) == 12
    assert_close(reopened(model, tmp_path)(**inputs)[0], model(**inputs)[0])


@pytest.mark.parametrize("other", [None, Quantized(8, 32), Quantized(4, 96, symmetric=True), Quantized(4)], ids=str)
def test_layers_that_vllm_fuses_share_a_scheme_if_they_have_the_same_bits(other, tmp_path):
    model = llama(hidden_size=192, num_hidden_layers=1)
    block = model.model.layers[0].mlp
    project([([block.up_proj.weight], Quantized(4, 96)), *[([block.gate_proj.weight], other)] * bool(other)])
    assert ("vLLM" in exported(model, tmp_path)) == (other is None or other.bits == 8)
    groups = json.loads((tmp_path / "config.json").read_text())["quantization_config"]["config_groups"].values()
    assert [own["weights"]["group_size"] for own in groups] == [32] * (1 + bool(other and other.bits == 8))


def narrowed(kind):
    """With a width for each block, fewer heads in one, thin factors, and a packed layer."""
    model = architecture(kind)[0] if kind != "gpt2" else transformer(kind).eval()
    fit(model, [IDS], channels(model, IDS, parameters=0.8))
    layers = [layer for layer in tp.nn.layers(model.base_model) if layer.weight.ndim == 2]
    fit(model, [IDS], [(layers[-1], sets.Rank(2))])
    return model, shrink(model, IDS, sparse=False)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.mostly_slow(every=3)
@pytest.mark.parametrize("kind", ["llama", "bert", "phi3", "gpt2", "opt"])
def test_the_default_keeps_the_widest_block_s_width(kind, tmp_path):
    model, smaller = narrowed(kind)
    assert "narrow=True" in exported(smaller, tmp_path)
    again = reopened(model, tmp_path)
    assert size(smaller) < size(again) <= size(model) - (kind in ("llama", "bert"))
    assert error(again(IDS)[0], model(IDS)[0]) < 1e-5


COLLEAGUE = """
import sys
sys.modules["torchprox"] = None
import torch, transformers as hf
for folder in sys.argv[1:]:
    ids, wanted, inner, count, has_head = torch.load(folder + ".pt")
    options = dict(trust_remote_code=True, use_kernels=False)
    model = (hf.AutoModelForCausalLM if has_head else hf.AutoModel).from_pretrained(folder, **options)
    assert sum(p.numel() for p in model.parameters()) == count, folder
    torch.testing.assert_close(model(ids)[0], wanted)
    torch.testing.assert_close(hf.AutoModel.from_pretrained(folder, **options)(ids)[0], inner)
"""


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_narrow_folder_opens_as_the_shrunk_model_without_torchprox(tmp_path):
    for kind in (kinds := ["llama", "bert", "phi3", "gpt2", "opt"]):
        smaller = narrowed(kind)[1]
        if kind == "llama":
            project([([smaller.lm_head.weight], Quantized(4, 32))])
        assert not exported(smaller, tmp_path / kind, narrow=True)
        wanted = smaller(IDS)[0], smaller.base_model(IDS)[0], size(smaller), kind != "bert"
        torch.save((IDS, *wanted), tmp_path / f"{kind}.pt")
    environment = os.environ | {"HF_MODULES_CACHE": str(tmp_path / "modules")}
    subprocess.run([sys.executable, "-c", COLLEAGUE, *kinds], check=True, cwd=tmp_path, env=environment)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_trainer_resumes_a_shrunk_model(tmp_path):
    def trained(checkpoint):
        torch.manual_seed(0)
        model, rows = narrowed("llama")[1], [{"input_ids": x, "labels": x} for x in torch.randint(50, (32, 8))]
        settings = hf.TrainingArguments(
            tmp_path, max_steps=4, save_steps=2, report_to=[], use_cpu=True, learning_rate=0.01
        )
        with torch.enable_grad():
            hf.Trainer(model, settings, train_dataset=rows).train(checkpoint)
        return model.state_dict()

    assert_close(trained(None), trained(tmp_path / "checkpoint-2"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_shrunk_model_of_diffusers_saves_a_folder_that_opens(tmp_path):
    unet = pytest.importorskip("diffusers").UNet2DModel
    blocks = {"down_block_types": ["DownBlock2D"], "up_block_types": ["UpBlock2D"], "block_out_channels": [16]}
    model, batch = unet(8, 3, 3, layers_per_block=1, norm_num_groups=4, **blocks).eval(), (torch.randn(8, 3, 8, 8), 7)
    fit(model, [batch], channels(model, batch, density=0.5))
    (smaller := shrink(model, batch)).save_pretrained(tmp_path)
    assert size(smaller) < size(model)
    assert_close(unet.from_pretrained(tmp_path).eval()(*batch).sample, smaller(*batch).sample)


def test_outputs_on_request_keep_their_shape_or_are_refused():
    config = hf.ResNetConfig(embedding_size=8, hidden_sizes=[8, 16], depths=[1, 1], layer_type="basic")
    model, x = hf.ResNetForImageClassification(config).eval(), torch.randn(2, 3, 32, 32)
    model.classifier[1].weight[:, 8:] = 0
    found, wanted = (own(x, output_hidden_states=True).hidden_states for own in (shrink(model, x), model))
    assert_close(found, wanted)
    (model := transformer("bert").eval()).encoder.layer[0].attention.output.dense.weight[:, :8] = 0
    with pytest.raises(ValueError, match="heads"):
        shrink(model, IDS)(IDS, output_attentions=True)


@contextmanager
def full_disk():
    handler, limits = signal.signal(signal.SIGXFSZ, signal.SIG_IGN), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4000, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_checkpoint_is_replaced_whole_or_not_at_all_and_never_through_a_link(tmp_path):
    blobs, folder, model = tmp_path / "blobs", tmp_path / "folder", llama()
    llama().save_pretrained(blobs, max_shard_size="20KB")
    (blobs / "tokenizer.json").write_text("{}")
    folder.mkdir()
    for name in (before := contents(blobs)):
        (folder / name).symlink_to(blobs / name)
    for write in (lambda: export(model, folder), lambda: save(model, folder / "config.json")):
        with full_disk(), pytest.raises(OSError):
            write()
    assert contents(folder) == before
    export(model, folder)
    assert contents(blobs) == before
    assert set(contents(folder)) == {"config.json", "generation_config.json", "model.safetensors", "tokenizer.json"}
    assert_close(reopened(model, folder)(IDS)[0], model(IDS)[0])


def test_save_leaves_a_pipe_a_pipe_and_sees_through_a_compiled_model(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        save(torch.compile(model := mlp(4, 4), backend="eager"), pipe)
        (tmp_path / "file").write_bytes(reader.read())
    assert stat.S_ISFIFO(pipe.stat().st_mode)
    assert_close(load(mlp(4, 4), tmp_path / "file").state_dict(), model.state_dict())


def test_ctrl_c_in_load_leaves_the_new_model(tmp_path):
    old, new, x = mlp(), mlp(), torch.randn(4, 16)
    new[0].weight[:9] = 0
    save(shrink(new, x), tmp_path / "file")
    old[2].register_load_state_dict_pre_hook(lambda m, *_: os.kill(os.getpid(), signal.SIGINT) if m is old[2] else None)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    with pytest.raises(KeyboardInterrupt):
        load(old, tmp_path / "file")
    signal.signal(signal.SIGINT, before)
    assert_close(old(x), new(x))
