"""Restoring images with a denoiser.

The PSNR in dB and the SSIM of `restore` with FFDNet (Zhang, Zuo and Zhang) and the defaults, on the photograph and the
tasks of total variation's table. "One call" is the network on y itself. The other peer is deepinv's DPIR (Zhang et al.,
2021) with its 8 evaluations, or with as many as ours if those are more. It starts from a grey image, which fills holes
better than its own start does. Its time is that of the network's calls alone, as if its data steps cost nothing.
"""

from _peers import psnr

import torchprox as tp
from benchmarks._deepinv_peers import dpir
from benchmarks._harness import duration, head, row, timed
from benchmarks._imaging import ffdnet, scores, tasks, whole_photograph


def run(options):
    yield head("Task", "Ours", "Evaluations", "One call", "DPIR", "Lead", "Our time", "DPIR's time")
    clean, call = whole_photograph(options), ffdnet(options)
    once = timed(lambda: call(clean, 0.1), 3)[0]
    tp.problems.restore(clean[..., :128, :128], tp.nn.Blur(1.0), noise=0.01)  # loads the kernels
    for name, operator, y, noise in tasks(options, clean):
        result = tp.problems.restore(y, operator, tp.priors.Denoiser(call), noise, shape=clean.shape)
        peer = dpir(call, y, operator, clean, noise, calls := max(result.evaluations, 8))
        plain = scores(call(y, noise).clamp(0, 1), clean) if y.shape == clean.shape else ""
        cells = scores(result.x, clean), result.evaluations, plain, scores(peer, clean)
        lead = psnr(result.x, clean) - psnr(peer, clean)
        yield row(name, *cells, f"{lead:.2f}", duration(result.seconds), duration(calls * once))
