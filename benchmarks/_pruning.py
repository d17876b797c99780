"""Magnitude pruning, Feather and ELSA, the peers of the training benchmarks. Each hooks into an optimizer's step."""

import math
from itertools import count

import numpy as np
import torch


def prune_gradually(optimizer, weights, density, steps, cubic=True, span=0.7):
    """Drop the smallest weights globally, every 10 steps or 15 times a run, over the share `span` of the steps."""
    masks, counter = [], count(1)
    end, every = round(span * steps), max(min(10, steps // 15), 1)

    @torch.no_grad()
    def after_step(*_):
        if (step := next(counter)) <= end and (step % every == 0 or step == end):
            share = density + (1 - density) * (1 - step / end) ** 3 if cubic else density ** (step / end)
            sizes = torch.cat([w.abs().flatten() for w in weights])
            kept = torch.zeros_like(sizes)
            kept[sizes.topk(round(share * len(sizes)), sorted=False).indices] = 1
            masks[:] = kept.split([w.numel() for w in weights])
        for w, mask in zip(weights, masks, strict=False):
            w.mul_(mask.view_as(w))

    optimizer.register_step_post_hook(after_step)


def global_thresholds(density):
    """For `feather`: one threshold for all weights, under a budget that falls as a cubic."""

    def thresholds(copies, progress):
        sizes = torch.cat([z.abs().flatten() for z in copies])
        dropped = len(sizes) - round(len(sizes) * (density + (1 - density) * (1 - progress) ** 3))
        if not dropped:
            return [0.0] * len(copies)
        if sizes.is_cpu:  # several times quicker than kthvalue
            return [float(np.partition(sizes.numpy(), dropped - 1)[dropped - 1])] * len(copies)
        return [sizes.kthvalue(dropped).values] * len(copies)

    return thresholds


def two_of_four_thresholds(copies, progress):
    """For `feather`: a threshold for each four entries of a row, which rises as a cubic to their third largest."""
    found = []
    for z in copies:
        a, b, c, d = z.abs().view(-1, 4).unbind(1)
        third = torch.minimum(torch.maximum(a.minimum(b), c.minimum(d)), torch.minimum(a.maximum(b), c.maximum(d)))
        found.append((third * (1 - (1 - progress) ** 3)).repeat_interleave(4).view_as(z))
    return found


def feather(optimizer, weights, thresholds, steps, power=3.0, pruned_gradient=0.5, span=0.5):
    """Glentis Georgoulakis, Retsinas and Maragos, "Feather: an elegant solution to effective DNN sparsification".

    The optimizer moves a dense copy z, and the model has z (1 − (T/|z|)^power)₊^(1/power). The gradient goes straight
    through, scaled down for pruned weights. The budget reaches its size after the share `span` of the steps.
    """
    copies, counter = [w.detach().clone() for w in weights], count(1)

    @torch.no_grad()
    def before_step(*_):
        for w, z in zip(weights, copies, strict=True):
            w.grad.mul_(w.sign().abs_().mul_(1 - pruned_gradient).add_(pruned_gradient))
            w.copy_(z)

    @torch.no_grad()
    def after_step(*_):
        cuts = thresholds(weights, min(next(counter) / (span * steps), 1.0))
        for w, z, cut in zip(weights, copies, cuts, strict=True):
            z.copy_(w)
            rest = 1 - (cut / z.abs().clamp(min=1e-12)).clamp(max=1) ** power
            w.mul_((rest.clamp(min=1e-12).log() / power).exp() * rest.sign())

    optimizer.register_step_pre_hook(before_step)
    optimizer.register_step_post_hook(after_step)


def elsa(optimizer, weights, density, steps, penalty, rising, interval=32):
    """ELSA (2025): ADMM around Adam. The gradient gains λ(w − z + u), and the model is z at the end.

    At each interval z becomes the projection of w + u in the metric of Adam's second moment, and u gains w − z. λ is
    `penalty`, or with `rising` it grows to that on a cosine.
    """

    def projected(points):
        scores = [p.square() * optimizer.state[w].get("exp_avg_sq", 1.0) for p, w in zip(points, weights, strict=True)]
        flat = torch.cat([score.flatten() for score in scores])
        kept = torch.zeros_like(flat)
        kept[flat.topk(round(density * len(flat)), sorted=False).indices] = 1
        return [p * mask.view_as(p) for p, mask in zip(points, kept.split([p.numel() for p in points]), strict=True)]

    sparse, duals, done = projected([w.detach() for w in weights]), [torch.zeros_like(w) for w in weights], [0]

    @torch.no_grad()
    def before_step(*_):
        strength = penalty * ((1 - math.cos(math.pi * done[0] / steps)) / 2 if rising else 1)
        for w, z, u in zip(weights, sparse, duals, strict=True):
            w.grad.add_(w - z + u, alpha=strength)

    @torch.no_grad()
    def after_step(*_):
        done[0] += 1
        if done[0] % interval == 0:
            sparse[:] = projected([w + u for w, u in zip(weights, duals, strict=True)])
            for w, z, u in zip(weights, sparse, duals, strict=True):
                u += w - z
        if done[0] == steps:  # the weights themselves have had the last steps, so they keep their values on z's support
            for w, z in zip(weights, sparse, strict=True):
                w.mul_(z != 0)

    optimizer.register_step_pre_hook(before_step)
    optimizer.register_step_post_hook(after_step)
