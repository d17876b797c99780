"""What people restore images with today, and the measure that they judge it by."""

import functools

import torch


def psnr(x, clean):
    """The mean over the images in dB, for pixels in [0, 1]."""
    return float(-10 * (x - clean).flatten(1).square().mean(1).log10().mean())


def descend(generator, y, starts, rate, operator, weight=0.0, steps=500):
    """Adam on ‖operator(G(z)) − y‖² + weight ‖z‖², from (restarts, images, …): the best restart's G(z)."""
    z = starts.flatten(0, 1).clone().requires_grad_()
    optimizer = torch.optim.Adam([z], rate)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        losses = (operator(x := generator(z)).view(len(starts), len(y), -1) - y.flatten(1)).square().sum(2)
        losses = losses + weight * z.view(*losses.shape, -1).square().sum(2)
        optimizer.zero_grad()
        losses.sum().backward()
        optimizer.step()
        scheduler.step()
    return x.detach()[losses.argmin(0) * len(y) + torch.arange(len(y), device=y.device)]


def total_variation(y, operator, weight, like, steps=600):
    """min ‖Ax − y‖²/2 + weight TV(x) over pixels in [0, 1], with coupled colours, by Chambolle and Pock."""
    x = torch.zeros_like(like)
    adjoint = torch.func.vjp(operator, x)[1]
    probe = torch.randn(x.shape, generator=torch.Generator().manual_seed(0)).to(x)
    for _ in range(20):
        probe = adjoint(operator(probe / probe.norm()))[0]

    def slopes(x):
        return torch.stack([x.diff(dim=-1, append=x[..., -1:]), x.diff(dim=-2, append=x[..., -1:, :])])

    divergence, step = torch.func.vjp(slopes, x)[1], 0.03 / weight
    ahead, p, q, rate = x, slopes(x), torch.zeros_like(y), 0.45 / (step * probe.norm())
    for _ in range(steps):
        p = p + slopes(ahead) / (16 * step)
        p = p / (p.square().sum((0, 2), keepdim=True).sqrt() / weight).clamp(min=1)
        q = (q + rate * (operator(ahead) - y)) / (1 + rate)
        new = (x - step * (divergence(p)[0] + adjoint(q)[0])).clamp(0, 1)
        x, ahead = new, 2 * new - x
    return x


def tuned_total_variation(y, operator, clean):
    """At the weight that is best for these clean images, to within a factor of 1.2."""

    @functools.cache
    def solved(exponent):
        return total_variation(y, operator, 0.01 * 2**exponent, clean)

    best = 0
    for stride in (2, 1, 0.5):
        while True:
            found = max((best, best - stride, best + stride), key=lambda exponent: psnr(solved(exponent), clean))
            if found == best or abs(found) > 8:
                break
            best = found
    return solved(best)
