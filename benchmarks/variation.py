"""Restoring images with total variation.

The mean PSNR in dB of `restore` with its defaults, on four of Kodak's photographs at 64 × 64 that no default was chosen
on. The noise is 0.02 under a blur and 0.01 in the tasks after that, and compressed sensing has a Gaussian measurement
for every eighth value. The peer is colour-coupled total variation, by Chambolle and Pock's method, at the weight that
is best for the clean images. The last rows time `primal_dual` on a grey 256 × 256 image, with a blur of 2 pixels, a
weight of 0.002 and a box, until it has the objective that the same peer has after that many steps.
"""

import torch
from _peers import psnr, total_variation, tuned_total_variation

import torchprox as tp
from benchmarks._harness import duration, head, ratio, row, timed
from benchmarks._imaging import photographs, tasks


def quality(options):
    colour = photographs(options, options.pick(4, 1), options.pick(64, 16))
    for label, clean in (("Colour", colour), ("Grey", colour.mean(1, keepdim=True))):
        for name, operator, y, noise in tasks(options, clean):
            given, blind = (tp.problems.restore(y, operator, noise=own, shape=clean.shape) for own in (noise, None))
            ours, estimated, peer = (
                psnr(x, clean) for x in (given.x, blind.x, tuned_total_variation(y, operator, clean))
            )
            figures = (f"{value:.2f}" for value in (ours, estimated, peer, ours - peer))
            yield row(label, name, *figures, duration(given.seconds))


def speed(options):
    clean = (3 * photographs(options, 1, options.pick(256, 16))[:, :1] - 1).clamp(0, 1)
    blur, penalty = tp.nn.Blur(2.0), tp.penalties.TotalVariation2d(0.002)
    y = blur(clean) + 0.02 * torch.randn_like(clean)
    misfit = tp.losses.LeastSquares(blur, y)
    for steps in (100, 400):
        theirs, x = timed(lambda: total_variation(y, blur, 0.002, clean, steps), 3)
        goal = float(misfit(x) + penalty(x))

        def ours():
            prior = penalty + tp.sets.Box(0, 1)
            return tp.solvers.primal_dual(misfit, prior, 0 * y, tol=0, callback=lambda r: r.objective <= goal)

        seconds = timed(ours, 3)[0]
        yield row("Time", f"{steps} steps", duration(seconds), "", duration(theirs), ratio(theirs / seconds), "")


def run(options):
    yield head("Images", "Task", "Ours", "Noise not given", "Tuned peer", "Lead", "Time")
    yield from quality(options)
    yield from speed(options)
