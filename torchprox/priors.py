"""Learned priors for `problems.restore`: a generator, a denoiser or a diffusion model."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchprox._core import checks

__all__ = ["Denoiser", "Diffusion", "Generator"]

PREDICTIONS = "epsilon", "v_prediction", "sample"


class Generator:
    """Images near the range of a generator G, such as a GAN or the decoder of an autoencoder.

    `restore` fits G to the measurements, and then lets total variation add what G cannot draw. The measurements decide
    how far G is trusted.

    Args:
        G: A module or a function of a batch of latents, which returns images.
        latent_shape: That of one latent.
        **options: Those of `problems.generative_inverse`. Here `layers` is "auto" by default.

    Examples:
        >>> G = torch.nn.Sequential(torch.nn.Linear(4, 64), torch.nn.Sigmoid(), torch.nn.Unflatten(1, (1, 8, 8)))
        >>> tp.priors.Generator(G, 4, restarts=2).latent_shape
        (4,)
    """

    def __init__(self, G: Any, latent_shape: int | tuple[int, ...], **options: Any) -> None:
        if not callable(G):
            raise TypeError(f"G must be a module or a function, got {type(G).__name__}")
        if taken := options.keys() & {"y", "operator", "noise"}:
            raise TypeError(f"{min(taken)} is an argument of restore, and not of the prior")
        self.G, self.latent_shape, self.options = G, checks.shape(latent_shape, "latent_shape"), options


class Denoiser:
    """The images that a denoiser of Gaussian noise leaves alone. The denoiser takes the place of a prox.

    Args:
        call: `call(x, sigma)` returns the clean images, for a batch x with noise of the standard deviation `sigma`.
            `sigma` is a number, so images with different noise levels come in separate calls.
        evaluations: How often each image is denoised.
        symmetric: Whether the denoiser is as good on flipped and transposed images. Its results on them are averaged.

    Examples:
        >>> prior = tp.priors.Denoiser(lambda x, sigma: tp.nn.Blur(10 * sigma)(x))
        >>> prior(torch.ones(1, 1, 2, 2), 0.1)
        tensor([[[[1., 1.],
                  [1., 1.]]]])
    """

    def __init__(
        self, call: Callable[[Tensor, float], Tensor], *, evaluations: int = 24, symmetric: bool = True
    ) -> None:
        if not callable(call):
            raise TypeError(f"call must be a function of images and a noise level, got {type(call).__name__}")
        self.call, self.evaluations = call, checks.integer(evaluations, "evaluations", 1)
        self.symmetric = checks.flag(symmetric, "symmetric")

    def __call__(self, x: Tensor, sigma: float) -> Tensor:
        """The clean images, in the dtype of x."""
        weight = next(self.call.parameters(), None) if isinstance(self.call, torch.nn.Module) else None
        clean = self.call(x if weight is None or x.is_complex() else x.to(weight.dtype), sigma)
        if not isinstance(clean, Tensor) or clean.shape != x.shape:
            found = tuple(clean.shape) if isinstance(clean, Tensor) else type(clean).__name__
            raise ValueError(f"call must return images of the shape {tuple(x.shape)}, got {found}")
        return clean.to(x.dtype)


class Diffusion:
    """The images of a diffusion model on pixels, which was trained on the range [−1, 1].

    At the timestep where √((1 − ᾱ) / ᾱ) is the noise level, the model's estimate of the clean image is a denoiser.
    Calling the prior gives that estimate, for images in [0, 1].

    Args:
        unet: `unet(x, t)` returns a tensor, or an object that holds it as `sample`, as diffusers' models do.
        scheduler: It has `alphas_cumprod`. Its `config.prediction_type` may be "epsilon", "v_prediction" or "sample".
        evaluations: How often the model runs on each image, and on each sample.
        symmetric: Whether the model was trained on mirrored images too. Its results on them are averaged.

    Examples:
        >>> from types import SimpleNamespace
        >>> scheduler = SimpleNamespace(alphas_cumprod=torch.linspace(0.999, 0.001, 100))
        >>> tp.priors.Diffusion(lambda x, t: 0 * x, scheduler)(torch.full((1, 1, 1, 2), 0.75), 0.1)
        tensor([[[[0.7500, 0.7500]]]])
    """

    def __init__(self, unet: Any, scheduler: Any, *, evaluations: int = 30, symmetric: bool = True) -> None:
        if not callable(unet):
            raise TypeError(f"unet must be a module or a function of images and timesteps, got {type(unet).__name__}")
        if not hasattr(scheduler, "alphas_cumprod"):
            raise TypeError(f"scheduler must have alphas_cumprod, as DDPMScheduler has, got {type(scheduler).__name__}")
        prediction = getattr(getattr(scheduler, "config", None), "prediction_type", "epsilon")
        self.prediction = checks.choice(prediction, "the scheduler's prediction_type", PREDICTIONS)
        self.unet, self.evaluations = unet, checks.integer(evaluations, "evaluations", 1)
        self.symmetric = checks.flag(symmetric, "symmetric")
        self._signals = checks.tensor(scheduler.alphas_cumprod, "alphas_cumprod").detach().cpu().double()
        self._levels = ((1 - self._signals) / self._signals).sqrt() / 2  # for images in [0, 1]

    def __call__(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        """The clean images. `sigma` is a number, or has one for each image."""
        wanted = torch.as_tensor(sigma, device="cpu").double().reshape(-1, 1).expand(len(x), 1)
        times = (self._levels - wanted).abs().argmin(1)
        signal = self._signals[times].to(x).reshape(-1, *[1] * (x.ndim - 1))
        noisy = signal.sqrt() * (2 * x - 1)
        weight = next(self.unet.parameters(), None) if isinstance(self.unet, torch.nn.Module) else None
        output = self.unet(noisy if weight is None else noisy.to(weight.dtype), times.to(x.device))
        output = output if isinstance(output, Tensor) else output.sample
        output = output[:, : x.shape[1]].to(x.dtype)  # any further channels hold a learned variance
        if self.prediction == "epsilon":
            output = (noisy - (1 - signal).sqrt() * output) / signal.sqrt()
        elif self.prediction == "v_prediction":
            output = signal.sqrt() * noisy - (1 - signal).sqrt() * output
        return (output + 1) / 2
