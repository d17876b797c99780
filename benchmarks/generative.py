"""Restoring images with a generative prior.

The mean PSNR in dB of 16 real images that no generator was trained on, and that no default was chosen on. The decoder
is E. Dupont's JointVAE for Fashion-MNIST, at 32 × 32, and the DCGAN for digits is that of the examples. We run with
`layers="auto"` and the true `noise`, and otherwise the defaults. Both peers are tuned on the clean images of each row:
the weight of isotropic total variation, and for Adam on z, with 4 restarts and 500 steps, the rate and the weight of
‖z‖².
"""

import itertools

import dcgan
import torch
from _common import load
from _peers import descend, psnr, tuned_total_variation
from torch import nn

import torchprox as tp
from benchmarks._harness import duration, head, row


def decoder(path):
    hidden = nn.Sequential(nn.Linear(20, 256), nn.ReLU(), nn.Linear(256, 1024), nn.ReLU())
    first, second, last = (nn.ConvTranspose2d(*sizes, 4, 2, 1) for sizes in ((64, 32), (32, 32), (32, 1)))
    image = nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), last, nn.Sigmoid())
    nn.ModuleDict({"latent_to_features": hidden, "features_to_img": image}).load_state_dict(torch.load(path))
    network = nn.Sequential(hidden, nn.Unflatten(1, (64, 4, 4)), image)
    return network.to(memory_format=torch.channels_last).eval().requires_grad_(False)


def priors(options, first=100):
    """The name, the generator, the length of its latent, and clean images."""
    chosen = slice(first, first + options.pick(16, 2))
    clothes = nn.functional.interpolate(load(options.fashion, False)[0][chosen], 32, mode="bilinear")
    yield "Decoder", decoder(options.data / "generators" / "fashion_decoder.pt"), 20, clothes
    yield "DCGAN", dcgan.pretrained(), dcgan.LATENT, dcgan.digits(options.data / "mnist")[1][0][chosen]


def tasks(clean):
    """The name, the operator, the measurements and the standard deviation of their noise."""
    yield "Uniform noise of ±0.3", nn.Identity(), clean + 0.6 * torch.rand_like(clean) - 0.3, 0.3 / 3**0.5
    for name, operator, noise in (
        ("Gaussian noise of 0.2", nn.Identity(), 0.2),
        ("30% of the pixels", tp.nn.Inpaint(torch.rand(clean.shape[1:]) < 0.3), 0.0),
        ("Blur of 1.5 pixels, noise of 0.02", tp.nn.Blur(1.5), 0.02),
        ("A quarter of the resolution", tp.nn.Downsample(4), 0.0),
        ("200 Gaussian measurements", tp.nn.CompressedSensing(200, clean.shape[1:]), 0.0),
    ):
        yield name, operator, (y := operator(clean)) + noise * torch.randn_like(y), noise


def run(options):
    yield head("Generator", "Task", "Ours", '`norm="linf"`', "Time", "Status", "Total variation", "Adam on z", "Lead")
    for label, generator, size, clean in priors(options):
        generator, clean = generator.to(options.device), clean.to(options.device)
        for name, operator, y, noise in list(tasks(clean))[: options.pick(None, 1)]:

            def ours(norm):
                return tp.problems.generative_inverse(generator, y, size, operator, norm, layers="auto", noise=noise)

            result, starts = ours("l2"), torch.randn(4, len(y), size, device=y.device)
            settings = list(itertools.product((0.03, 0.2), (0.0, 0.003, 0.05)))[: options.pick(None, 1)]
            adam = max(psnr(descend(generator, y, starts, rate, operator, weight), clean) for rate, weight in settings)
            mine, variation = psnr(result.x, clean), psnr(tuned_total_variation(y, operator, clean), clean)
            bounded = f"{psnr(ours('linf').x, clean):.1f}" if "Uniform" in name else ""
            figures = (f"{v:.1f}" for v in (variation, adam, mine - max(variation, adam)))
            yield row(label, name, f"{mine:.1f}", bounded, duration(result.seconds), result.status, *figures)
