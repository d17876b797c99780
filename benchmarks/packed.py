"""Packed layers.

Layers at 4 bits after `shrink`, beside the dense ones in the same dtype. Memory is that of the state. SmolLM2-135M has
all matrices of its blocks packed, keeps its tied embedding dense, and generates 32 tokens after a prompt of 8. The last
column is the same with torch's own int4 product, which `shrink` takes on a CPU with AVX-512, or if our kernels are
off.
"""

import torch
from compress import pretrained

import torchprox as tp
from benchmarks._harness import head, ratio, row, timed
from tests.compress.models import project


def memory(model):
    return sum({t.data_ptr(): t.nbytes for t in model.state_dict().values()}.values())


def layer_rows(options):
    for dtype, group in ((torch.bfloat16, 32), (torch.bfloat16, 128), (torch.float32, 128)):
        layer = torch.nn.Linear(*options.pick((8192, 2048), (256, 64)), bias=False, device=options.device).to(dtype)
        project([([layer.weight], tp.sets.Quantized(4, group))])
        packed = tp.compress.QuantizedLinear(layer)
        with tp.use_kernels(False):
            torchs = tp.compress.QuantizedLinear(layer)
        for count in (1, 16):
            x = torch.randn(count, layer.in_features).to(layer.weight)
            dense, ours, theirs = (timed(lambda: own(x), 30)[0] for own in (layer, packed, torchs))
            other = ratio(dense / theirs) if torchs.kernel == "torch" else ""
            name = f"2048 × 8192, {count} row{'s' * (count > 1)}"
            yield row(name, str(dtype)[6:], group, f"{memory(packed) / memory(layer):.1%}", ratio(dense / ours), other)


def model_rows(options):
    for dtype in (torch.bfloat16, torch.float32):
        model, blocks = pretrained("HuggingFaceTB/SmolLM2-135M", dtype)
        project([([layer.weight], tp.sets.Quantized(4, 64)) for layer in tp.nn.layers(blocks)])
        prompt = torch.arange(100, 108, device=options.device)[None]
        smaller = tp.compress.shrink(model.to(options.device), prompt)
        settings = {
            "max_new_tokens": 32,
            "min_new_tokens": 32,
            "do_sample": False,
            "use_cache": True,
            "pad_token_id": 0,
        }
        dense, ours = (
            32 / timed(lambda: own.generate(prompt, **settings), 3, budget=20)[0] for own in (model, smaller)
        )
        speed = f"{ratio(ours / dense)}: {ours:.1f} tokens a second, from {dense:.1f}"
        yield row("SmolLM2-135M", str(dtype)[6:], 64, f"{memory(smaller) / memory(model):.1%}", speed, "")


@torch.no_grad()
def run(options):
    yield head("Layer or model", "dtype", "Group", "Memory", "Speed-up", "With torch's product")
    yield from layer_rows(options)
    if not options.quick:
        yield from model_rows(options)
