"""Restoring images with a generator.

The mean PSNR in dB of `restore` with `priors.Generator` and its defaults, on the tasks and against the peer of
total variation's table. Compressed sensing has a Gaussian measurement for every eighth value.
The generators are E. Dupont's JointVAE decoders. That for Fashion-MNIST restores eight test images of
clothes, and also four grey photographs, which are unlike anything that it can draw. That for CelebA's faces restores
four colour photographs. No default was chosen on these images.
"""

from _common import load
from _peers import psnr, tuned_total_variation
from torch import nn

import torchprox as tp
from benchmarks._harness import duration, head, row
from benchmarks._imaging import celeba_decoder, fashion_decoder, photographs, tasks


def priors(options):
    """The names of the generator and the images, the generator, the length of its latent, and the clean images."""
    clothes = load(options.fashion, False)[0][100 : 100 + options.pick(8, 2)].to(options.device)
    clothes, grey = nn.functional.interpolate(clothes, 32, mode="bilinear"), photographs(options, 4, 32)
    yield "Fashion", "Clothes", fashion_decoder(options.data), 20, clothes
    if not options.quick:
        yield "Fashion", "Grey photographs", fashion_decoder(options.data), 20, grey.mean(1, keepdim=True)
        yield "CelebA", "Photographs", celeba_decoder(options.data), 42, photographs(options, 4, 64)


def run(options):
    yield head("Generator", "Images", "Task", "Ours", "Trust", "Tuned total variation", "Lead", "Time")
    for *labels, generator, size, clean in priors(options):
        prior = tp.priors.Generator(generator.to(options.device), size)
        for name, operator, y, noise in tasks(options, clean):
            result = tp.problems.restore(y, operator, prior, noise, shape=clean.shape)
            ours, peer = psnr(result.x, clean), psnr(tuned_total_variation(y, operator, clean), clean)
            figures = (f"{value:.2f}" for value in (ours, result.trust.mean(), peer, ours - peer))
            yield row(*labels, name, *figures, duration(result.seconds))
