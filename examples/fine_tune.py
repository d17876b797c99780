"""Fine-tune a language model from the hub to a sparsity budget. It takes some minutes on a CPU."""

import argparse
from pathlib import Path
from pydoc_data.topics import topics

import torch
from compress import perplexity, pretrained, windows

import torchprox as tp


def trainable(name):
    """The model and its blocks. The embeddings are frozen, and eval mode keeps dropout off."""
    model, blocks = pretrained(name)
    for module in model.modules():
        if isinstance(module, torch.nn.Embedding):
            module.requires_grad_(False)
    return model, blocks


def fine_tune(model, optimizer, batches, loss):
    """An ordinary loop, with cosine decay, bfloat16 autocast and clipping."""
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, len(batches))
    for batch in batches:
        optimizer.zero_grad()
        with torch.autocast(next(model.parameters()).device.type, torch.bfloat16):
            value = loss(model, batch)
        value.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        scheduler.step()


def next_token_loss(model, ids):
    return model(ids, labels=ids).loss


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="distilbert/distilgpt2")
    parser.add_argument("--text", type=Path, help="a file of text; by default Python's reference manual")
    parser.add_argument("--density", type=float, default=0.3, help="the share of the blocks' weights to keep")
    parser.add_argument("--steps", type=int, default=50, help="of 4 × 128 tokens")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--out", type=Path, default="out/fine_tuned")
    args = parser.parse_args()

    text = args.text.read_text() if args.text else "\n".join(topics.values())
    ids = windows(args.model, text, 128).to(args.device)
    batches, held_out = ids[:-16].split(4)[: args.steps], ids[-16:]
    model, blocks = trainable(args.model)
    before = perplexity(model.to(args.device), held_out)

    inner = torch.optim.AdamW([(name, p) for name, p in model.named_parameters() if p.requires_grad], 2e-4)
    optimizer = tp.optim.ProximalDistance(inner, [(blocks, tp.sets.Sparse(density=args.density))], len(batches))
    fine_tune(model, optimizer, batches, next_token_loss)

    print(optimizer.report(quick=True))
    print(f"held-out perplexity {perplexity(model, held_out):.1f}, from {before:.1f}")
    model.save_pretrained(args.out)
    print(f"wrote {args.out}, which transformers opens as it is")
