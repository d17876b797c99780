"""Restoring images from linear measurements, with any prior."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchprox import priors
from torchprox._core import checks
from torchprox._core.loop import Callback, Loop, generator
from torchprox._core.operator import Operator
from torchprox._core.points import promote
from torchprox._core.precision import without_autocast
from torchprox.linalg._functions import LinearFunction, noiseless
from torchprox.linalg._reductions import Map
from torchprox.problems._imaging.measurements import Bounds, Measurements, check_bounds, lengths
from torchprox.problems._imaging.methods import Restorer
from torchprox.problems._imaging.modules import EvalMode
from torchprox.problems._imaging.noise import given_noise
from torchprox.problems._imaging.variation import PICTURE_TOL
from torchprox.results import RestoreResult

FAILURES = RuntimeError, ValueError, TypeError, IndexError, AssertionError


def _candidates(y: Tensor, operator: Any, shape: Any, real: bool) -> Iterator[Tensor]:
    """Zeros in the shapes and dtypes that x may have, the likeliest first."""
    if shape is not None:
        given = checks.shape(shape, "shape")
        whole = [given] if given[0] == len(y) and len(given) > 1 else []
        shapes = [*whole, (len(y), *given)] if len(given) > 3 else [(len(y), *given), *whole]
    elif callable(getattr(operator, "A_adjoint", None)):
        shapes = [operator.A_adjoint(y).shape]
    else:
        shapes = [y.shape]
    for own in shapes:
        if y.is_complex() and not real:
            yield y.new_zeros(own)
        yield y.real.new_zeros(own)


def _linear_operator(y: Tensor, operator: Any, shape: Any, bounds: Bounds, modes: EvalMode) -> LinearFunction:
    function: Map = torch.clone if operator is None else noiseless(operator)
    if not callable(function):
        raise TypeError(f"operator must be a linear function, a module or None, got {type(operator).__name__}")
    problem: Any = None
    for x in _candidates(y, operator, shape, real=any(map(math.isfinite, bounds))):
        try:
            image = modes.first_call(function, x)
        except FAILURES as error:
            problem = problem or f"it fails on images of shape {tuple(x.shape)}: {error}"
            continue
        if isinstance(image, Tensor) and image.shape == y.shape and (image.is_complex() or not y.is_complex()):
            return LinearFunction(function, x, "operator")
        found = f"{image.dtype} of shape {tuple(image.shape)}" if isinstance(image, Tensor) else type(image).__name__
        problem = problem or f"it gives {found} for images of shape {tuple(x.shape)}"
    remedy = "give the images' shape as shape=, or bounds=None for complex images"
    raise ValueError(
        f"operator must give measurements like y, {y.dtype} of shape {tuple(y.shape)}, but {problem}; {remedy}"
    )


def _check_range(data: Measurements) -> None:
    """Refuse measurements that are far larger than any image within the bounds gives, as those of 0 to 255 are."""
    reach = max(map(abs, data.bounds)) * math.sqrt(data.A.domain[0].numel())
    noise = data.level.nan_to_num(0.0) * data.measured.flatten(1).sum(1).sqrt()
    back = data.A.adjoint(data.y)
    stretch = (lengths(back) / lengths(data.y)).nan_to_num(0.0).maximum(data.peak)
    if (lengths(data.y) > 2 * (stretch * reach + noise)).any():
        raise ValueError(
            f"y is too large for images within bounds={data.bounds}; rescale y, or give other bounds or None"
        )


def _check_arguments(y: Tensor, prior: Any, poisson: bool, samples: int) -> None:
    if y.ndim < 2 or not y.numel():
        raise ValueError(f"y must be a batch of measurements, as y[None] is for one, got shape {tuple(y.shape)}")
    if not y.isfinite().all():
        raise ValueError(
            "y must be finite, got NaN or inf in it; hide missing entries with nn.Inpaint, and set them to 0"
        )
    if not (prior is None or isinstance(prior, (Operator, priors.Generator, priors.Denoiser, priors.Diffusion))):
        allowed = "None, an Operator, or a priors.Generator, Denoiser or Diffusion"
        raise TypeError(f"prior must be {allowed}, got {type(prior).__name__}")
    if checks.integer(samples, "samples") and not isinstance(prior, priors.Diffusion):
        raise ValueError(f"samples needs a priors.Diffusion as the prior, got {type(prior).__name__}")
    if poisson and y.is_complex():
        raise TypeError(f"y must be real for likelihood='poisson', got {y.dtype}")
    if poisson and isinstance(prior, Operator) and not prior.convex:
        raise ValueError(f"prior must be convex for likelihood='poisson', got {prior!r}")


def _noise_of(data: Measurements, noise: Any, y: Tensor, A: LinearFunction) -> Tensor:
    """The noise as `restore` takes it: one for each image, unless the user's differs within an image."""
    if data.count is not None:
        return data.count
    if noise is None:
        return data.level * math.sqrt(2) if A.range.is_complex() else data.level
    levels = given_noise(noise, y)
    return levels.flatten() if levels[0].numel() == 1 else levels


