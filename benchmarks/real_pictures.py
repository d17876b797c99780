"""Large pictures, real files and other operators.

The PSNR in dB and the time of `restore` with its defaults, and with no noise level given unless the operator is
nonlinear. Large pictures repeat Kodak's photograph 19, and the others are crops of it. The camera's photographs are
from Nam, Hwang, Matsushita and Kim, who made the clean ones as the mean of many shots. The volume is a set of nested
ellipsoids. Each peer that has a setting gets the one that is best for the clean picture, and its time is that of one
run.
"""

import io

import numpy as np
import torch
from _peers import psnr
from PIL import Image
from scipy import ndimage
from skimage import restoration

import torchprox as tp
from benchmarks._harness import alone, duration, head, row, timed
from benchmarks._imaging import ffdnet, nonlinear_operators, whole_photograph


def repeated(options, height, width):
    return whole_photograph(options).repeat(1, 1, 4, 8)[..., :height, :width].contiguous()


def noisy(x, level):
    return x + level * torch.randn_like(x)


def read(file):
    return torch.tensor(np.array(Image.open(file).convert("RGB"))).permute(2, 0, 1)[None] / 255


def race(name, clean, y, peer, settings, run, *arguments, **options):
    """A row, in which `run` gives the peer's picture for one of its settings."""
    seconds, ours = timed(lambda: tp.problems.restore(y, *arguments, **options).x, 1, False)
    runs = [timed(lambda: torch.as_tensor(run(setting)).to(clean), 1, False) for setting in settings]
    theirs, best = max(runs, key=lambda found: psnr(found[1], clean))
    times = duration(seconds), duration(theirs) if peer != "The input" else ""
    return row(name, f"{psnr(ours, clean):.2f}", times[0], peer, f"{psnr(best, clean):.2f}", times[1])


def adam(y, operator, like, weight, steps=300):
    x = torch.full_like(like, 0.5).requires_grad_()
    optimizer = torch.optim.Adam([x], 0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        slopes = torch.stack([x.diff(dim=2, append=x[:, :, -1:]), x.diff(dim=3, append=x[..., -1:])])
        optimizer.zero_grad()
        ((operator(x) - y).square().sum() / 2 + weight * (slopes.square().sum((0, 2)) + 1e-8).sqrt().sum()).backward()
        optimizer.step()
        schedule.step()
        x.data.clamp_(1e-3, 1)
    return x.detach()


def deblurred(options):
    clean, blur = repeated(options, 3000, 4000), tp.nn.Blur(1.5)
    y = noisy(blur(clean), 0.02)
    before, clean = psnr(y, clean), None
    seconds, x = timed(lambda: tp.problems.restore(y, blur).x, 1, False)
    return psnr(x, repeated(options, 3000, 4000)), seconds, before


def sizes(options):
    colour = repeated(options, 1000, 1000)
    for name, clean in ("colour", colour), ("grey", colour.mean(1, keepdim=True)):
        y = noisy(clean, 0.05)

        def means(h):
            pixels = y[0].permute(1, 2, 0).cpu().numpy()
            found = restoration.denoise_nl_means(pixels, 5, 6, h, sigma=0.05, channel_axis=-1)
            return np.atleast_3d(found).transpose(2, 0, 1)[None]

        yield race(f"A {name} megapixel, noise of 0.05", clean, y, "Non-local means", (0.02, 0.03, 0.04), means)
    clean, blur = repeated(options, 512, 512), tp.nn.Blur(1.5)
    y = noisy(blur(clean), 0.02)
    yield race("512 × 512, blurred", clean, y, "The input", [0], lambda _: y, blur)
    (ours, seconds, before), memory = alone(deblurred, options)
    yield row(f"12 megapixels, blurred; {memory}", f"{ours:.2f}", duration(seconds), "The input", f"{before:.2f}", "")

    axes = torch.meshgrid(*[torch.linspace(-1, 1, options.pick(96, 16), device=options.device)] * 3, indexing="ij")
    radii = [
        sum((axis - c) ** 2 * w for axis, c, w in zip(axes, *shape, strict=True)) for shape in 0.6 * torch.rand(6, 2, 3)
    ]
    clean = (0.2 + sum(0.1 * (radius < 0.1) for radius in radii))[None, None]
    y = noisy(clean, 0.1)

    def chambolle(weight):
        return restoration.denoise_tv_chambolle(y[0, 0].cpu().numpy(), weight, eps=1e-5)[None, None]

    yield race("A volume of 96³, noise of 0.1", clean, y, "scikit-image's TV", (0.05, 0.08, 0.12, 0.2), chambolle)


def files(options, clean, network):
    blur, file = tp.nn.Blur(1.5), io.BytesIO()
    pixels = (255 * noisy(blur(clean), 0.01)).round().clamp(0, 255).byte()
    Image.fromarray(pixels[0].permute(1, 2, 0).cpu().numpy()).save(file, "JPEG", quality=95)
    y = read(file).to(clean)
    yield race("A blurred JPEG", clean, y, "The input", [0], lambda _: y, blur)
    for path in sorted((options.data / "camera").glob("*_real.png"))[: options.pick(None, 0)]:
        y, mean = (read(str(path).replace("_real.png", f"_{kind}.png")).to(clean) for kind in ("real", "mean"))
        name = f"Camera {path.stem.removesuffix('_real')}, FFDNet"
        yield race(name, mean, y, "The input", [0], lambda _: y, None, network)
    y = torch.rand_like(clean).round().where(torch.rand_like(clean) < 0.1, noisy(clean, 0.01))

    def median(side):
        return ndimage.median_filter(y.cpu(), (1, 1, side, side))

    yield race("10% salt and pepper", clean, y, "A median filter", (3, 5), median, likelihood="l1")


def run(options):
    yield head("Case", "Ours", "Time", "Peer", "Its PSNR", "Its time")
    whole, network = whole_photograph(options), tp.priors.Denoiser(ffdnet(options))
    tp.problems.restore(whole[..., :128, :128], tp.nn.Blur(1.0))  # loads the kernels
    yield from sizes(options)
    yield from files(options, whole[..., -384:, :384].contiguous(), network)
    clean = whole[..., -128:, -128:].contiguous()
    for name, operator in nonlinear_operators(clean).items():
        y = noisy(operator(clean), 0.03)
        for label, prior in (("", None), (", FFDNet", network))[: options.pick(2, 1)]:
            peer = (
                "Adam with TV",
                options.pick((0.005, 0.01, 0.02, 0.04), [0.01]),
                lambda w: adam(y, operator, clean, w),
            )
            yield race(name.capitalize() + label, clean, y, *peer, operator, prior, 0.03, shape=clean.shape)
