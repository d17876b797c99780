"""Bytes and launches of a step.

What `ProximalDistance` adds to its inner optimizer's step, on the code that a GPU runs, as the mean over a run of 100
steps. An operation of torch counts as one launch that reads its inputs and writes its outputs once. A fused pass counts
as the kernels that torch's compiler writes for an H100. The model has the 112 block matrices of Llama 3.2 1B, with
each side cut to 1/16, since the counts for each weight do not depend on the size. Only histograms keep theirs, which
overstates the bytes of a mask. Fused Adam moves 28 bytes a weight in float32.
"""

import torch

import torchprox as tp
from benchmarks._harness import head, row
from benchmarks._traffic import Traffic

BLOCKS, WIDTH, KEYS, WIDE = 16, 128, 32, 512
BLOCK = [(WIDTH, WIDTH), (KEYS, WIDTH), (KEYS, WIDTH), (WIDTH, WIDTH), (WIDE, WIDTH), (WIDE, WIDTH), (WIDTH, WIDE)]
SPARSE = tp.sets.Sparse(density=0.1)
CASES = {
    "10% kept": (SPARSE, "latent"),
    "2:4": (tp.sets.NM(), "latent"),
    "4 bits": (tp.sets.Quantized(4), "latent"),
    "10% kept, by a mask": (SPARSE, "mask"),
}


def counted(shapes, space, method, fused, dtype=torch.float32, steps=100):
    """The bytes for each weight and the launches, of the mean step."""
    weights = [(0.02 * torch.randn(shape)).to(dtype).requires_grad_() for shape in shapes]
    inner = torch.optim.Adam(weights, 1e-3, fused=True)
    optimizer = tp.optim.ProximalDistance(inner, [(weights, space)], steps, method=method, fused=fused)
    traffic = Traffic()
    for w in weights:
        w.grad = torch.randn_like(w)
    for _ in range(steps):
        with traffic.counting(optimizer):
            optimizer.step()
    return traffic.bytes / steps / sum(w.numel() for w in weights), traffic.launches / steps


def run(options):
    yield head("Budget", "Step", "Bytes a weight", "Launches", "For each tensor")
    shapes = BLOCK * options.pick(BLOCKS, 1)
    steps = {"fused": (True, torch.float32), "plain": (False, torch.float32)}
    steps |= {"fused, bfloat16": (True, torch.bfloat16), "plain, bfloat16": (False, torch.bfloat16)}
    for name, case in CASES.items():
        for step, settings in steps.items():
            moved, launches = counted(shapes, *case, *settings, options.pick(100, 20))
            yield row(name, step, f"{moved:.0f}", f"{launches:.0f}", f"{launches / len(shapes):.1f}")