def restore(
    y: Any,
    operator: Any = None,
    prior: Any = None,
    noise: Any = None,
    *,
    shape: tuple[int, ...] | None = None,
    bounds: tuple[float | None, float | None] | None = (0, 1),
    likelihood: str = "gaussian",
    samples: int = 0,
    tol: float | None = None,
    max_iter: int = 500,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
    seed: int | None = 0,
) -> RestoreResult:
    """Restore a batch of images x from y = operator(x) + noise.

    The prior decides the method:

    - None is total variation with coupled colour channels. Its weight follows from the noise, for each image.
    - An `Operator` g gives the minimizer of ‖operator(x) − y‖² / 2 + g(x), with g's own weight.
    - A `priors.Generator` is fitted to y, and total variation adds what it cannot draw.
    - A `priors.Denoiser` or `priors.Diffusion` is the prox in an augmented Lagrangian, at a falling noise level. That
      has no objective, so "converged" only says that the schedule has run to its end.

    Args:
        y: A batch of measurements, real or complex.
        operator: A linear function or module of a batch of images, a deepinv `Physics`, or None to denoise.
        prior: See above.
        noise: The standard deviation of the noise in y: a number, one for each image, or a tensor that broadcasts to y.
            For counts it is what one count adds to y. By default it is estimated.
        shape: That of x, with or without the batch dim, where it is not that of y.
        bounds: The least and the largest value of a pixel, or None. With None, a complex y gives a complex x.
        likelihood: "gaussian", or "poisson" for counts.
        samples: How many plausible images to draw for each, from a `priors.Diffusion`.
        tol: The relative duality gap to reach, where the prior has an objective. By default 1e-3.
        max_iter: The most iterations.
        time_limit: The most seconds.
        callback: Gets a `Result` after each iteration, and may return True to stop.
        progress: Show a progress bar.
        seed: For the method's own random numbers. None draws one.

    Returns:
        A `RestoreResult`, with the images in `x` and the noise in `noise`.

    Examples:
        >>> clean = torch.zeros(1, 1, 16, 16)
        >>> clean[..., 4:12, 4:12] = 1
        >>> x = tp.problems.restore(tp.nn.Blur(1.0)(clean), tp.nn.Blur(1.0), noise=0.0).x
        >>> torch.equal(x.round(), clean)
        True
    """
    loop = Loop("restore", tol, max_iter, time_limit, callback, progress)
    given = checks.tensor(y, "y", complex_ok=True).detach()
    y, limits = promote(given), check_bounds(bounds)
    poisson = checks.choice(likelihood, "likelihood", ("gaussian", "poisson")) == "poisson"
    _check_arguments(y, prior, poisson, samples)
    loop.default_tol(y.dtype, PICTURE_TOL)

    with EvalMode(y.device) as modes, torch.no_grad(), without_autocast(y):
        A = _linear_operator(y, operator, shape, limits, modes)
        if any(parameter.requires_grad for module in modes.held for parameter in module.parameters(recurse=False)):
            warnings.warn("operator has trainable parameters, which restore holds fixed", stacklevel=2)
        data = Measurements.of(y, A, limits, noise, poisson)
        _check_range(data)
        restorer = Restorer(data, loop, generator(seed), modes)

        def finish(result: RestoreResult) -> None:
            result.extras |= restorer.extras | {"noise": _noise_of(restorer.data, noise, y, A)}
            if promote(given) is not given:  # a half type
                result.x = result.x.to(given.dtype)

        if isinstance(prior, priors.Generator):
            controls: dict[str, Any] = {
                "tol": loop.tol,
                "time_limit": max(loop.time_limit - loop.seconds, 0.0),
                "seed": seed,
            }
            controls |= {"max_iter": max_iter, "callback": callback, "progress": progress}
            result = RestoreResult(**vars(restorer.by_generator(prior, controls)))
            result.objective, result.x = float(result.objective.square().sum() / 2), data.clipped(result.x)
            finish(result)
            return result
        if isinstance(prior, (priors.Denoiser, priors.Diffusion)):
            steps = restorer.by_denoiser(prior, samples)
        else:
            steps = restorer.by_variation() if prior is None else restorer.by_operator(prior)
        return loop.run(RestoreResult, steps, finish, x0=data.start())
