"""Restoring images with a denoiser.

The mean PSNR in dB of `restore` with FFDNet (Zhang, Zuo and Zhang) and the defaults, on the photographs and the tasks
of total variation's table. The peer is deepinv's DPIR (Zhang et al., 2021) with as many evaluations of the same
network. It starts from a grey image, which fills holes better than its own start does.
"""

from _peers import psnr

import torchprox as tp
from benchmarks._deepinv_peers import dpir
from benchmarks._harness import duration, head, row
from benchmarks._imaging import ffdnet, photographs, tasks


def run(options):
    yield head("Images", "Task", "Ours", "Evaluations", "DPIR", "Lead", "Time")
    colour = photographs(options, options.pick(4, 1), options.pick(64, 16))
    for label, clean in (("Colour", colour), ("Grey", colour.mean(1, keepdim=True))):
        call = ffdnet(options, label.lower())
        for name, operator, y, noise in tasks(options, clean):
            result = tp.problems.restore(y, operator, tp.priors.Denoiser(call), noise, shape=clean.shape)
            ours, peer = psnr(result.x, clean), psnr(dpir(call, y, operator, clean, noise, result.evaluations), clean)
            figures = f"{ours:.2f}", result.evaluations, f"{peer:.2f}", f"{ours - peer:.2f}"
            yield row(label, name, *figures, duration(result.seconds))
