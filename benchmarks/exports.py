"""What an export keeps.

all-MiniLM-L6-v2 after `one_shot` and `shrink`, and the same after `export` and `from_pretrained`. The speed is that on
16 × 64 tokens over the dense model's, and the size is that of the weights' file. The low rank is 64, on the
feed-forward layers.
"""

import copy
import tempfile
import warnings
from pathlib import Path

import torch
import transformers
from compress import windows

import torchprox as tp
from benchmarks._harness import head, ratio, row, timed

MODEL = "sentence-transformers/all-MiniLM-L6-v2"


def budgets(batch):
    yield "Half of the multiplications", lambda own: tp.compress.channels(own, batch, flops=0.5, multiple=16)
    yield "Low rank", lambda own: [(tp.nn.layers(own.encoder, exclude="*.attention"), tp.sets.Rank(64))]


@torch.no_grad()
def run(options):
    yield head("Budget", "After `shrink`", "Exported", "Size", "With `narrow=True`", "Size")
    dense = transformers.AutoModel.from_pretrained(MODEL).eval()
    batches = windows(MODEL, (options.data / "wikitext" / "valid.txt").read_text()[:50_000], 64).split(16)[
        : options.pick(8, 1)
    ]
    for name, pairs in budgets(batches[0]):
        tp.compress.one_shot(model := copy.deepcopy(dense), batches, pairs(model), progress=False)
        models, sizes = [dense, tp.compress.shrink(model, batches[0])], []
        for narrow in (False, True):
            with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
                tp.compress.export(models[1], folder, narrow=narrow)
                models.append(transformers.AutoModel.from_pretrained(folder, trust_remote_code=narrow))
                sizes.append(f"{(Path(folder) / 'model.safetensors').stat().st_size / 1e6:.0f} MB")
        times = (
            torch.tensor([[timed(lambda: own(batches[0]), 1)[0] for own in models] for _ in range(9)]).median(0).values
        )
        shrunk, plain, narrow = (ratio(float(times[0] / own)) for own in times[1:])
        yield row(name, shrunk, plain, sizes[0], narrow, sizes[1])
