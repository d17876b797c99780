"""Recover held-out MNIST digits from bounded noise with a GAN prior, beside plain descent on the latent."""

import dcgan
import matplotlib.pyplot as plt
import torch
from _common import options, save
from torchvision.utils import make_grid

import torchprox as tp


def descend(generator, y, starts, kind, rate, order, steps, operator=None):
    """Plain descent on the ℓ∞ or squared ℓ2 misfit: each image's best G(z), and their mean ℓ∞ misfit at each step."""
    z = starts.flatten(0, 1).clone().requires_grad_()
    optimizer, rows = kind([z], rate), torch.arange(len(y), device=y.device)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    least, best, worst, curve = torch.full_like(rows, torch.inf, dtype=y.dtype), None, None, []
    for _ in range(steps + 1):
        x = generator(z)
        residual = (x if operator is None else operator(x)).reshape(len(starts), len(y), -1) - y.flatten(1)
        losses = residual.square().sum(2) if order == 2 else residual.abs().amax(2)
        optimizer.zero_grad()
        losses.sum().backward()
        optimizer.step()
        scheduler.step()
        with torch.no_grad():
            value, at = losses.min(0)
            x, peak = x[at * len(y) + rows], residual[at, rows].abs().amax(1)
            if best is None:
                best, worst = x, peak
            better = value < least
            best[better], worst[better], least[better] = x[better], peak[better], value[better]
            curve.append(float(worst.mean()))
    return best, curve


def show(axis, rows):
    """Rows of images, by their names."""
    count = len(next(iter(rows.values())))
    axis.imshow(make_grid(torch.cat(list(rows.values())).cpu().clamp(0, 1), count, pad_value=0.5)[0], cmap="gray")
    axis.set(xticks=[], yticks=range(16, 30 * len(rows), 30), yticklabels=list(rows))


if __name__ == "__main__":
    parser = options(__doc__, "denoising.png")
    parser.add_argument("--noise", type=float, default=0.2)
    args = parser.parse_args()
    torch.manual_seed(0)
    generator, clean = dcgan.pretrained(args.device), dcgan.digits(args.data)[1][0][:8].to(args.device)
    noisy = clean + args.noise * (2 * torch.rand_like(clean) - 1)
    starts = torch.randn(4, 8, dcgan.LATENT, device=args.device)
    result = tp.problems.generative_inverse(generator, noisy, dcgan.LATENT, z0=starts, progress=True)
    found = {"torchprox": (result.x, result.history["objective"])}
    found["Adam on ℓ2"] = descend(generator, noisy, starts, torch.optim.Adam, 0.1, 2, 500)
    found["Adam on ℓ∞"] = descend(generator, noisy, starts, torch.optim.Adam, 0.1, torch.inf, 500)
    found["descent on ℓ∞"] = descend(generator, noisy, starts, torch.optim.SGD, 0.3, torch.inf, 500)
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    show(left, {"clean": clean, "noisy": noisy, **{name: x for name, (x, _) in found.items()}})
    for name, (_, curve) in found.items():
        print(f"{name}: mean ℓ∞ misfit {curve[-1]:.3f}")
        right.plot(curve, label=name)
    right.set(xlabel="generator passes", title="mean ℓ∞ misfit")
    right.legend()
    save(figure, args.out)
