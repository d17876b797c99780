"""What compression saves.

Times are of a forward pass in eval mode, before and after `shrink`. ResNet-18 keeps half of every group of channels,
and takes 8 images of 224 × 224. The MLP has three layers of 2048 × 2048 and takes 64 rows. Sizes are those of the file
from `save` before shrinking, or after it for channels and ranks, beside the float32 state.
"""

import tempfile
from pathlib import Path

import torch
import torchvision

import torchprox as tp
from benchmarks._harness import head, ratio, row, timed
from tests.compress.models import mlp, project


@torch.no_grad()
def measured(name, model, x, pairs, shrunk=False):
    project(pairs)
    smaller = tp.compress.shrink(model.eval(), x)
    with tempfile.TemporaryDirectory() as folder:
        tp.compress.save(smaller if shrunk else model, path := Path(folder, "file"))
        share = path.stat().st_size / sum(t.nbytes for t in model.state_dict().values())
    return row(name, ratio(timed(lambda: model(x))[0] / timed(lambda: smaller(x))[0]), f"{share:.1%}")


def run(options):
    yield head("Model", "Speed-up", "File")
    model, x = torchvision.models.resnet18(), torch.randn(8, 3, *[options.pick(224, 32)] * 2)
    yield measured("ResNet-18, half of its channels", model, x, tp.compress.channels(model, x[:1], 0.5), True)
    spaces = {"2%": tp.sets.Sparse(density=0.02), "2:4": tp.sets.NM(2, 4), "4 bits": tp.compress.Quantized(4)}
    for name, space in (spaces | {"rank 64": tp.sets.Rank(64)}).items():
        model = mlp(*[width := options.pick(2048, 256)] * 4)
        pairs = [([layer.weight], space) for layer in model[::2]]
        yield measured(f"MLP, {name}", model, torch.randn(64, width), pairs, "rank" in name)
