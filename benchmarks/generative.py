"""Inverse problems with a generative prior.

64 images, with 4 restarts and 500 generator passes for every method, all from the same starts and each keeping its
best point. Ours runs at its defaults. A peer follows a cosine schedule, at the best of three rates for that table as
judged on 16 of the images. The DCGAN is that of the examples. The MLP is the decoder of a variational autoencoder,
with outputs in [−1, 1]. Digits are held out of training. The error is the root mean square distance to the clean image.
"""

import dcgan
import torch
from _common import batches
from denoising import descend
from torch import nn

import torchprox as tp
from benchmarks._harness import head, now, row

RATES = {torch.optim.Adam: (0.03, 0.1, 0.3), torch.optim.SGD: (0.03, 0.3, 3.0)}
ORDERS = {"linf": torch.inf, "l2": 2, "l1": 1}


def decoder(digits, steps):
    encode = nn.Sequential(nn.Flatten(), nn.Linear(784, 128), nn.ELU(), nn.Linear(128, 32))
    layers = nn.Linear(16, 128), nn.ELU(), nn.Linear(128, 256), nn.ELU(), nn.Linear(256, 784), nn.Tanh()
    decode = nn.Sequential(*layers, nn.Unflatten(1, (1, 28, 28)))
    optimizer = torch.optim.Adam([*encode.parameters(), *decode.parameters()], 2e-3)
    for x, _ in batches(digits, 64, steps):
        mean, log = encode(x).chunk(2, 1)
        loss = (decode(mean + log.exp() * torch.randn_like(mean)) - (2 * x - 1)).square().sum()
        optimizer.zero_grad()
        (loss + (mean**2 / 2 + (2 * log).exp() / 2 - log).sum()).backward()
        optimizer.step()
    return decode.requires_grad_(False)


class Timed(nn.Module):
    """Adds up the time in a generator's passes, forward and back."""

    def __init__(self, generator):
        super().__init__()
        self.generator, self.seconds = generator, 0.0

    def _add(self, sign):
        self.seconds += sign * now()

    def forward(self, z):
        self._add(-1)
        x = self.generator(z)
        self._add(1)
        x.register_hook(lambda _: self._add(-1))
        z.register_hook(lambda _: self._add(1))
        return x


def in_range(name, generator, size, count, passes, device):
    clean = generator(torch.randn(count, size, device=device))
    for kind in ("uniform", "±ε"):
        ratios = []
        for level in (0.1, 0.2, 0.3):
            noise = 2 * torch.rand_like(clean) - 1
            y = clean + level * (noise if kind == "uniform" else noise.sign())
            ratios.append(
                tp.problems.generative_inverse(generator, y, size, max_iter=passes).objective.median() / level
            )
        yield row(name, kind, *(f"{r:.4f}" for r in ratios))


def on_digits(label, generator, clean, y, operator, norm, peers, passes):
    starts, timed = torch.randn(4, len(y), dcgan.LATENT, device=y.device), Timed(generator)

    def figures(x):
        rows = len(x)
        misfit = ((operator or nn.Identity())(x) - y[:rows]).flatten(1).norm(ORDERS[norm], 1).mean()
        return float(misfit), float((x - clean[:rows]).flatten(1).square().mean(1).sqrt().mean())

    def peer(kind, order, rate, rows=None):
        return figures(descend(generator, y[:rows], starts[:, :rows], kind, rate, order, passes, operator)[0])

    ours = tp.problems.generative_inverse(timed, y, dcgan.LATENT, operator, norm, z0=starts, max_iter=passes)
    yield row(label, "torchprox", *(f"{v:.4f}" for v in figures(ours.x)), f"{timed.seconds / ours.seconds:.0%}")
    for name, (kind, order) in peers.items():
        rate = min(RATES[kind], key=lambda r: peer(kind, order, r, 16)[norm != "linf"])
        yield row(label, f"{name}, rate {rate}", *(f"{v:.4f}" for v in peer(kind, order, rate)), "")


def run(options):
    (count, passes), device = options.pick((64, 500), (4, 10)), options.device
    generator, (train, held_out) = dcgan.pretrained(device), dcgan.digits(options.data / "mnist")
    yield head("Clean image in the range of", "Noise", *(f"Median misfit / ε, at {e}" for e in (0.1, 0.2, 0.3)))
    yield from in_range("DCGAN", generator, dcgan.LATENT, count, passes, device)
    yield from in_range("MLP", decoder(train, 4 * passes).to(device), 16, count, passes, device)

    clean, adam = held_out[0][:count].to(device), {"Adam on ℓ2": (torch.optim.Adam, 2)}
    sharp = {"Adam on ℓ∞": (torch.optim.Adam, torch.inf), "descent on ℓ∞": (torch.optim.SGD, torch.inf)}
    sense, hide = tp.nn.CompressedSensing(100, (28, 28)), tp.nn.Inpaint(torch.rand(28, 28) < 0.3)
    corrupted = torch.where(torch.rand_like(clean) < 0.1, torch.rand_like(clean).round(), clean)
    yield head("Real digits", "Method", "Mean misfit", "Error", "Time in the generator")
    for label, *case in (
        ("Noise of ±0.2, ℓ∞", clean + 0.4 * torch.rand_like(clean) - 0.2, None, "linf", adam | sharp),
        ("100 measurements, ℓ2", sense(clean), sense, "l2", adam),
        ("30% of the pixels, ℓ2", hide(clean), hide, "l2", adam),
        ("10% corrupted, ℓ1", corrupted, None, "l1", adam),
    ):
        yield from on_digits(label, generator, clean, *case, passes)
