"""Restoring images with total variation.

The PSNR in dB and the SSIM of `restore` with its defaults, on Kodak's photograph 19, whole and in colour. No default
was chosen on it. The noise is 0.02 under a blur and 0.01 in the tasks after that. The peer is our own writing of
colour-coupled total variation by Chambolle and Pock's method, at the weight that is best for the clean image. Its time
is that of one solve, without the search for that weight.
"""

from _peers import psnr, total_variation, tuned_total_variation

import torchprox as tp
from benchmarks._harness import duration, head, row, timed
from benchmarks._imaging import scores, tasks, whole_photograph


def run(options):
    yield head("Task", "Ours", "Noise not given", "Tuned peer", "Lead", "Our time", "Its time")
    clean = whole_photograph(options)
    tp.problems.restore(clean[..., :128, :128], tp.nn.Blur(1.0), noise=0.01)  # loads the kernels
    for name, operator, y, noise in tasks(options, clean):
        given, blind = (tp.problems.restore(y, operator, noise=own, shape=clean.shape) for own in (noise, None))
        peer, theirs = (
            tuned_total_variation(y, operator, clean),
            timed(lambda: total_variation(y, operator, 0.01, clean), 1, False)[0],
        )
        cells, lead = (scores(x, clean) for x in (given.x, blind.x, peer)), psnr(given.x, clean) - psnr(peer, clean)
        yield row(name, *cells, f"{lead:.2f}", duration(given.seconds), duration(theirs))
