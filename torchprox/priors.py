"""Learned priors for `problems.restore`: a generator, a denoiser or a diffusion model."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox.linalg._functions import probe_like

__all__ = ["Denoiser", "Diffusion", "Generator"]

LOUD = 5.0  # noise under which a model can only guess the mean of its pictures


def latent_shapes(latent_shape: Any) -> list[tuple[int, ...]]:
    """One shape, or several, as a list."""
    are_several = isinstance(latent_shape, (list, tuple)) and any(isinstance(s, (list, tuple)) for s in latent_shape)
    return [checks.shape(shape, "latent_shape") for shape in (latent_shape if are_several else [latent_shape])]


def _checked_range(ends: Any) -> tuple[float, float] | None:
    if ends is None:
        return None
    if not isinstance(ends, (tuple, list)) or len(ends) != 2:
        raise TypeError(f"range must be a pair (black, white) or None, got {ends!r}")
    black, white = (checks.number(end, "range", -math.inf) for end in ends)
    if black >= white:
        raise ValueError(f"range must be (black, white) with black < white, got {ends!r}")
    return black, white


class Generator:
    """Images near the range of a generator G, such as a GAN or the decoder of an autoencoder.

    `restore` fits G to the measurements, and then lets total variation add what G cannot draw. The measurements decide
    how far G is trusted.

    Args:
        G: A module or a function of a batch of latents, which returns images.
        latent_shape: That of one latent, or a list of shapes if G takes several.
        range: The pixels that G draws for black and white. By default those at which it saturates, if they are
            0 and 1, −1 and 1, or 0 and 255. Any other G draws in the units of x.
        **options: Those of `problems.generative_inverse`. Here `layers` is "auto" by default.

    Examples:
        >>> G = torch.nn.Sequential(torch.nn.Linear(4, 64), torch.nn.Sigmoid(), torch.nn.Unflatten(1, (1, 8, 8)))
        >>> tp.priors.Generator(G, 4, restarts=2).latent_shape
        (4,)
    """

    range: tuple[float, float] | None = None

    def __init__(self, G: Any, latent_shape: Any, *, range: Any = None, **options: Any) -> None:
        if not callable(G):
            raise TypeError(f"G must be a module or a function, got {type(G).__name__}")
        if taken := options.keys() & {"y", "operator", "noise"}:
            raise TypeError(f"{min(taken)} is an argument of restore, and not of the prior")
        shapes = latent_shapes(latent_shape)
        self.G, self.latent_shape, self.options = G, shapes[0] if len(shapes) == 1 else shapes, options
        self.range = _checked_range(range)


class Denoiser:
    """The images that a denoiser of Gaussian noise leaves alone. The denoiser takes the place of a prox.

    Args:
        call: `call(x, sigma)` returns the clean images, for a batch x with noise of the standard deviation `sigma`.
            `sigma` is a number, so images with different noise levels come in separate calls.
        range: The pixels for black and white that it was trained on. With None it gets the pixels as they are.
        evaluations: How often each image is denoised. By default 4 for noise alone, 6 under a blur, and otherwise 24.
        symmetric: Whether it may see flipped and transposed images. It does if a trial shows that it treats them alike.

    Examples:
        >>> prior = tp.priors.Denoiser(lambda x, sigma: tp.nn.Blur(10 * sigma)(x))
        >>> prior(torch.ones(1, 1, 2, 2), 0.1)
        tensor([[[[1., 1.],
                  [1., 1.]]]])
    """

    range: tuple[float, float] | None = (0.0, 1.0)

    def __init__(
        self,
        call: Callable[[Tensor, float], Tensor],
        *,
        range: Any = (0, 1),
        evaluations: int | None = None,
        symmetric: bool = True,
    ) -> None:
        if not callable(call):
            raise TypeError(f"call must be a function of images and a noise level, got {type(call).__name__}")
        self.call, self.range = call, _checked_range(range)
        self.evaluations = None if evaluations is None else checks.integer(evaluations, "evaluations", 1)
        self.symmetric = checks.flag(symmetric, "symmetric")

    def __call__(self, x: Tensor, sigma: float) -> Tensor:
        """The clean images, in the dtype of x."""
        weight = next(self.call.parameters(), None) if isinstance(self.call, torch.nn.Module) else None
        clean = self.call(x if weight is None or x.is_complex() else x.to(weight.dtype), sigma)
        if not isinstance(clean, Tensor) or clean.shape != x.shape:
            found = tuple(clean.shape) if isinstance(clean, Tensor) else type(clean).__name__
            raise ValueError(f"call must return images of the shape {tuple(x.shape)}, got {found}")
        return clean.to(x.dtype)


def _family(scheduler: Any) -> str:
    """How the scheduler mixes a picture with noise, and tells its model how much."""
    config, kinds = getattr(scheduler, "config", None), [kind.__name__ for kind in type(scheduler).__mro__]
    if any(kind.startswith("FlowMatch") for kind in kinds) or getattr(config, "use_flow_sigmas", False):
        if not getattr(config, "invert_sigmas", False):
            return "flow"
    elif hasattr(scheduler, "precondition_outputs"):
        return "EDM"
    elif "ScoreSdeVeScheduler" in kinds:
        return "exploding"
    elif hasattr(scheduler, "alphas_cumprod"):
        timing = getattr(config, "timestep_type", None), getattr(config, "prediction_type", None)
        return "continuous" if timing == ("continuous", "v_prediction") else "discrete"
    allowed = "have alphas_cumprod as DDPMScheduler has, or be one for flow matching, EDM or ScoreSdeVe"
    raise TypeError(f"scheduler must {allowed}, got {type(scheduler).__name__}")


class Diffusion:
    """The images of a diffusion or flow-matching model on pixels.

    The model sees αx + σε. At the time where σ / α is the noise level, its estimate of the clean image is a denoiser.
    Calling the prior gives that estimate, for images in [0, 1].

    Args:
        unet: `unet(x, t)` returns a tensor, or an object that holds it as `sample`, as diffusers' models do.
        scheduler: One of diffusers that has `alphas_cumprod`, or is for flow matching, EDM or `ScoreSdeVe`.
        range: The pixels for black and white that the model was trained on. By default −1 and 1. Models for
            `ScoreSdeVe` come in both kinds, and get 0 and 1 if their mean picture is nearer to 1/2 than to 0.
        evaluations: How often the model runs on each image, and on each sample.
        symmetric: Whether it may see mirrored images. It does if a trial shows that it treats them alike.

    Examples:
        >>> from types import SimpleNamespace
        >>> scheduler = SimpleNamespace(alphas_cumprod=torch.linspace(0.999, 0.001, 100))
        >>> tp.priors.Diffusion(lambda x, t: 0 * x, scheduler)(torch.full((1, 1, 1, 2), 0.75), 0.1)
        tensor([[[[0.7500, 0.7500]]]])
    """

    range: tuple[float, float] | None = (-1.0, 1.0)
    _family = "discrete"

    def __init__(
        self, unet: Any, scheduler: Any, *, range: Any = None, evaluations: int = 30, symmetric: bool = True
    ) -> None:
        if not callable(unet):
            raise TypeError(f"unet must be a module or a function of images and timesteps, got {type(unet).__name__}")
        self._family, self._scheduler = _family(scheduler), scheduler
        usual = "flow_prediction" if self._family == "flow" else "epsilon"
        prediction = getattr(getattr(scheduler, "config", None), "prediction_type", usual)
        allowed: tuple[str, ...] = (
            "epsilon",
            "sample",
            "flow_prediction" if self._family == "flow" else "v_prediction",
        )
        if self._family == "EDM":
            allowed = ("epsilon", "v_prediction")
        self.prediction = checks.choice(prediction, "the scheduler's prediction_type", allowed)
        self.unet, self.evaluations = unet, checks.integer(evaluations, "evaluations", 1)
        self.symmetric = checks.flag(symmetric, "symmetric")
        self.range = _checked_range(range) or (None if self._family == "exploding" else (-1.0, 1.0))
        if self._family == "discrete":
            self._signals = checks.tensor(scheduler.alphas_cumprod, "alphas_cumprod").detach().cpu().double()

    def _output(self, x: Tensor, times: Tensor) -> Tensor:
        weight = next(self.unet.parameters(), None) if isinstance(self.unet, torch.nn.Module) else None
        times = times.flatten().to(x.device, x.dtype if times.is_floating_point() else None)
        output = self.unet(x if weight is None else x.to(weight.dtype), times)
        output = output if isinstance(output, Tensor) else output.sample
        return output[:, : x.shape[1]].to(x.dtype)  # any further channels hold a learned variance

    def _clean(self, x: Tensor, levels: Tensor) -> Tensor:
        """The estimate from x = clean + levels × noise, in the model's range. `levels` is on the host."""
        shape = -1, *[1] * (x.ndim - 1)
        if self._family == "discrete":
            known = ((1 - self._signals) / self._signals).sqrt()
            times = (known - levels[:, None]).abs().argmin(1)
            levels = known[times]
        level = levels.to(x).view(shape)
        if self._family == "exploding":  # the model gives the score
            return x + level.square() * self._output(x, levels)
        if self._family == "EDM":
            output = self._output(
                self._scheduler.precondition_inputs(x, level), self._scheduler.precondition_noise(levels)
            )
            return self._scheduler.precondition_outputs(x, output, level)
        signal = 1 / (1 + level) if self._family == "flow" else (1 + level.square()).rsqrt()
        if self._family == "flow":
            times = self._scheduler.config.num_train_timesteps * levels / (1 + levels)
        elif self._family == "continuous":
            times = levels.log() / 4
        output = self._output(signal * x, times)
        if self.prediction == "epsilon":
            return x - level * output
        if self.prediction == "sample":
            return output
        return signal * ((signal if self.prediction == "v_prediction" else 1.0) * x - level * output)

    def __call__(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        """The clean images. `sigma` is a number, or has one for each image."""
        levels = torch.as_tensor(sigma, device="cpu").double().flatten().expand(len(x))
        if self.range is None:
            noise = LOUD * probe_like(x[:1])
            mean = self._clean(torch.cat([noise, -noise]), levels.new_full((2,), LOUD)).mean()
            self.range = (0.0, 1.0) if mean > 0.25 else (-1.0, 1.0)
        black, white = self.range
        return (self._clean(black + (white - black) * x, (white - black) * levels) - black) / (white - black)
