"""Magnitude pruning, the peer of the training benchmarks. Each function hooks into an optimizer's step."""

from itertools import count

import torch


def prune_gradually(optimizer, weights, density, steps, cubic=True):
    """Drop the smallest weights globally, every 10 steps or 15 times a run, over the first 70% of the steps."""
    masks, counter = [], count(1)
    end, every = round(0.7 * steps), max(min(10, steps // 15), 1)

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


def prune_once(optimizer, weights, space):
    """Project each weight on `space` now, and hold the zeros from then on."""
    masks = [space.project(w.detach()) != 0 for w in weights]

    @torch.no_grad()
    def hold(*_):
        for w, mask in zip(weights, masks, strict=True):
            w.mul_(mask)

    hold()
    optimizer.register_step_post_hook(hold)
