"""Train a small GPT by Muon and AdamW together, with each matrix on a sphere or in a spectral ball."""

import argparse
from pathlib import Path
from pydoc_data.topics import topics

import torch
from torch import nn
from tqdm.auto import tqdm

import torchprox as tp

WIDTH, LENGTH, BATCH = 128, 64, 16


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.qkv, self.out = nn.Linear(WIDTH, 3 * WIDTH, bias=False), nn.Linear(WIDTH, WIDTH, bias=False)
        self.up, self.down = nn.Linear(WIDTH, 4 * WIDTH, bias=False), nn.Linear(4 * WIDTH, WIDTH, bias=False)
        self.first, self.second = nn.LayerNorm(WIDTH), nn.LayerNorm(WIDTH)

    def forward(self, x):
        q, k, v = self.qkv(self.first(x)).unflatten(2, (3, 4, -1)).permute(2, 0, 3, 1, 4)
        mixed = nn.functional.scaled_dot_product_attention(q, k, v, is_causal=True)
        x = x + self.out(mixed.transpose(1, 2).flatten(2))
        return x + self.down(nn.functional.gelu(self.up(self.second(x))))


class GPT(nn.Module):
    """It reads bytes, and returns its loss on each next one."""

    def __init__(self):
        super().__init__()
        self.tokens, self.places = nn.Embedding(256, WIDTH), nn.Embedding(LENGTH, WIDTH)
        self.blocks = nn.Sequential(Block(), Block())
        self.head = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 256))

    def forward(self, rows):
        logits = self.head(self.blocks(self.tokens(rows[:, :-1]) + self.places.weight))
        return nn.functional.cross_entropy(logits.flatten(0, 1), rows[:, 1:].flatten())


def rows_of(text):
    return torch.tensor(list(text.encode())).unfold(0, LENGTH + 1, LENGTH)


def inner_optimizers(model, rate=0.02):
    matrices = {f"blocks.{name}": p for name, p in model.blocks.named_parameters() if p.ndim == 2}
    others = [(name, p) for name, p in model.named_parameters() if name not in matrices]
    return [torch.optim.Muon(list(matrices.items()), rate, weight_decay=0.0), torch.optim.AdamW(others, 3e-3)]


def constraints(model, kind):
    """A sphere keeps the norm that each matrix starts with."""
    layers = tp.nn.layers(model.blocks)
    if kind == "sphere":
        return [(layer, tp.sets.Sphere(float(layer.weight.detach().norm()))) for layer in layers]
    return [(layer, tp.sets.SpectralBall(2.0)) for layer in layers]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--set", choices=["sphere", "spectral"], default="sphere")
    parser.add_argument("--text", type=Path, help="a file of text; by default Python's reference manual")
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    torch.manual_seed(0)
    rows = rows_of(args.text.read_text() if args.text else "\n".join(topics.values())).to(args.device)
    model, (training, held_out) = GPT().to(args.device), (rows[:-256], rows[-256:])

    optimizer = tp.optim.ProximalDistance(inner_optimizers(model), constraints(model, args.set), args.steps)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)
    for batch in tqdm(torch.randint(len(training), (args.steps, BATCH)), leave=False):
        optimizer.zero_grad()
        model(training[batch]).backward()
        optimizer.step()
        scheduler.step()

    print(optimizer.report())
    print(f"held-out loss {model(held_out).item():.3f}")
