"""Corrupted pixels, where the generator can draw the image.

The last case of the generative benchmark, on 64 clean images from the DCGAN's own range. On real digits most of the
error is that of the generator, which no misfit removes.
"""

import dcgan
import torch

from benchmarks._harness import head
from benchmarks.generative import on_digits


def run(options):
    (count, passes), generator = options.pick((64, 500), (4, 10)), dcgan.pretrained(options.device)
    clean = generator(torch.randn(count, dcgan.LATENT, device=options.device))
    y = torch.where(torch.rand_like(clean) < 0.1, torch.rand_like(clean).round(), clean)
    yield head("In range", "Method", "Mean misfit", "Error", "Time in the generator")
    yield from on_digits(
        "10% corrupted, ℓ1", generator, clean, y, None, "l1", {"Adam on ℓ2": (torch.optim.Adam, 2)}, passes
    )
