"""Restoring images with a diffusion model.

The mean PSNR in dB of `restore` with `google/ddpm-cifar10-32` and the defaults, on four test images of CIFAR-10 that no
default was chosen on. The tasks are those above. The peers are deepinv's DPIR, DiffPIR and DPS with their own settings
and 30 evaluations of the same model. We take 30 too, and fewer to denoise. "Covered" is the share of the true values
that lie within two standard deviations of the mean of 6 `samples`, for two of the images. Exact Gaussian draws would
cover 88% with so few.
"""

from _peers import psnr
from diffusers import DDPMScheduler, UNet2DModel

import torchprox as tp
from benchmarks._deepinv_peers import diffpir, dpir, dps
from benchmarks._harness import head, row
from benchmarks._imaging import THUMBNAILS, pictures, tasks

MODEL = "google/ddpm-cifar10-32"
SAMPLED = "Blur of 1.5 pixels", "30% of the pixels"


def coverage(y, operator, prior, noise, clean):
    samples = tp.problems.restore(y, operator, prior, noise, shape=clean.shape, samples=6).samples
    return float(((samples.mean(0) - clean).abs() <= 2 * samples.std(0)).float().mean())


def run(options):
    yield head("Task", "Ours", "DPIR", "DiffPIR", "DPS", "Lead", "Covered")
    unet = UNet2DModel.from_pretrained(MODEL).to(options.device).eval().requires_grad_(False)
    prior = tp.priors.Diffusion(unet, DDPMScheduler.from_pretrained(MODEL), evaluations=options.pick(30, 3))
    clean = pictures(options, "cifar10", THUMBNAILS)[: options.pick(4, 1)]
    for name, operator, y, noise in tasks(options, clean):
        ours = psnr(tp.problems.restore(y, operator, prior, noise, shape=clean.shape).x, clean)
        peers = [
            psnr(peer(prior, y, operator, clean, noise, prior.evaluations), clean) for peer in (dpir, diffpir, dps)
        ]
        covered = f"{coverage(y[:2], operator, prior, noise, clean[:2]):.0%}" if name in SAMPLED else ""
        yield row(name, *(f"{value:.2f}" for value in (ours, *peers, ours - max(peers))), covered)
