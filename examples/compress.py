"""From a language model on the hub to a folder that transformers opens alone: 4 bits, without training.

It takes about ten minutes on a CPU, and needs the extra `compress`.
"""

import argparse
from pathlib import Path
from pydoc_data.topics import topics

import torch
import transformers

import torchprox as tp


def windows(name, text, length=256):
    ids = transformers.AutoTokenizer.from_pretrained(name)(text, verbose=False).input_ids
    return torch.tensor(ids[: len(ids) // length * length]).view(-1, length)


def pretrained(name, dtype=torch.float32):
    """The model, and its blocks."""
    model = transformers.AutoModelForCausalLM.from_pretrained(name, dtype=dtype).eval()
    model.config.use_cache = False
    return model, next(module for module in model.modules() if isinstance(module, torch.nn.ModuleList))


@torch.no_grad()
def perplexity(model, ids):
    return float(torch.stack([model(row[None], labels=row[None]).loss for row in ids]).mean().exp())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M")
    parser.add_argument("--bits", type=int, default=4)
    parser.add_argument("--text", type=Path, help="a file of text; by default Python's reference manual")
    parser.add_argument("--windows", type=int, default=32, help="of 256 tokens, to calibrate on")
    parser.add_argument("--device", help="where to compute; the model stays on the CPU")
    parser.add_argument("--dtype", choices=["float32", "bfloat16"], default="float32", help="bfloat16 suits a GPU")
    parser.add_argument("--out", type=Path, default="out/quantized")
    args = parser.parse_args()
    ids = windows(args.model, args.text.read_text() if args.text else "\n".join(topics.values()))
    calibration, held_out = ids[:-8][: args.windows], ids[-8:]
    model, blocks = pretrained(args.model, getattr(torch, args.dtype))
    before = perplexity(model, held_out)

    constraints = [(blocks, tp.sets.Quantized(args.bits, group=32))]
    print(tp.compress.one_shot(model, calibration.split(4), constraints, device=args.device))
    model.config.use_cache = True
    tp.compress.export(model, args.out)
    transformers.AutoTokenizer.from_pretrained(args.model).save_pretrained(args.out)

    # From here on, nothing needs torchprox.
    shipped = transformers.AutoModelForCausalLM.from_pretrained(args.out)
    tokenizer = transformers.AutoTokenizer.from_pretrained(args.out)
    prompt = tokenizer("The capital of France is", return_tensors="pt")
    print(tokenizer.decode(shipped.generate(**prompt, max_new_tokens=20, do_sample=False)[0]))
    print(f"held-out perplexity {perplexity(shipped, held_out):.1f}, from {before:.1f}")
    size = sum(path.stat().st_size for path in args.out.glob("*.safetensors"))
    print(f"wrote {args.out}: {size / 1e6:.0f} MB, from {sum(p.nbytes for p in model.parameters()) / 1e6:.0f} MB")
