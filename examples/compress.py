"""From a language model on the hub to a small file: 2:4 sparsity and 4 bits, without training. It takes minutes."""

import argparse
from pathlib import Path
from pydoc_data.topics import topics

import torch
import transformers

import torchprox as tp


def windows(name, text, length=256):
    ids = transformers.AutoTokenizer.from_pretrained(name)(text, verbose=False).input_ids
    return torch.tensor(ids[: len(ids) // length * length]).view(-1, length)


def pretrained(name):
    """The model, and its blocks."""
    model = transformers.AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32).eval()
    model.config.use_cache = False
    return model, next(module for module in model.modules() if isinstance(module, torch.nn.ModuleList))


@torch.no_grad()
def perplexity(model, ids):
    return float(torch.stack([model(row[None], labels=row[None]).loss for row in ids]).mean().exp())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="distilbert/distilgpt2")
    parser.add_argument("--text", type=Path, help="a file of text; by default Python's reference manual")
    parser.add_argument("--windows", type=int, default=32, help="of 256 tokens, to calibrate on")
    parser.add_argument("--device", help="where to compute; the model stays on the CPU")
    parser.add_argument("--out", type=Path, default="out/model.safetensors")
    args = parser.parse_args()
    ids = windows(args.model, args.text.read_text() if args.text else "\n".join(topics.values()))
    model, blocks = pretrained(args.model)
    before, spaces = perplexity(model, ids[-8:]), [tp.sets.NM(2, 4), tp.compress.Quantized(4)]
    print(tp.compress.one_shot(model, ids[:-8][: args.windows].split(4), [(blocks, spaces)], device=args.device))
    args.out.parent.mkdir(parents=True, exist_ok=True)
    tp.compress.save(model, args.out)
    loaded = tp.compress.load(pretrained(args.model)[0], args.out)
    print(f"held-out perplexity {perplexity(loaded, ids[-8:]):.1f}, from {before:.1f}")
    print(f"wrote {args.out}: {args.out.stat().st_size / 1e6:.0f} MB, from {4 * model.num_parameters() / 1e6:.0f} MB")
