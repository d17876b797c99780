"""What people restore images with today, and the measure that they judge it by."""

import torch

import torchprox as tp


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
    """min ‖Ax − y‖²/2 + weight TV(x) over pixels in [0, 1], for a linear A, by Chambolle and Pock's method."""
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
        p = tp.functional.project_l2_ball(p + slopes(ahead) / (16 * step), weight, dim=0)
        q = (q + rate * (operator(ahead) - y)) / (1 + rate)
        new = (x - step * (divergence(p)[0] + adjoint(q)[0])).clamp(0, 1)
        x, ahead = new, 2 * new - x
    return x


def tuned_total_variation(y, operator, clean):
    """At the weight that is best for these clean images."""
    weights = 1e-4, 1e-3, 0.003, 0.01, 0.02, 0.035, 0.05, 0.07, 0.1, 0.14, 0.2
    return max((total_variation(y, operator, w, clean) for w in weights), key=lambda x: psnr(x, clean))
