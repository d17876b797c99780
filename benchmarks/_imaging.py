"""The pictures, tasks and networks of the restoration benchmarks."""

import numpy as np
import torch
from PIL import Image
from safetensors.torch import load_file
from torch import nn

import torchprox as tp

PHOTOGRAPHS = slice(14, 24)  # the defaults were chosen on the ones before
THUMBNAILS = slice(20, 40)


def pictures(options, name, chosen):
    images = np.load(options.data / "images" / f"{name}.npz")["images"][chosen]
    return (torch.tensor(images).permute(0, 3, 1, 2) / 255).contiguous().to(options.device)


def photographs(options, count, side):
    return nn.functional.interpolate(pictures(options, "kodak", PHOTOGRAPHS)[:count], side, mode="area")


def whole_photograph(options, number=19):
    """One of Kodak's, at its own 768 × 512 pixels. No default was chosen on number 19."""
    pixels = np.array(Image.open(options.data / "images" / f"kodim{number:02}.png").convert("RGB"))
    whole = (torch.tensor(pixels).permute(2, 0, 1)[None] / 255).to(options.device)
    return whole[..., : options.pick(None, 32), : options.pick(None, 32)].contiguous()


def scores(x, clean):
    """The PSNR in dB and the SSIM of one picture, as a cell."""
    from skimage.metrics import structural_similarity

    similarity = structural_similarity(x[0].cpu().numpy(), clean[0].cpu().numpy(), data_range=1, channel_axis=0)
    return f"{-10 * (x - clean).square().mean().log10():.2f}, {similarity:.3f}"


def motion_blur(options, like):
    """A circular convolution with one of Levin et al.'s camera shakes."""
    kernels = np.load(options.data / "images" / "motion_kernels.npz")
    kernel = torch.tensor(kernels[kernels.files[2]]).to(like)
    padded = nn.functional.pad(kernel, (0, like.shape[-1] - kernel.shape[1], 0, like.shape[-2] - kernel.shape[0]))
    response = torch.fft.rfft2(padded.roll((-(kernel.shape[0] // 2), -(kernel.shape[1] // 2)), (0, 1)))
    return lambda x: torch.fft.irfft2(torch.fft.rfft2(x) * response, x.shape[-2:])


def tasks(options, clean):
    """The name, the operator, the measurements and the standard deviation of their noise."""
    mask = tp.nn.Inpaint(torch.rand(clean.shape[-2:]) < 0.3)
    every = [
        ("Noise of 0.1", nn.Identity(), 0.1),
        ("Blur of 1.5 pixels", tp.nn.Blur(1.5), 0.02),
        ("Motion blur", motion_blur(options, clean), 0.02),
        ("30% of the pixels", mask, 0.01),
        ("Half the resolution", tp.nn.Downsample(2), 0.01),
    ]
    if clean[0].numel() <= 3 * 64**2:  # its matrix is dense
        every.append(("Compressed sensing", tp.nn.CompressedSensing(clean[0].numel() // 8, clean.shape[1:]), 0.01))
    for name, operator, noise in every[: options.pick(None, 1)]:
        y = operator(clean)
        y = y + noise * torch.randn_like(y)
        yield name, operator, mask(y) if operator is mask else y, noise


def ffdnet(options, kind="colour"):
    """The denoiser of Zhang, Zuo and Zhang, as a function of images and a noise level."""
    state = load_file(options.data / "denoisers" / f"ffdnet_{kind}.safetensors")
    shapes = [state[f"{2 * i}.weight"].shape for i in range(len(state) // 2)]
    layers = [layer for shape in shapes for layer in (nn.Conv2d(shape[1], shape[0], 3, padding=1), nn.ReLU())]
    network = nn.Sequential(*layers[:-1])
    network.load_state_dict(state)
    network.requires_grad_(False).to(options.device, memory_format=torch.channels_last)

    def denoise(x, sigma):
        tiles = nn.functional.pixel_unshuffle(x, 2)
        level = torch.full_like(tiles[:, :1], float(sigma))
        return nn.functional.pixel_shuffle(network(torch.cat([tiles, level], 1)), 2)

    return denoise


def decoder(state, latent, channels):
    """A decoder of E. Dupont's JointVAE, with these channels between its transposed convolutions."""
    hidden = nn.Sequential(nn.Linear(latent, 256), nn.ReLU(), nn.Linear(256, 1024), nn.ReLU())
    pairs = zip(channels, channels[1:], strict=False)
    layers = [layer for sizes in pairs for layer in (nn.ConvTranspose2d(*sizes, 4, 2, 1), nn.ReLU())]
    image = nn.Sequential(*layers[:-1], nn.Sigmoid())
    nn.ModuleDict({"latent_to_features": hidden, "features_to_img": image}).load_state_dict(state)
    network = nn.Sequential(hidden, nn.Unflatten(1, (64, 4, 4)), image)
    return network.to(memory_format=torch.channels_last).eval().requires_grad_(False)


def fashion_decoder(folder):
    return decoder(torch.load(folder / "generators" / "fashion_decoder.pt"), 20, (64, 32, 32, 1))


def celeba_decoder(folder):
    return decoder(load_file(folder / "generators" / "celeba_decoder.safetensors"), 42, (64, 64, 32, 32, 3))


def nonlinear_operators(like):
    """Phase retrieval from four coded diffraction patterns, a sensor that saturates, and a display's gamma."""
    phases = torch.rand(4, 1, *like.shape[-2:], generator=torch.Generator().manual_seed(0)).to(like)
    masks = torch.exp(2j * torch.pi * phases)
    return {
        "phase": lambda x: torch.fft.fft2(masks * x[:, None], norm="ortho").abs(),
        "saturation": lambda x: (1.6 * x).clamp(max=1),
        "gamma": lambda x: x ** (1 / 2.2),
    }
